"""Leaving out empty clusters during a move that does not use them.

A truncation level can be several times the number of units (outcomes or levels), but there are
never more occupied clusters than units.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxchoice.models.clustered.density import Coefficients

Compact = tuple[Coefficients, Callable[[Coefficients], Coefficients]]


def compact_outcomes(now: Coefficients) -> Compact:
    """The occupied clusters of outcomes moved to the front, and how to put them back."""
    used, labels = now.used[0], now.outcome_labels
    if used.size <= labels.size:
        return now, lambda moved: moved
    rows = jnp.argsort(~used)[: labels.size]

    def restore(moved: Coefficients) -> Coefficients:
        return moved._replace(
            slopes=now.slopes.at[rows].set(moved.slopes),
            effects=now.effects.at[rows].set(moved.effects),
            outcome_labels=labels,
        )

    ranks = jnp.cumsum(used)[labels] - 1
    fields = now.constants, now.slopes[rows], now.effects[rows], ranks, now.level_labels
    return Coefficients(*fields), restore


def compact_levels(now: Coefficients) -> Compact:
    """The same for the clusters of levels."""
    used, labels = now.used[1], now.level_labels
    if used.size <= labels.size:
        return now, lambda moved: moved
    columns = jnp.argsort(~used)[: labels.size]

    def restore(moved: Coefficients) -> Coefficients:
        effects = now.effects.at[:, columns].set(moved.effects)
        return moved._replace(effects=effects, level_labels=labels)

    ranks = jnp.cumsum(used)[labels] - 1
    return now._replace(effects=now.effects[:, columns], level_labels=ranks), restore
