"""Summing, looking up and replacing the rows of a table, with no scatter on a GPU.

A GPU can make a scatter repeatable only by sorting its elements or by taking them one at a time.
Comparing every label with every row takes more arithmetic, but a single kernel. On a CPU these are
the plain indexing operations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Num, Shaped

from jaxchoice._xla.fused import MOST_FUSED
from jaxchoice._xla.platforms import on_gpu

# With more rows than this, sorting the labels costs less than comparing each with every row.
MOST_COMPARED = 256


def _members(labels: Int[Array, " unit"], rows: int) -> Bool[Array, "row unit"]:
    return jnp.arange(rows)[:, None] == labels


def _along_rows(mask: Array, values: Array) -> Array:
    """The mask, with an axis of length one for each of the values' axes after the first."""
    return mask.reshape(*mask.shape, *[1] * (values.ndim - 1))


def _totals_in_order(values: Array, labels: Int[Array, " unit"], rows: int) -> Array:
    """Sort the units by label, and take running sums that start afresh at each new label."""
    order = jnp.argsort(labels)
    labels = labels[order]

    def add(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        same = _along_rows(earlier[0] == later[0], values)
        return later[0], jnp.where(same, earlier[1], 0) + later[1]

    _, sums = jax.lax.associative_scan(add, (labels, values[order]))
    last = jnp.searchsorted(labels, jnp.arange(rows), "right", method="scan_unrolled") - 1
    return jnp.where(_along_rows(labels[last] == jnp.arange(rows), values), sums[last], 0)


def totals(
    values: Num[Array, "unit *rest"], labels: Int[Array, " unit"], rows: int
) -> Num[Array, "row *rest"]:
    """The sum of the values that have each label.

    On a GPU, a value that is not finite may spoil the other labels' sums in its column too.
    """
    if not on_gpu():
        return jax.ops.segment_sum(values, labels, rows)
    if rows > MOST_COMPARED and rows * values.size > MOST_FUSED:
        return _totals_in_order(values, labels, rows)
    members = _members(labels, rows)
    if rows * values.size <= MOST_FUSED or values.ndim == 1:
        return jnp.where(_along_rows(members, values), values, 0).sum(1)
    return jnp.tensordot(members.astype(values.dtype), values, 1)


@jax.custom_jvp
def _gathered(table: Array, labels: Array) -> Array:
    return table[labels]


@_gathered.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (table, labels), tangent = primals, tangents[0]
    members = _members(labels, len(table))
    if labels.size * table.size <= MOST_FUSED:
        change = jnp.where(_along_rows(members, table), tangent[:, None], 0).sum(0)
    else:
        change = jnp.tensordot(members.T.astype(table.dtype), tangent, 1)
    return _gathered(table, labels), change


def rows_of(
    table: Shaped[Array, "row *rest"], labels: Int[Array, " unit"]
) -> Shaped[Array, "unit *rest"]:
    """`table[labels]`, for use under `jax.grad`, where the gradient would be a scatter."""
    return _gathered(table, labels) if on_gpu() else table[labels]


def rows_of_long(
    table: Shaped[Array, "row *rest"], labels: Int[Array, " unit"]
) -> Shaped[Array, "unit *rest"]:
    """`rows_of` for a table as long as the subjects. On a GPU it has no forward derivative."""
    if not on_gpu():
        return table[labels]
    rows = len(table)
    look_up = jax.custom_vjp(lambda table, labels: table[labels])
    look_up.defvjp(
        lambda table, labels: (table[labels], labels),
        lambda labels, cotangent: (totals(cotangent, labels, rows), None),
    )
    return look_up(table, labels)


def columns_of(
    table: Shaped[Array, "row column"], labels: Int[Array, " unit"]
) -> Shaped[Array, "row unit"]:
    """`table[:, labels]`, in the manner of `rows_of`."""
    return _gathered(table.T, labels).T if on_gpu() else table[:, labels]


def with_rows(
    table: Shaped[Array, "row *rest"], labels: Int[Array, " unit"], values: Shaped[Array, "..."]
) -> Shaped[Array, "row *rest"]:
    """`table.at[labels].set(values)`. A repeated label takes any one of its values."""
    if not on_gpu():
        return table.at[labels].set(values)
    values = jnp.broadcast_to(values, (labels.size, *table.shape[1:])).astype(table.dtype)
    members = _members(labels, len(table))
    if labels.size > 2:
        source = jnp.where(members, jnp.arange(labels.size), -1).max(1)
        return jnp.where(_along_rows(source >= 0, table), values[source], table)
    for is_row, value in zip(members.T, values, strict=True):
        table = jnp.where(_along_rows(is_row, table), value, table)
    return table
