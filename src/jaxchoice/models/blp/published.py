"""The sampler of Hernández-Mireles and Fok (2010), with its errors corrected.

Given the factors, it makes one random-walk move of log sd and four inverse-Wishart moves of the
matrix S whose correlations are the tastes'. Conjugate variances and the factors follow.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.errors import InputError
from jaxchoice.kernels import hmc
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.blp.common import ShareSampler
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.integration.cells import solve_cells, starting_from
from jaxchoice.models.blp.integration.nodes import Rule
from jaxchoice.models.blp.integration.roots import reordered_root
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.blp.variances import Variances
from jaxchoice.models.protocol import Draws, Spread
from jaxchoice.random import inverse_wishart_cholesky, log_gamma

OVERSAMPLING = 4
# The paper's steps, which warm-up tunes to the middle of its range of acceptance rates.
FIRST_STEPS = 0.1, 0.01
TARGET_ACCEPTANCE = 0.35


class State(NamedTuple):
    """One chain."""

    position: Float[Array, " dim"]
    path: Float[Array, "market step state"]
    lengths: Float[Array, " random"]  # the square roots of S's diagonal
    utility: Float[Array, "block cell product"]
    log_determinant: Float[Array, ""]
    step_size: Float[Array, "2"]
    failures: Int[Array, ""]  # since warm-up


class _Tastes(NamedTuple):
    log_sd: Array
    s_root: Array
    utility: Array
    log_determinant: Array

    @property
    def root(self) -> Array:
        return (jnp.exp(self.log_sd) / jnp.linalg.norm(self.s_root, axis=1))[:, None] * self.s_root


def _inverse_wishart_log_density(root: Array, df: Array, scale_root: Array) -> Array:
    """The log density of `root @ root.T`, less what depends only on the degrees of freedom."""
    logs = df * jnp.log(jnp.diag(scale_root)) - (df + len(root) + 1) * jnp.log(jnp.diag(root))
    return logs.sum() - (solve_triangular(root, scale_root, lower=True) ** 2).sum() / 2


def _propose_s(key: PRNGKeyArray, root: Array, step_size: Array) -> tuple[Array, Array]:
    """Propose an S whose mean is the old S. Returns its Cholesky factor and log Hastings ratio."""
    weight = 2 + step_size**-2
    df = weight + len(root) + 1
    new = inverse_wishart_cholesky(key, df, weight * root @ root.T)
    back = _inverse_wishart_log_density(root, df, weight**0.5 * new)
    return new, back - _inverse_wishart_log_density(new, df, weight**0.5 * root)


def _scaled_inverse_chi_squared(key: PRNGKeyArray, df: Array, total: Array) -> Array:
    return total / (2 * jnp.exp(log_gamma(key, jnp.broadcast_to(df / 2, total.shape))))


def draw_variances(key: PRNGKeyArray, target: Target, utility: Array, path: Array) -> Variances:
    """Draw each market's variances given its shocks and its factors' innovations."""
    prior, (key_variances, key_slope) = target.prior, jax.random.split(key)
    shock, errors = target.shocks(utility, path)
    # There is at most one endogenous variable. With none, what is drawn for it is dropped.
    count, error = target.endogenous, errors.sum(3)
    price_scale = prior.price_scale[0] if count else 1
    df = prior.shock_df + target.panel.rows
    shock_total = prior.shock_df * prior.shock_scale + target.by_market(shock**2)
    price_total = prior.shock_df * price_scale + target.by_market(error**2)
    centre = target.by_market(shock * error) / price_total

    # A reverting factor's first departure from its mean scales with the state variance too.
    loadings = prior.loadings
    stationary = (loadings.own**2 * prior.departures).sum(2)
    departures = jnp.where(stationary > 0, path[:, 0] ** 2 / stationary, 0)
    innovations = (path[:, 1:] - loadings.transition * path[:, :-1]) @ loadings.moving
    squares = departures.sum(1) + (innovations**2 / prior.noise).sum((1, 2))
    state_df = jnp.full_like(df, prior.state_df + prior.departures.sum() + prior.noise.size)
    state_total = prior.state_df * prior.state_scale + squares
    residual, state, price = _scaled_inverse_chi_squared(
        key_variances,
        jnp.stack([df + count, state_df, df]),
        jnp.stack([shock_total - centre**2 * price_total, state_total, price_total]),
    )
    slope = centre + jnp.sqrt(residual / price_total) * jax.random.normal(key_slope, df.shape)
    price, slope = price[:, None][:, :count], slope[:, None, None][:, :count, :count]
    return Variances(residual, state, price, slope, jnp.zeros(0))


def _refuse_extensions(target: Target) -> None:
    for present, what in (
        (target.pooled, "pooled coefficients"),
        (target.levels is not None, "absorbed effects, or shares with no outside good"),
        (target.endogenous > 1, "several endogenous variables"),
    ):
        if present:
            raise InputError(
                f'[sampler] method = "published" cannot fit {what}, which the paper lacks. '
                "Leave out method."
            )


class PublishedSampler(ShareSampler):
    """See `jaxchoice.models.protocol.Sampler`."""

    @classmethod
    def start(
        cls, target: Target, report: Report, rule: Rule, positions: list[np.ndarray]
    ) -> tuple[Self, list[State]]:
        """A sampler and states of the right shapes, for `locate` to complete."""
        _refuse_extensions(target)
        shapes: Any = target.panel.gram.shape[:3], target.random, target.panel.offset.shape, ()
        other_fields: Any = (*map(np.zeros, shapes), np.array(FIRST_STEPS), np.array(0))
        sampler = cls(*cls.unsettled(target, report, rule))
        return sampler, [State(position, *other_fields) for position in positions]  # type: ignore[arg-type]

    def locate(
        self, states: list[State], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[State]]:
        """Start where the default sampler would, since a random walk is slow to get there."""
        sampler, search = self.search(states, rng, spread)
        target, located = sampler.target, []
        for state, start in zip(states, search.points, strict=True):
            root, path = jax.device_get(_root_and_path(target, start.position, start.utility))
            # S's diagonal, drawn given its correlations.
            precision = (np.linalg.inv(root) ** 2).sum(0) * (root**2).sum(1)
            lengths = np.sqrt(precision / rng.chisquare(target.prior.correlation_df, len(root)))
            fields = start.position, path, lengths, start.utility, start.log_determinant
            located.append(State(*fields, *state[-2:]))  # type: ignore[arg-type]
        return sampler, located

    def _log_conditional(self, tastes: _Tastes, path: Array, variances: Variances) -> Array:
        target, prior = self.target, self.target.prior
        shock, error = target.shocks(tastes.utility, path)
        residual = shock - variances.slope.sum((1, 2))[target.panel.market, None] * error.sum(3)
        misfit = (target.by_market(residual**2) / variances.residual).sum()
        misfit += ((tastes.log_sd - prior.log_sd_mean) ** 2 / prior.log_sd_variance).sum()
        identity = jnp.eye(target.random)
        s_prior = _inverse_wishart_log_density(tastes.s_root, prior.correlation_df, identity)
        return s_prior - misfit / 2 - tastes.log_determinant

    def _move_tastes(self, key: PRNGKeyArray, state: State) -> tuple[_Tastes, Array, Array]:
        target, cells = self.target, self.target.panel.cells
        variances, log_sd = target.variances(state.position), state.position[: target.random]
        s_root = (state.lengths / jnp.exp(log_sd))[:, None] * target.root(state.position)

        def move(old: _Tastes, turn: Array) -> tuple[_Tastes, Any]:
            key_sd, key_s, key_accept = jax.random.split(jax.random.fold_in(key, turn), 3)
            walk = state.step_size[0] * jax.random.normal(key_sd, log_sd.shape)
            s_root, hastings = _propose_s(key_s, old.s_root, state.step_size[1])
            new = old._replace(
                log_sd=old.log_sd + (turn == 0) * walk,
                s_root=jnp.where(turn > 0, s_root, old.s_root),
            )
            root = reordered_root(new.root, target.order)
            solution = solve_cells(root, cells, starting_from(cells, old.utility), "contraction")
            new = _Tastes(*new[:2], solution.utility, solution.log_determinant.sum())
            after, before = (self._log_conditional(t, state.path, variances) for t in (new, old))
            failures = (~solution.converged).sum()
            log_ratio = jnp.where(failures > 0, jnp.nan, after - before + (turn > 0) * hastings)
            acceptance = hmc.acceptance_probability(log_ratio)
            accepted = jax.random.uniform(key_accept) < acceptance
            kept = where_all(accepted, new, old)
            return kept, (acceptance, failures)

        first = _Tastes(log_sd, s_root, state.utility, state.log_determinant)
        turns = jnp.arange(1 + OVERSAMPLING * target.correlated)
        tastes, (acceptance, failures) = jax.lax.scan(move, first, turns)
        return tastes, acceptance, failures.sum()

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        target, (key_tastes, key_variances, key_path) = self.target, jax.random.split(key, 3)
        tastes, acceptance, failures = self._move_tastes(key_tastes, state)
        rates = jnp.stack([acceptance[0], acceptance[-OVERSAMPLING:].mean()])
        position = target.position(
            tastes.root, draw_variances(key_variances, target, tastes.utility, state.path)
        )
        state = State(
            position,
            target.draw_path(key_path, tastes.utility, target.variances(position)),
            jnp.linalg.norm(tastes.s_root, axis=1),
            tastes.utility,
            tastes.log_determinant,
            hmc.adapt_step_size(state.step_size, rates, gain, TARGET_ACCEPTANCE),
            jnp.where(gain > 0, 0, state.failures + failures),
        )
        stats = {"accept_sd": rates[0], "failed_inversions": state.failures}
        return state, stats | ({"accept_corr": rates[1]} if target.correlated else {})

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        return self, states


@jax.jit
def _root_and_path(target: Target, position: Array, utility: Array) -> tuple[Array, Array]:
    return target.root(position), target.mean_path(utility, target.variances(position))
