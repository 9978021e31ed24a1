"""Leaving out empty clusters during a move that does not use them.

A truncation level can be several times the number of units (outcomes or levels), but there are
never more occupied clusters than units.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxchoice.models.clustered.density import Coefficients

Compact = tuple[Coefficients, Callable[[Coefficients], Coefficients]]


def compact_outcomes(current: Coefficients) -> Compact:
    """The occupied clusters of outcomes moved to the front, and how to put them back."""
    used, labels = current.used[0], current.outcome_labels
    if used.size <= labels.size:
        return current, lambda moved: moved
    rows = jnp.argsort(~used)[: labels.size]

    def restore(moved: Coefficients) -> Coefficients:
        return moved._replace(
            slopes=current.slopes.at[rows].set(moved.slopes),
            effects=current.effects.at[rows].set(moved.effects),
            outcome_labels=labels,
        )

    ranks = jnp.cumsum(used)[labels] - 1
    fields = (
        current.constants,
        current.slopes[rows],
        current.effects[rows],
        ranks,
        current.level_labels,
    )
    return Coefficients(*fields), restore


def compact_levels(current: Coefficients) -> Compact:
    """The same for the clusters of levels."""
    used, labels = current.used[1], current.level_labels
    if used.size <= labels.size:
        return current, lambda moved: moved
    columns = jnp.argsort(~used)[: labels.size]

    def restore(moved: Coefficients) -> Coefficients:
        effects = current.effects.at[:, columns].set(moved.effects)
        return moved._replace(effects=effects, level_labels=labels)

    ranks = jnp.cumsum(used)[labels] - 1
    return current._replace(effects=current.effects[:, columns], level_labels=ranks), restore
