"""The screening rules' log likelihoods with their gradients written out, in the form for a CPU.

They equal those that `screening` and `thresholds` give by automatic differentiation, which XLA
compiles into far slower loops. Every short sum is written out over arrays whose last axis is long,
and barriers keep XLA from fusing one such sum into the next.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as unfused
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.reductions import MOST_UNROLLED, fold
from jaxchoice.models.conjoint.density.screening import LOSS_RANGE, Tasks, relative_odds
from jaxchoice.models.conjoint.density.thresholds import FAR, Candidates
from jaxchoice.models.tastes.state import Score


def _by_subject(tasks: Tasks, values: list[Array]) -> Float[Array, "kind subject"]:
    """Sum each group's values, whose axes are (kind, block), over each subject's blocks."""
    total = jnp.zeros((tasks.counts.size, len(values[0])), values[0].dtype)
    for group, of_blocks in zip(tasks.groups, values, strict=True):
        total = total.at[group.owner].add(unfused(of_blocks).T, indices_are_sorted=True)
    return unfused(unfused(total).T)


def _sum_of_logs(tasks: Tasks, values: list[Array]) -> Float[Array, "kind subject"]:
    return _by_subject(tasks, [jnp.log(unfused(fold(jnp.multiply, v, 1))) for v in values])


def _in_coefficients(tasks: Tasks, in_utilities: list[Array]) -> Float[Array, "subject term"]:
    by_task = [
        unfused(_dot(group.x, unfused(slopes)[None], 1))
        for group, slopes in zip(tasks.groups, in_utilities, strict=True)
    ]
    return _by_subject(tasks, [fold(jnp.add, values, 1) for values in by_task]).T


def _dot(first: Array, second: Array, axis: int = 0) -> Array:
    """The sum of products over one axis. Each product is made apart, so that none is stored."""
    if first.shape[axis] > MOST_UNROLLED:
        return (first * second).sum(axis)
    pairs = zip(jnp.unstack(first, axis=axis), jnp.unstack(second, axis=axis), strict=True)
    return reduce(jnp.add, (a.astype(b.dtype) * b for a, b in pairs))


def of_logit(tasks: Tasks, coefficients: Float[Array, "subject term"]) -> Score:
    """The score of the logit among the available alternatives."""
    odds = relative_odds(tasks, coefficients)
    totals = unfused([fold(jnp.add, group_odds) for group_odds in odds])
    slopes = [o * unfused(-1 / total) for o, total in zip(odds, totals, strict=True)]
    value = -_sum_of_logs(tasks, [total[None] for total in totals])[0]
    return Score(value, _in_coefficients(tasks, slopes), jnp.zeros(0, value.dtype))


def _ranks(values: Float[Array, "edge subject"]) -> Int[Array, "edge subject"]:
    """Each value's rank among its subject's. Equal values are taken in order."""
    earlier = np.tri(len(values), k=-1, dtype=bool).T[..., None]
    others = values[:, None]
    is_before = (others < values) | ((others == values) & earlier)
    return unfused(fold(jnp.add, is_before.astype(jnp.int32)))


def _over_steps(
    edges: Float[Array, "step subject"],
    log_likelihoods: Float[Array, "step subject"],
    possible: Bool[Array, "step subject"],
) -> tuple[Float[Array, " subject"], Float[Array, "step subject"], Float[Array, "step subject"]]:
    """Average a step function over a standard normal, given each step's upper edge, in order.

    Returns the log of the average, and its gradients in the steps' log likelihoods and edges.
    """
    # The normal's distribution function is held as a whole part and a tail, to keep precision.
    tails, above = unfused(erfc(jnp.abs(edges) / 2**0.5) / 2), edges > 0
    parts = jnp.where(above, -tails, tails), above.astype(edges.dtype)
    of_tails, of_wholes = (jnp.diff(part, axis=0, prepend=0) for part in unfused(parts))
    log_likelihoods = unfused(jnp.where(possible, log_likelihoods, -jnp.inf))
    best = unfused(fold(jnp.maximum, log_likelihoods))
    heights = unfused(jnp.exp(log_likelihoods - best))
    weights = unfused(jnp.maximum(of_tails + of_wholes, 0) * heights)
    total = unfused(fold(jnp.add, weights))
    drops = unfused(-jnp.diff(heights, axis=0, append=0))
    in_edges = jnp.exp(-(edges**2) / 2) / (2 * np.pi) ** 0.5 * drops / total
    return unfused((jnp.log(total) + best, weights / total, in_edges))


def with_numeric_masks(tasks: Tasks, candidates: Candidates) -> tuple[list[Array], list[Array]]:
    """Each group's `lacks` and `has` as numbers. XLA does not vectorise a selection by them."""
    masks = [group.lacks for group in tasks.groups], list(candidates.has)
    return unfused(jax.tree.map(lambda mask: mask.astype(jnp.int8), masks))


def of_economic_rule(
    tasks: Tasks,
    candidates: Candidates,
    masks: tuple[list[Array], list[Array]],
    mean: Float[Array, ""],
    sd: Float[Array, ""],
    coefficients: Float[Array, "subject term"],
) -> Score:
    """The score with thresholds summed out, given the log threshold's mean and sd.

    `masks` come from `with_numeric_masks`.
    """
    groups, subject, dtype = tasks.groups, jnp.arange(len(coefficients)), coefficients.dtype
    odds = relative_odds(tasks, coefficients)
    probabilities = unfused([o * unfused(1 / fold(jnp.add, o)) for o in odds])
    # One over the probability of the alternatives that lack each level.
    gains = unfused([1 / _dot(m, p[:, None]) for m, p in zip(masks[0], probabilities, strict=True)])
    losses = _sum_of_logs(tasks, gains) / tasks.counts

    # The steps end at the candidates' losses, and last of all at the least loss of a chosen level.
    cheapest = jnp.where(tasks.chosen, losses, jnp.inf).argmin(0, keepdims=True)
    level = jnp.concatenate([candidates.level, cheapest])
    real = jnp.concatenate([candidates.real, tasks.chosen[cheapest, subject]])
    level, real, losses = unfused((level, real, losses[level, subject]))
    least, most = LOSS_RANGE[0], min(LOSS_RANGE[1], float(jnp.finfo(dtype).max))
    log_losses = unfused(jnp.where(real, jnp.log(jnp.clip(losses, least, most)), FAR))
    ranks = _ranks(log_losses)
    edges = jnp.zeros_like(log_losses).at[ranks, subject].add((log_losses - mean) / sd)

    # Step k screens the k cheapest candidates.
    step, passing = jnp.arange(len(ranks), dtype=dtype)[:, None], []
    for group, has in zip(groups, masks[1], strict=True):
        screening_steps = unfused((step[-1] - ranks[:-1].astype(dtype))[:, group.owner])
        failed_steps = (has[:, c].astype(dtype) * n for c, n in enumerate(screening_steps))
        passed_steps = unfused(len(ranks) - reduce(jnp.maximum, failed_steps))
        passing.append(jnp.clip(passed_steps[:, None] - step[..., None], 0, 1))
    of_choices = unfused([1 / _dot(m, o[:, None]) for m, o in zip(passing, odds, strict=True)])
    value, posterior, in_edges = _over_steps(
        edges, _sum_of_logs(tasks, of_choices), step <= ranks[-1]
    )

    varies = real & (losses > least) & (losses < most)
    in_losses = jnp.where(varies, in_edges[ranks, subject] / (sd * losses * tasks.counts), 0)
    in_losses = jnp.zeros(tasks.chosen.shape, dtype).at[level, subject].add(in_losses)
    slopes = []
    for k, group in enumerate(groups):
        of_levels, of_steps = unfused((in_losses[:, group.owner], posterior[:, group.owner]))
        by_level = jnp.minimum(gains[k], most) * of_levels[:, None]
        through_losses = unfused(fold(jnp.add, of_levels)) - unfused(
            _dot(masks[0][k], by_level[None], 1)
        )
        direct = unfused(_dot(passing[k], (of_choices[k] * of_steps[:, None])[None], 1))
        slopes.append(probabilities[k] * through_losses - odds[k] * direct)
    return Score(value, _in_coefficients(tasks, slopes), jnp.zeros(0, value.dtype))
