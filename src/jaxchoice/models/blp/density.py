"""The posterior of the covariance and the variances, with the factors integrated out.

With instruments, the first stage `price = instruments @ gamma + xi` is a second measurement
equation, and gamma joins the factors as a fixed state. The shock is `slope * xi + residual`.

A position holds log sd, the correlations' free coordinates, and then each market's log residual
variance, log state variance (if dynamic), and log variance of xi and slope (if instrumented).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.kernels import correlation, kalman
from jaxchoice.models.blp.cells import Cells, Solution, invert_cells


class Panel(NamedTuple):
    """The data. `Specification` says what the states are; gamma's come last."""

    cells: Cells
    regressors: Float[Array, "block cell product state"]
    offset: Float[Array, "block cell product"]  # utility at the prior means
    price: Float[Array, "block cell product"]  # less its prior mean
    market: Int[Array, "block cell"]
    step: Int[Array, "block cell"]  # the period; always zero if no factor moves
    gram: Float[Array, "market step state state"]
    price_weighted: Float[Array, "market step state"]
    price_square: Float[Array, " market"]
    rows: Float[Array, " market"]


class Prior(NamedTuple):
    """Each variance is `df * scale / chi-squared(df)`."""

    # Its noise is at a state variance of one, and its variance has a matrix for each market.
    dynamics: kalman.Dynamics
    stationary: Float[Array, " state"]  # times the state variance, adds to the first period's
    log_sd_mean: Float[Array, " random"]
    log_sd_variance: Float[Array, " random"]
    correlation_df: Float[Array, ""]
    shock_df: Float[Array, ""]
    shock_scale: Float[Array, ""]
    state_df: Float[Array, ""]
    state_scale: Float[Array, ""]
    price_scale: Float[Array, ""]
    price_unit: Float[Array, ""]  # makes the slope's coordinate free of price's units


class Variances(NamedTuple):
    """Each market's own parameters. Those that a model lacks are one, and the slope zero."""

    residual: Float[Array, " market"]
    state: Float[Array, " market"]
    price: Float[Array, " market"]
    slope: Float[Array, " market"]

    @property
    def shock(self) -> Float[Array, " market"]:
        return self.residual + self.slope**2 * self.price


def _by_step(values: Array, market: Array, step: Array, shape: tuple[int, ...]) -> Array:
    return jnp.zeros((*shape[:2], *values.shape[2:]), values.dtype).at[market, step].add(values)


def make_panel(
    cells: Cells,
    regressors: Float[Array, "block cell product state"],
    offset: Float[Array, "block cell product"],
    price: Float[Array, "block cell product"],
    market: Int[Array, "block cell"],
    step: Int[Array, "block cell"],
    shape: tuple[int, int],
) -> Panel:
    """Add the sums that never change. `shape` is (markets, steps); absent rows must be zero."""

    def total(values: Array) -> Array:
        return _by_step(values, market, step, shape)

    return Panel(
        *(cells, regressors, offset, price, market, step),
        total(regressors.mT @ regressors),
        total((regressors * price[..., None]).sum(2)),
        total((price**2).sum(2)).sum(1),
        total(cells.present.sum(2, dtype=price.dtype)).sum(1),
    )


def _variance_log_prior(variance: Array, df: Array, total: Array) -> Array:
    """In the log of the variance, for `total / chi-squared(df)`."""
    return -(df * jnp.log(variance) + total / variance).sum() / 2


class Target(eqx.Module):
    """Data and priors, and the densities that they define."""

    panel: Panel
    prior: Prior
    factors: int = eqx.field(static=True)  # how many states enter the utility
    correlated: bool = eqx.field(static=True)
    dynamic: bool = eqx.field(static=True)

    @property
    def instrumented(self) -> bool:
        return self.prior.dynamics.mean.size > self.factors

    @property
    def random(self) -> int:
        return self.prior.log_sd_mean.size

    @property
    def tastes(self) -> int:
        """How many of a position's first coordinates make the tastes' covariance."""
        return self.random * (self.random + 1) // 2 if self.correlated else self.random

    @property
    def shared(self) -> int:
        """How many of a position's first coordinates belong to all markets."""
        return self.tastes

    def root(self, position: Float[Array, " dim"]) -> Float[Array, "random random"]:
        """The lower Cholesky factor of the tastes' covariance."""
        sd, free = jnp.exp(position[: self.random]), position[self.random : self.tastes]
        if not self.correlated:
            return jnp.diag(sd)
        return sd[:, None] * correlation.correlation_root(free, self.random)

    def variances(self, position: Float[Array, " dim"]) -> Variances:
        """The markets' parameters at a position."""
        own = position[self.shared :].reshape(self.panel.rows.size, -1).T
        one = jnp.ones_like(own[0])
        state = jnp.exp(own[1]) if self.dynamic else one
        if not self.instrumented:
            return Variances(jnp.exp(own[0]), state, one, 0 * one)
        return Variances(jnp.exp(own[0]), state, jnp.exp(own[-2]), own[-1] / self.prior.price_unit)

    def position(
        self, root: Float[Array, "random random"], variances: Variances
    ) -> Float[Array, " dim"]:
        """The inverse of `root` and `variances`."""
        shared = [jnp.log(jnp.linalg.norm(root, axis=1))]
        shared += [correlation.correlation_coordinates(root)] if self.correlated else []
        own = [jnp.log(variances.residual)] + [jnp.log(variances.state)] * self.dynamic
        if self.instrumented:
            own += [jnp.log(variances.price), variances.slope * self.prior.price_unit]
        return jnp.concatenate([*shared, jnp.stack(own, 1).ravel()])

    def tastes_log_prior(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log prior of the shared coordinates, less a constant."""
        prior, free = self.prior, position[self.random : self.tastes]
        total = -((position[: self.random] - prior.log_sd_mean) ** 2 / prior.log_sd_variance).sum()
        if not self.correlated:
            return total / 2
        return total / 2 + correlation.correlation_log_prior(
            free, self.random, prior.correlation_df
        )

    def variances_log_prior(self, variances: Variances) -> Float[Array, ""]:
        """The log prior of the markets' coordinates, less a constant.

        With instruments, (xi, shock) has an inverse-Wishart covariance with one more degree of
        freedom, which leaves the shock's variance with the prior that it has without them.
        """
        prior, df = self.prior, self.prior.shock_df
        total = self.dynamic * _variance_log_prior(
            variances.state, prior.state_df, prior.state_df * prior.state_scale
        )
        if not self.instrumented:
            return total + _variance_log_prior(variances.residual, df, df * prior.shock_scale)
        spread = df * (prior.shock_scale + prior.price_scale * variances.slope**2)
        total += _variance_log_prior(variances.residual, df + 2, spread)
        return total + _variance_log_prior(variances.price, df, df * prior.price_scale)

    def by_step(self, values: Array) -> Array:
        """Sum over the cells of each market and step."""
        return _by_step(values, self.panel.market, self.panel.step, self.panel.gram.shape)

    def by_market(self, values: Float[Array, "block cell product"]) -> Float[Array, " market"]:
        """Sum over each market's rows."""
        return jnp.zeros_like(self.panel.rows).at[self.panel.market].add(values.sum(2))

    def _weighted(self, values: Array) -> Array:
        return self.by_step(jnp.einsum("bcjs,bcj->bcs", self.panel.regressors, values))

    def _weights(self, variances: Variances) -> tuple[Array, Array]:
        """How each state enters the two standardised equations, as (market, 1, state)."""
        is_factor = jnp.arange(self.prior.dynamics.mean.size) < self.factors
        residual, _, price, slope = (values[:, None, None] for values in variances)
        return jnp.where(is_factor, 1, -slope) / residual**0.5, ~is_factor / price**0.5

    def _state_space(self, utility: Array, variances: Variances) -> tuple[Any, Any, Array]:
        """Each market's dynamics and evidence, and the log likelihood if all states were zero."""
        panel, (demand, supply) = self.panel, self._weights(variances)
        residual, state, price, slope = variances
        values = utility - panel.offset - slope[panel.market, None] * panel.price
        weighted = demand * self._weighted(values) / residual[:, None, None] ** 0.5
        weighted += supply * panel.price_weighted / price[:, None, None] ** 0.5
        precision = panel.gram * (demand.mT * demand + supply.mT * supply)[:, None]
        misfit = self.by_market(values**2) / residual + panel.rows * jnp.log(2 * jnp.pi * residual)
        if self.instrumented:
            misfit += panel.price_square / price + panel.rows * jnp.log(2 * jnp.pi * price)

        def scaled(covariance: Array, scale: Array) -> kalman.Dynamics:
            prior = self.prior
            covariance += scale * jnp.diag(prior.stationary)
            return prior.dynamics._replace(variance=covariance, noise=scale * prior.dynamics.noise)

        dynamics = jax.vmap(scaled)(self.prior.dynamics.variance, state)
        return dynamics, kalman.Evidence(precision, weighted), -misfit.sum() / 2

    def utility_log_density(
        self, position: Float[Array, " dim"], utility: Float[Array, "block cell product"]
    ) -> Float[Array, ""]:
        """The log density of the mean utilities (and prices), with the states integrated out."""
        dynamics, evidence, at_zero = self._state_space(utility, self.variances(position))
        return at_zero + jax.vmap(kalman.log_evidence)(dynamics, evidence).sum()

    def log_likelihood(
        self, position: Float[Array, " dim"], start: Solution
    ) -> tuple[Float[Array, ""], Solution]:
        """The log density of the shares (and prices), which is NaN if any inversion failed."""
        solution = invert_cells(self.root(position), self.panel.cells, start)
        value = self.utility_log_density(position, solution.utility)
        value -= solution.log_determinant.sum()
        solution = jax.lax.stop_gradient(solution)
        return value * jnp.where(solution.converged.all(), 1, jnp.nan), solution

    def log_prior(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log prior of a position, less a constant."""
        return self.tastes_log_prior(position) + self.variances_log_prior(self.variances(position))

    def log_density(
        self, position: Float[Array, " dim"], start: Solution
    ) -> tuple[Float[Array, ""], Solution]:
        """The log posterior of a position, less a constant."""
        value, solution = self.log_likelihood(position, start)
        return value + self.log_prior(position), solution

    def mean_path(
        self, utility: Float[Array, "block cell product"], variances: Variances
    ) -> Float[Array, "market step state"]:
        """The states' mean given everything else."""
        return jax.vmap(kalman.smooth)(*self._state_space(utility, variances)[:2]).mean

    def draw_path(
        self, key: PRNGKeyArray, utility: Float[Array, "block cell product"], variances: Variances
    ) -> Float[Array, "market step state"]:
        """Draw the states given everything else."""
        key_path, key_errors = jax.random.split(key)
        errors = jax.random.normal(key_errors, (1 + self.instrumented, *utility.shape))
        pairs = zip(self._weights(variances), errors, strict=False)
        error = jnp.stack([weight * self._weighted(errors) for weight, errors in pairs]).sum(0)
        keys = jax.random.split(key_path, self.panel.rows.size)
        return jax.vmap(kalman.draw_path)(keys, *self._state_space(utility, variances)[:2], error)

    def shocks(
        self, utility: Float[Array, "block cell product"], path: Float[Array, "market step state"]
    ) -> tuple[Float[Array, "block cell product"], Float[Array, "block cell product"]]:
        """The demand shocks and the first stage's errors."""
        panel = self.panel
        parts = panel.regressors * path[panel.market, panel.step][:, :, None]
        return (
            utility - panel.offset - parts[..., : self.factors].sum(3),
            panel.price - parts[..., self.factors :].sum(3),
        )
