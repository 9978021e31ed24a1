"""The posterior of the covariance and the variances, with the factors integrated out.

With instruments, each first stage `price = instruments @ gamma + xi` is a further measurement
equation, and gamma joins the factors as a fixed state. The demand equation comes last.

A *cell* is one market in one period. A *step* is a period of the state-space model, which has only
one step if no factor moves.

A position holds the tastes' log sds and their correlations' free coordinates, then the pooled
factors' log sds, and then each market's log residual variance, log state variance (if dynamic), and
log variances and slopes of the first stages' errors (if instrumented). See `Variances`.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels import backward_filter, correlation
from jaxchoice.kernels.backward_filter import Loadings, Normals, Scales
from jaxchoice.kernels.kalman import Evidence
from jaxchoice.models.blp.integration.cells import (
    Cells,
    Solution,
    invert_cells,
    invert_in_low_precision,
)
from jaxchoice.models.blp.integration.roots import reordered_root
from jaxchoice.models.blp.levels import Levels
from jaxchoice.models.blp.projection import Projection
from jaxchoice.models.blp.variances import Variances

# The degrees of freedom of the half-t prior on a pooled factor's sd over markets.
POOLED_DF = 4.0
# `Normals` numbers its sets of draws. This set separates the intercepts from any absorbed effects.
LEVELS = -1


class Panel(NamedTuple):
    """The data, in padded blocks of cells. `Specification` says what the states are.

    The sums of products (`gram` and those after it) are taken after any absorbed effects have been
    projected out. A base product has a row here, with a mean utility of zero, although `cells`
    marks it as absent.
    """

    cells: Cells
    regressors: Float[Array, "block cell product column"]  # the utility's, then the first stage's
    offset: Float[Array, "block cell product"]  # utility at the prior means
    price: Float[Array, "block cell product endogenous"]  # less its prior mean
    market: Int[Array, "block cell"]
    step: Int[Array, "block cell"]  # the period; always zero if no factor moves
    rows: Float[Array, " market"]  # the count of rows, less the rank of any absorbed effects
    column: Int[Array, " state"]  # each state's regressor; past the last if it has none
    equation: Int[Array, " state"]
    gram: Float[Array, "market step state state"]
    price_weighted: Float[Array, "market step state endogenous"]
    price_square: Float[Array, "market endogenous endogenous"]
    projection: Projection | None


class Prior(NamedTuple):
    """The hyperparameters as arrays. Each variance has the prior `df * scale / chi-squared(df)`."""

    # A market's own sources of variation start with its pooled factors' deviations.
    loadings: Loadings
    departures: Bool[Array, " own"]  # the sources that scale with the state variance
    noise: Float[Array, "gap moving"]  # the variance of each move, at a state variance of one
    pooled_scale: Float[Array, " pooled"]
    log_sd_mean: Float[Array, " random"]
    log_sd_variance: Float[Array, " random"]
    correlation_df: Float[Array, ""]
    shock_df: Float[Array, ""]
    shock_scale: Float[Array, ""]
    state_df: Float[Array, ""]
    state_scale: Float[Array, ""]
    price_scale: Float[Array, " endogenous"]
    price_unit: Float[Array, " endogenous"]  # makes the slopes' coordinates free of units


def _by_step(values: Array, market: Array, step: Array, shape: tuple[int, ...]) -> Array:
    return jnp.zeros((*shape[:2], *values.shape[2:]), values.dtype).at[market, step].add(values)


def _by_state(values: Array, column: Array, axis: int) -> Array:
    return jnp.take(values, column, axis, fill_value=0)


def make_panel(
    cells: Cells,
    regressors: Float[Array, "block cell product column"],
    offset: Float[Array, "block cell product"],
    price: Float[Array, "block cell product endogenous"],
    market: Int[Array, "block cell"],
    step: Int[Array, "block cell"],
    rows: Float[Array, " market"],
    column: Int[Array, " state"],
    equation: Int[Array, " state"],
    steps: int,
    projection: Projection | None = None,
) -> Panel:
    """A panel with its fixed sums of products computed. Absent rows must be zero."""

    def total(values: Any) -> Array:
        return _by_step(values, market, step, (rows.size, steps))

    x, y = (
        (regressors, price)
        if projection is None
        else map(projection.residuals, (regressors, price))
    )
    return Panel(
        *(cells, regressors, offset, price, market, step, rows, column, equation),
        _by_state(_by_state(total(x.mT @ x), column, 2), column, 3),
        _by_state(total(x.mT @ y), column, 2),
        total(y.mT @ y).sum(1),
        projection,
    )


def _variance_log_prior(variance: Array, df: Array, total: Array) -> Array:
    """The log density of log variances, when each variance is `total / chi-squared(df)`."""
    return -(df * jnp.log(variance) + total / variance).sum() / 2


class Target(eqx.Module):
    """Data and priors, and the densities that they define."""

    panel: Panel
    prior: Prior
    factors: int = eqx.field(static=True)  # how many states enter the utility
    correlated: bool = eqx.field(static=True)
    dynamic: bool = eqx.field(static=True)
    levels: Levels | None = None  # if any effects are absorbed
    order: Int[Array, " random"] | None = None  # of the random terms, if the nodes need one

    @property
    def endogenous(self) -> int:
        return self.prior.price_scale.size

    @property
    def pooled(self) -> int:
        return self.prior.pooled_scale.size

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
        return self.tastes + self.pooled

    def root(self, position: Float[Array, " dim"]) -> Float[Array, "random random"]:
        """The lower Cholesky factor of the tastes' covariance."""
        sd, free = jnp.exp(position[: self.random]), position[self.random : self.tastes]
        if not self.correlated:
            return jnp.diag(sd)
        return sd[:, None] * correlation.correlation_root(free, self.random)

    def root_for_nodes(self, position: Float[Array, " dim"]) -> Float[Array, "random random"]:
        """The covariance's square root that multiplies the nodes. See `integration.roots`."""
        return reordered_root(self.root(position), self.order)

    @property
    def _slope_units(self) -> Float[Array, "endogenous endogenous"]:
        unit = self.prior.price_unit
        return jnp.append(unit, 1)[1:, None] / unit

    def variances(self, position: Float[Array, " dim"]) -> Variances:
        """The parameters of the linear part at a position."""
        by_market, count = (
            position[self.shared :].reshape(self.panel.rows.size, -1),
            self.endogenous,
        )
        log_price, free = jnp.split(by_market[:, 1 + self.dynamic :], [count], axis=1)
        slope = jnp.zeros((len(by_market), count, count)).at[:, *np.tril_indices(count)].set(free)
        return Variances(
            jnp.exp(by_market[:, 0]),
            jnp.exp(by_market[:, 1]) if self.dynamic else jnp.ones(len(by_market)),
            jnp.exp(log_price),
            slope * self._slope_units,
            self.prior.pooled_scale * jnp.exp(position[self.tastes : self.shared]),
        )

    def position(
        self, root: Float[Array, "random random"], variances: Variances
    ) -> Float[Array, " dim"]:
        """The inverse of `root` and `variances`."""
        shared = [jnp.log(jnp.linalg.norm(root, axis=1))]
        shared += [correlation.correlation_coordinates(root)] if self.correlated else []
        shared += [jnp.log(variances.pooled_sd / self.prior.pooled_scale)]
        by_market = [jnp.log(variances.residual)] + [jnp.log(variances.state)] * self.dynamic
        slopes = (variances.slope / self._slope_units)[:, *np.tril_indices(self.endogenous)]
        by_market += [jnp.log(variances.price), slopes]
        return jnp.concatenate([*shared, jnp.column_stack(by_market).ravel()])

    def tastes_log_prior(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log prior of the tastes' coordinates, less a constant."""
        prior, free = self.prior, position[self.random : self.tastes]
        total = -((position[: self.random] - prior.log_sd_mean) ** 2 / prior.log_sd_variance).sum()
        if not self.correlated:
            return total / 2
        return total / 2 + correlation.correlation_log_prior(
            free, self.random, prior.correlation_df
        )

    def variances_log_prior(self, variances: Variances) -> Float[Array, ""]:
        """The log prior of all the other coordinates, less a constant.

        The errors have an inverse-Wishart covariance, with one more degree of freedom for each
        endogenous variable. That leaves the shock's variance with the prior that it has alone.
        """
        prior, df = self.prior, self.prior.shock_df
        total = self.dynamic * _variance_log_prior(
            variances.state, prior.state_df, prior.state_df * prior.state_scale
        )
        # Each earlier error adds a degree of freedom, and a slope whose normal prior adds another.
        scale = jnp.append(prior.price_scale, prior.shock_scale)
        spread = df * (scale + variances.regressions**2 @ scale)
        total += _variance_log_prior(variances.conditional, df + 2 * np.arange(scale.size), spread)
        sd = variances.pooled_sd / prior.pooled_scale
        return total + (jnp.log(sd) - (POOLED_DF + 1) / 2 * jnp.log1p(sd**2 / POOLED_DF)).sum()

    def by_step(self, values: Array) -> Array:
        """Sum over the cells of each market and step."""
        return _by_step(values, self.panel.market, self.panel.step, self.panel.gram.shape)

    def by_market(
        self, values: Float[Array, "block cell product *rest"]
    ) -> Float[Array, "market *rest"]:
        """Sum over each market's rows."""
        totals = jnp.zeros((self.panel.rows.size, *values.shape[3:]))
        return totals.at[self.panel.market].add(values.sum(2))

    def _less_offset(self, utility: Array) -> Array:
        return jnp.where(self.panel.cells.present, utility, 0) - self.panel.offset

    def _state_space(
        self, utility: Array, variances: Variances
    ) -> tuple[tuple[Loadings, Scales, Evidence], Array]:
        """The backward filter's arguments, and the log likelihood if all states were zero."""
        panel, prior, precision = self.panel, self.prior, variances.precision
        values = self._less_offset(utility)
        if panel.projection is not None:
            values = jnp.asarray(panel.projection.residuals(values[..., None]))[..., 0]
        products = self.by_step((panel.regressors * values[..., None]).sum(2))
        products = _by_state(products, panel.column, 2)
        weights = precision[:, None, panel.equation]
        evidence = Evidence(
            panel.gram * weights[..., panel.equation],
            weights[..., -1] * products + (weights[..., :-1] * panel.price_weighted).sum(3),
        )
        misfit = precision[:, -1, -1] @ self.by_market(values**2)
        misfit += panel.rows @ jnp.log(2 * jnp.pi * variances.conditional).sum(1)
        if self.endogenous:
            cross = self.by_market(panel.price * values[..., None])
            misfit += 2 * (precision[:, -1, :-1] * cross).sum()
            misfit += (precision[:, :-1, :-1] * panel.price_square).sum()
        state_sd = jnp.sqrt(variances.state)[:, None]
        scales = Scales(
            jnp.where(prior.departures, state_sd, 1).at[:, : self.pooled].set(variances.pooled_sd),
            state_sd[..., None] * jnp.sqrt(prior.noise),
        )
        return (prior.loadings, scales, evidence), -misfit / 2

    def utility_log_density(
        self, position: Float[Array, " dim"], utility: Float[Array, "block cell product"]
    ) -> Float[Array, ""]:
        """The log density of the mean utilities (and prices), with the states integrated out."""
        system, at_zero = self._state_space(utility, self.variances(position))
        return at_zero + backward_filter.log_evidence(*system)

    def log_likelihood(
        self, position: Float[Array, " dim"], start: Solution, low_precision: bool = False
    ) -> tuple[Float[Array, ""], Solution]:
        """The log density of the shares (and prices), which is NaN if any inversion failed."""
        invert = invert_in_low_precision if low_precision else invert_cells
        solution = invert(self.root_for_nodes(position), self.panel.cells, start)
        value = self.utility_log_density(position, solution.utility)
        value -= solution.log_determinant.sum()
        solution = jax.lax.stop_gradient(solution)
        # JAX 0.8 cannot differentiate past `converged.all()`.
        return value * jnp.where(solution.converged, 1.0, jnp.nan).prod(), solution

    def log_prior(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The log prior of a position, less a constant."""
        return self.tastes_log_prior(position) + self.variances_log_prior(self.variances(position))

    def log_density(
        self, position: Float[Array, " dim"], start: Solution, low_precision: bool = False
    ) -> tuple[Float[Array, ""], Solution]:
        """The log posterior of a position, less a constant, and the inversions' solution.

        With `low_precision`, shares are inverted in float32. See `invert_in_low_precision`.
        """
        value, solution = self.log_likelihood(position, start, low_precision)
        return value + self.log_prior(position), solution

    def mean_path(
        self, utility: Float[Array, "block cell product"], variances: Variances
    ) -> Float[Array, "market step state"]:
        """The states' mean, given the mean utilities and the variances."""
        return self.path(lambda _, like: jnp.zeros_like(like), utility, variances)

    def draw_path(
        self, key: PRNGKeyArray, utility: Float[Array, "block cell product"], variances: Variances
    ) -> Float[Array, "market step state"]:
        """Draw the states, given the mean utilities and the variances."""
        key_path, key_levels = jax.random.split(key)

        def normals(number: int, like: Array) -> Array:
            key_normals = key_levels if number == LEVELS else jax.random.fold_in(key_path, number)
            return jax.random.normal(key_normals, like.shape, like.dtype)

        return self.path(normals, utility, variances)

    def path(
        self, normals: Normals, utility: Float[Array, "block cell product"], variances: Variances
    ) -> Float[Array, "market step state"]:
        """Turn standard normals into a draw of the states, given the utilities and variances."""
        path = backward_filter.paths(normals, *self._state_space(utility, variances)[0])
        if self.levels is None:
            return path
        unexplained = self._unexplained(utility, path)
        levels = self.levels.of_states(partial(normals, LEVELS), unexplained, variances)
        return path + levels[:, None]

    def _unexplained(self, utility: Array, path: Array) -> Array:
        shocks, errors = self.shocks(utility, path)
        return jnp.concatenate([errors, shocks[..., None]], 3)

    def draw_effects(
        self,
        key: PRNGKeyArray,
        utility: Float[Array, "block cell product"],
        path: Float[Array, "market step state"],
        variances: Variances,
    ) -> Float[Array, "slot equation"]:
        """Draw the absorbed effects given everything else. There must be some."""
        assert self.levels is not None
        assert self.panel.projection is not None
        unexplained = self._unexplained(utility, path)
        errors = self.levels.errors(key, unexplained, variances)
        return jnp.asarray(self.panel.projection.effects(unexplained - errors))

    def first_stage(
        self, path: Float[Array, "market step state"]
    ) -> Float[Array, "market endogenous instrument"]:
        """The coordinates of the first stages' coefficients."""
        shape = len(path), self.endogenous, self.panel.regressors.shape[3] - self.factors
        return path[:, 0, self.factors : path.shape[2] - self.pooled].reshape(shape)

    def shocks(
        self, utility: Float[Array, "block cell product"], path: Float[Array, "market step state"]
    ) -> tuple[Float[Array, "block cell product"], Float[Array, "block cell product endogenous"]]:
        """The demand shocks and the first stages' errors, with any absorbed effects left in."""
        panel = self.panel
        factors, instruments = jnp.split(panel.regressors, [self.factors], axis=3)
        states = path[panel.market, panel.step, None, : self.factors]
        return (
            self._less_offset(utility) - (factors * states).sum(3),
            panel.price - instruments @ self.first_stage(path)[panel.market].mT,
        )
