"""Leaving out empty clusters during a move that does not use them.

A truncation level can be several times the number of units (outcomes or levels), but there are
never more occupied clusters than units.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxchoice._xla import by_label
from jaxchoice._xla.fused import running_sums
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.models.clustered.density import Coefficients

Compact = tuple[Coefficients, Callable[[Coefficients], Coefficients]]


def compact_outcomes(current: Coefficients, most: int | None = None) -> Compact:
    """The occupied clusters of outcomes moved to the front, and how to put them back.

    If no more than `most` clusters are occupied, pass that number to keep fewer rows.
    """
    used, labels = current.used[0], current.outcome_labels
    most = most or labels.size
    if used.size <= most:
        return current, lambda moved: moved
    rows = jnp.argsort(~used)[:most]

    def restore(moved: Coefficients) -> Coefficients:
        return moved._replace(
            slopes=by_label.with_rows(current.slopes, rows, moved.slopes),
            effects=by_label.with_rows(current.effects, rows, moved.effects),
            outcome_labels=labels,
        )

    ranks = running_sums(used)[labels] - 1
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
        if on_gpu():
            effects = by_label.with_rows(current.effects.T, columns, moved.effects.T).T
        else:
            effects = current.effects.at[:, columns].set(moved.effects)
        return moved._replace(effects=effects, level_labels=labels)

    ranks = running_sums(used)[labels] - 1
    return current._replace(effects=current.effects[:, columns], level_labels=ranks), restore
