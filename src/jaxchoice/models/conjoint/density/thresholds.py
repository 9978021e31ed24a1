"""Economic screening with each subject's threshold summed out.

A level is screened when its loss is below the threshold, so given the coefficients the likelihood
is a step function of the threshold. Averaged over a log-normal threshold, it is continuous in the
coefficients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.reductions import fold, masked_sums
from jaxchoice.models.conjoint.density import screening
from jaxchoice.models.conjoint.density.screening import Tasks
from jaxchoice.random import categorical, open_uniform

# Stands for an infinite log threshold, but leaves gradients finite.
FAR = 1000.0


class Candidates(NamedTuple):
    """The levels that each subject saw and never chose. No others can be screened."""

    level: Int[Array, "candidate subject"]
    real: Bool[Array, "candidate subject"]
    has: tuple[Bool[Array, "_alt candidate _slot _block"], ...]  # for each group


class Steps(NamedTuple):
    """The intervals of the log threshold on which the likelihood is constant.

    They are in no order, and some are empty.
    """

    lower: Float[Array, "step subject"]
    upper: Float[Array, "step subject"]
    log_likelihood: Float[Array, "step subject"]
    log_losses: Float[Array, "level subject"]


def steps_of(
    tasks: Tasks, candidates: Candidates, coefficients: Float[Array, "subject term"]
) -> Steps:
    """Each subject's likelihood as a step function of its log threshold.

    The first step screens nothing, and each other step begins at a candidate's log loss.
    """
    odds = screening.relative_odds(tasks, coefficients)
    losses = screening.log_losses(tasks, odds)
    if on_gpu():  # a lookup's gradient would be a sum by owner: see `segments`
        is_level = candidates.level == jnp.arange(len(losses))[:, None, None]
        candidate_losses = jnp.where(is_level, losses[:, None], 0).sum(0)
    else:
        candidate_losses = jnp.take_along_axis(losses, candidates.level, 0)
    candidate_losses = jnp.where(candidates.real, candidate_losses, FAR)
    lower = jnp.pad(candidate_losses, ((1, 0), (0, 0)), constant_values=-FAR)
    # Equal losses are taken in the order of their candidates.
    later = jnp.arange(1, len(lower))[:, None, None] > jnp.arange(len(lower))[:, None]
    after = (candidate_losses[:, None] > lower) | ((candidate_losses[:, None] == lower) & later)
    ceiling = jnp.where(tasks.chosen, losses, FAR).min(0)
    upper = jnp.minimum(jnp.where(after, candidate_losses[:, None], FAR).min(0), ceiling)

    # On a CPU, XLA would otherwise find each alternative's weakest level again for every step.
    unfused = (lambda values: values) if on_gpu() else jax.lax.optimization_barrier
    # Only the steps' order matters here, and short integers compare several times faster.
    totals, ranks = [], (lower[:, None] > lower).sum(1, dtype="int16")
    for group, has, group_odds in zip(tasks.groups, candidates.has, odds, strict=True):
        starts = unfused(ranks[:, None, group.owner])
        weakest = unfused(fold(jnp.minimum, jnp.where(has, starts[1:], len(ranks)), 1))
        totals.append(masked_sums(weakest[:, None] > starts, group_odds))
    return Steps(lower, upper, -screening.sum_of_logs(tasks, totals), losses)


def _tails(steps: Steps, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """The normal tail probability beyond each end of each step, and which tail that is.

    A step above the mean uses the upper tail, and any other the lower, to keep precision.
    """
    side = jnp.where(steps.lower > mean, 1.0, -1.0)
    first, second = (erfc(side * (end - mean) / (sd * 2**0.5)) / 2 for end in steps[:2])
    return side, first, second


def _weights(steps: Steps, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Each step's probability times its likelihood, rescaled, and the log of the scale."""
    side, first, second = _tails(steps, mean, sd)
    real = steps.upper > steps.lower
    values = jnp.where(real, steps.log_likelihood, -jnp.inf)
    best = jax.lax.stop_gradient(values.max(0))
    return jnp.maximum(side * (first - second), 0) * jnp.exp(values - best), best


def marginal_log_likelihood(
    steps: Steps, mean: Float[Array, ""], sd: Float[Array, ""]
) -> Float[Array, " subject"]:
    """Each subject's log likelihood if its log threshold is N(mean, sd²)."""
    weights, scale = _weights(steps, mean, sd)
    return jnp.log(weights.sum(0)) + scale


def draw_thresholds(
    key: PRNGKeyArray, steps: Steps, mean: Float[Array, ""], sd: Float[Array, ""]
) -> tuple[Float[Array, " subject"], Bool[Array, "level subject"]]:
    """Draw each log threshold exactly, and return it with the screens that it implies.

    A step is drawn first, and then a point within that step.
    """
    key_step, key_place = jax.random.split(key)
    step = categorical(key_step, jnp.log(_weights(steps, mean, sd)[0]).T)[None]
    side, first, second, lower, upper = (
        jnp.take_along_axis(values, step, 0)[0] for values in (*_tails(steps, mean, sd), *steps[:2])
    )
    tail = first + open_uniform(key_place, side.shape, side.dtype) * (second - first)
    return jnp.clip(mean - side * sd * ndtri(tail), lower, upper), steps.log_losses <= lower
