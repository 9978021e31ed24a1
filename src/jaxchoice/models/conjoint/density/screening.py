"""Likelihoods of the logit within what passes a subject's screens.

Arrays have their tasks on the last axes, so that loops over them are vectorised.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.reductions import fold, masked_sums

# Rounding swamps a smaller loss. The larger stands for an infinite one, but has a gradient.
LOSS_RANGE = 1e-14, 1e300


class Group(NamedTuple):
    """Tasks of a similar size, in blocks that each have one owner.

    Regressors are differences from the chosen alternative's, whose odds are then one. A slot that
    is padding offers one alternative, which has no levels.
    """

    x: Float[Array, "block term cell"]
    available: Bool[Array, "alt slot block"]
    lacks: Bool[Array, "alt level slot block"]
    owner: Int[Array, " block"]


class Tasks(NamedTuple):
    """All subjects' tasks. See `grouping.make_tasks`."""

    groups: tuple[Group, ...]
    chosen: Bool[Array, "level subject"]  # the levels that a subject has shown to be acceptable
    seen: Bool[Array, "level subject"]
    counts: Float[Array, " subject"]


Odds = list[Float[Array, "_alt _slot _block"]]


@jax.custom_jvp
def _log_product(values: Array) -> Array:
    """Over the slots. A block is short, so one log serves for all of it."""
    return jnp.log(fold(jnp.multiply, values, values.ndim - 2))


@_log_product.defjvp
def _log_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = jnp.where(primals[0] > 0, 1 / primals[0], 0)
    return _log_product(*primals), (tangents[0] * inverse).sum(-2)


def sum_of_logs(tasks: Tasks, values: list[Array]) -> Float[Array, "*kind subject"]:
    """Over each subject's tasks, given each group's values with the last axes (slot, block)."""
    total = jnp.zeros((*values[0].shape[:-2], tasks.counts.size), values[0].dtype)
    for group, own in zip(tasks.groups, values, strict=True):
        total = total.at[..., group.owner].add(_log_product(own), indices_are_sorted=True)
    return total


def relative_odds(tasks: Tasks, coefficients: Float[Array, "subject term"]) -> Odds:
    """exp(utility less the chosen alternative's), or zero where unavailable."""
    found = []
    for group in tasks.groups:
        utility = jnp.einsum("bk,bkc->bc", coefficients[group.owner], group.x)
        found.append(
            jnp.where(group.available, jnp.exp(utility.T.reshape(group.available.shape)), 0)
        )
    return found


def within_screens(tasks: Tasks, screens: Bool[Array, "level subject"]) -> Tasks:
    """The tasks with only what passes available. Screens on chosen levels are ignored."""

    def narrowed(group: Group) -> Group:
        own = (screens & ~tasks.chosen)[:, None, group.owner]
        fails = fold(jnp.logical_or, ~group.lacks & own, 1)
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
    """The log of the utility that screening each level would cost on an average task.

    This is equation 10. A level that fills a task, or that the subject never saw, costs too much.
    """
    spared = [
        masked_sums(group.lacks, own / own.sum(0))
        for group, own in zip(tasks.groups, odds, strict=True)
    ]
    losses = jnp.where(tasks.seen, -sum_of_logs(tasks, spared) / tasks.counts, jnp.inf)
    return jnp.log(jnp.clip(losses, *LOSS_RANGE))
