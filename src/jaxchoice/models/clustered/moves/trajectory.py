"""One HMC move of all the continuous unknowns, on the likelihood itself.

The base outcome and the reference level get coordinates like any other, and are subtracted
afterwards. In that redundant form the curvature is nearly block diagonal, even for a rare base,
and each outcome's expected sums give it for any clustering. So the metric follows the labels at
once. Warm-up learns those sums. The observed ones, from which it starts, can be far off where the
model fits badly, as when all of an outcome's cases have one value of a continuous control.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla import across_chains, by_label
from jaxchoice._xla.linalg import inverse_root
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import hmc
from jaxchoice.models.clustered import density
from jaxchoice.models.clustered.density import Cases, Coefficients
from jaxchoice.models.clustered.moves import random_slopes
from jaxchoice.models.clustered.moves.compaction import compact_levels, compact_outcomes
from jaxchoice.models.clustered.state import Expected, Information, Panel, Prior, State
from jaxchoice.models.records import on_host

# Where few cases were seen, the curvature can still be this many cases' worth higher. Expected
# counts already allow for most of that.
OBSERVED_MARGIN, EXPECTED_MARGIN = 2.0, 0.5
# A GPU works on every row that it is given, so it keeps only this many where they are enough.
FEW_CLUSTERS = 16


def observed_sums(cases: Cases) -> Expected:
    """The observed sums, which stand in for the expected ones until those are learnt."""
    return on_host(Expected, cases.counts, cases.totals, cases.scatter, np.array(OBSERVED_MARGIN))


def expected_sums(cases: Cases, coefficients: Coefficients) -> Expected:
    """The expected sums at one state. They are found in NumPy, so that nothing is compiled."""
    constants, slopes, effects, labels, level_labels = map(np.asarray, coefficients)
    controls, frequency = np.asarray(cases.controls), np.asarray(cases.frequency)
    level = np.repeat(np.asarray(cases.level), frequency.size // cases.level.size)
    used, labels = np.unique(labels, return_inverse=True)
    weights = np.exp(constants - constants.max(), dtype=float)
    cluster_weights = np.bincount(labels, weights)

    def terms(row: int) -> np.ndarray:
        linear = slopes[used[row]] @ controls + effects[used[row], level_labels][level]
        return np.exp(linear, dtype=float)

    frequency = frequency / sum(weight * terms(row) for row, weight in enumerate(cluster_weights))

    def sums(row: int) -> tuple[np.ndarray, ...]:
        products = (cases_expected := frequency * terms(row)) * controls
        by_level = [np.bincount(level, x, level_labels.size) for x in (cases_expected, *products)]
        return by_level[0], np.transpose(by_level[1:]), products @ controls.T

    by_cluster = map(np.array, zip(*map(sums, range(used.size)), strict=True))
    return on_host(
        Expected, *((part[labels].T * weights).T for part in by_cluster), np.array(EXPECTED_MARGIN)
    )


def _ties(used: Array) -> Array:
    """In how many of the prior's differences each cluster takes part."""
    return jnp.ones(used.size).at[0].set(jnp.maximum(used.sum() - 1, 1))


def _preconditioner(
    expected: Expected, prior: Prior, coefficients: Coefficients
) -> Callable[..., Coefficients]:
    """A linear map from whitened shifts in the constants, slopes and effects."""
    (rows, columns), labels, outcomes = (
        coefficients.used,
        coefficients.outcome_labels,
        coefficients.constants.size,
    )

    def by_row(values: Array) -> Array:
        return by_label.totals(values, labels, rows.size)

    def by_cell(values: Array) -> Array:
        by_level = by_row(values).swapaxes(0, 1)
        return by_label.totals(by_level, coefficients.level_labels, columns.size).swapaxes(0, 1)

    constant_precisions = (
        expected.counts.sum(1) + expected.margin + _ties(jnp.ones(outcomes, bool)) / prior.constant
    )
    sizes = by_row(jnp.ones(outcomes))
    cells = (
        by_cell(expected.counts)
        + expected.margin
        + jnp.outer(_ties(rows), _ties(columns)) / prior.effect
    )
    cells = cells.at[:, 0].add(sizes.at[0].set(outcomes - sizes[0]) / prior.constant)
    totals = by_cell(expected.totals)
    means = totals / cells[..., None]
    ridge = (expected.margin + _ties(rows)[:, None] / prior.slope)[..., None] * jnp.eye(
        prior.slope.size
    )
    roots = inverse_root(by_row(expected.scatter) - means.mT @ totals + ridge)

    def moved(
        constants: Array, slopes: Array, effects: Array, drift: Array | float
    ) -> Coefficients:
        slopes = jnp.vecmat(slopes, roots)
        effects = effects / jnp.sqrt(cells) - jnp.matvec(means, slopes)
        return coefficients._replace(
            constants=coefficients.constants + constants / jnp.sqrt(constant_precisions) + drift,
            slopes=coefficients.slopes + slopes * rows[:, None],
            effects=coefficients.effects + effects * jnp.outer(rows, columns),
        ).normalised()

    return moved


def move(
    key: PRNGKeyArray,
    cases: Cases,
    expected: Expected,
    prior: Prior,
    panel: Panel | None,
    information: Information | None,
    state: State,
    steps: Int[Array, ""],
) -> tuple[State, Float[Array, "1"]]:
    """The new state and the acceptance probability. Random slopes move only with `information`."""
    among = partial(_move_among, key, cases, expected, prior, panel, information, state, steps)
    used, outcomes = state.coefficients.used[0], state.coefficients.constants.size
    may_be_few = prior.outcomes is not None and min(used.size, outcomes) > FEW_CLUSTERS
    if not (on_gpu() and may_be_few and panel is None):
        return among(outcomes)
    # Empty clusters play no part in the move, so the two branches have the same distribution.
    many = across_chains.any_chain(used.sum() > FEW_CLUSTERS)
    return jax.lax.cond(many, lambda: among(outcomes), lambda: among(FEW_CLUSTERS))


def _move_among(
    key: PRNGKeyArray,
    cases: Cases,
    expected: Expected,
    prior: Prior,
    panel: Panel | None,
    information: Information | None,
    state: State,
    steps: Int[Array, ""],
    most_clusters: int,
) -> tuple[State, Float[Array, "1"]]:
    """The move, given that no more than `most_clusters` clusters of outcomes are occupied."""
    compact, restore_outcomes = compact_outcomes(state.coefficients, most_clusters)
    compact, restore_levels = compact_levels(compact)
    precondition = _preconditioner(expected, prior, compact)
    flat, unravel = ravel_pytree((compact[:3], information and information.precisions))

    def moved(shift: Array) -> tuple[State, Array | float]:
        fixed, slopes = unravel(shift[0])
        random, log_prior, drift = state.random, 0.0, 0.0
        if information is not None:
            random, log_prior, drift = random_slopes.shifted(panel, information, random, slopes)  # type: ignore[arg-type, assignment]
        return state._replace(coefficients=precondition(*fixed, drift), random=random), log_prior

    def log_density(shift: Array) -> Array:
        (coefficients, _, random, _), log_prior = moved(shift)
        extra = None if panel is None or random is None else panel.extra(random)
        log_prior += prior.log_density(coefficients)
        return (density.log_likelihood(cases, coefficients, extra) + log_prior)[None]

    gradient_at = jax.grad(lambda shift: log_density(shift)[0])
    no_shift = jnp.zeros((1, flat.size), state.step_size.dtype)
    shift, info = hmc.gradient_step(key, no_shift, log_density, gradient_at, state.step_size, steps)
    state = moved(shift)[0]
    restored = restore_outcomes(restore_levels(state.coefficients))
    return state._replace(coefficients=restored), info.acceptance
