"""Likelihoods of the logit among the alternatives that pass a subject's screens.

Arrays have their tasks on the last axes, so that loops over them are vectorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import optimization_barrier as unfused
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxchoice._xla.reductions import fold, masked_sums
from jaxchoice.models.conjoint.density import segments
from jaxchoice.models.conjoint.density.segments import Tables

# Losses are clipped to this range. Below it, rounding error swamps them. Its upper end stands for
# an infinite loss, but keeps the gradient finite.
LOSS_RANGE = 1e-14, 1e300


class Group(NamedTuple):
    """Tasks of a similar size, in blocks. A block has one subject's tasks, one in each slot.

    Regressors are differences from the chosen alternative's, whose odds are then one. A slot that
    is padding offers one alternative, which has no levels.
    """

    x: Float[Array, "term alt slot block"]
    available: Bool[Array, "alt slot block"]
    lacks: Bool[Array, "alt level slot block"]
    owner: Int[Array, " block"]
    by_subject: Tables | None = None  # which only a GPU needs

    def of_owner(self, values: Shaped[Array, "*kind subject"]) -> Shaped[Array, "*kind block"]:
        """For each block, its subject's values."""
        if self.by_subject is None:
            return values[..., self.owner]
        return segments.of_owner(self.by_subject, self.owner, values)


class Tasks(NamedTuple):
    """All subjects' tasks. See `grouping.make_tasks`."""

    groups: tuple[Group, ...]
    chosen: Bool[Array, "level subject"]  # the levels that a subject has shown to be acceptable
    seen: Bool[Array, "level subject"]
    counts: Float[Array, " subject"]  # each subject's number of tasks

    @property
    def for_gpu(self) -> bool:
        """Whether they were arranged for a GPU, which then decides the form of every move."""
        return self.groups[0].by_subject is not None


Odds = list[Float[Array, "_alt _slot _block"]]


@jax.custom_jvp
def _log_product(values: Array) -> Array:
    """The sum of logs over a block's slots. A block is short, so one log of a product serves."""
    return jnp.log(fold(jnp.multiply, values, values.ndim - 2))


@_log_product.defjvp
def _log_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = jnp.where(primals[0] > 0, 1 / primals[0], 0)
    return _log_product(*primals), (tangents[0] * inverse).sum(-2)


def sum_of_logs(tasks: Tasks, values: list[Array]) -> Float[Array, "*kind subject"]:
    """Sum the logs of some values over each subject's tasks.

    `values` has an array for each group, whose last axes are (slot, block).
    """
    total = jnp.zeros((*values[0].shape[:-2], tasks.counts.size), values[0].dtype)
    for group, group_values in zip(tasks.groups, values, strict=True):
        logs = _log_product(group_values)
        if group.by_subject is None:
            total = total.at[..., group.owner].add(logs, indices_are_sorted=True)
        else:
            total += segments.sum_by_owner(group.by_subject, group.owner, logs)
    return total


def relative_odds(tasks: Tasks, coefficients: Float[Array, "subject term"]) -> Odds:
    """Each alternative's odds against the chosen one, or zero where it is unavailable."""
    odds = []
    for group in tasks.groups:
        if group.by_subject is None:
            of_blocks = unfused(unfused(coefficients[group.owner]).T)
            utility = fold(jnp.add, of_blocks[:, None, None] * group.x)
            odds.append(unfused(jnp.where(group.available, jnp.exp(utility), 0)))
        else:
            utility = (group.of_owner(coefficients.T)[:, None, None] * group.x).sum(0)
            odds.append(jnp.where(group.available, jnp.exp(utility), 0))
    return odds


def within_screens(tasks: Tasks, screens: Bool[Array, "level subject"]) -> Tasks:
    """The tasks with only what passes available. Screens on chosen levels are ignored."""

    def narrowed(group: Group) -> Group:
        block_screens = (screens & ~tasks.chosen)[:, None, group.owner]
        fails = fold(jnp.logical_or, ~group.lacks & block_screens, 1)
        return group._replace(available=group.available & ~fails)

    return tasks._replace(groups=tuple(map(narrowed, tasks.groups)))


def log_likelihood(
    tasks: Tasks,
    coefficients: Float[Array, "subject term"],
    screens: Bool[Array, "level subject"] | None = None,
) -> Float[Array, " subject"]:
    """Each subject's log likelihood given the levels that it finds unacceptable."""
    if screens is not None:
        value = log_likelihood(within_screens(tasks, screens), coefficients)
        return jnp.where((screens & tasks.chosen).any(0), -jnp.inf, value)
    return -sum_of_logs(tasks, [odds.sum(0) for odds in relative_odds(tasks, coefficients)])


def log_losses(tasks: Tasks, odds: Odds) -> Float[Array, "level subject"]:
    """The log of the expected utility that screening each level would cost on an average task.

    This is equation 10 of Gilbride and Allenby (2006). A level that every alternative of some task
    has, or that the subject never saw, gets the largest loss, so it is never screened.
    """
    probability_without = [
        masked_sums(group.lacks, group_odds / group_odds.sum(0))
        for group, group_odds in zip(tasks.groups, odds, strict=True)
    ]
    losses = jnp.where(tasks.seen, -sum_of_logs(tasks, probability_without) / tasks.counts, jnp.inf)
    return jnp.log(jnp.clip(losses, *LOSS_RANGE))
