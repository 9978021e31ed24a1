"""Sums of items by their owner, such as tasks by subject, in a form that suits a GPU.

A CPU adds each item into its owner's total in turn. On a GPU those additions would come in an order
that changes from run to run, and XLA can make them repeatable only by sorting the items every time.
So there each total looks up its own items, in tables that are made once on the host. The gradient
of a lookup is again a sum by owner, so the two operations here are given as each other's gradients.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Each column of a table numbers the items of one sum, from one, and is padded with zeros. A later
# table adds up an earlier one's sums. There are no tables if each owner has one item, in order.
Tables = tuple[Int[Array, "_item _sum"], ...]

# If padding would make a table more than this many times as large, long sums are split in pieces.
MOST_PADDING = 4
# XLA fuses a sum of up to the second of these lengths with the lookups that feed it.
SHORTEST_PIECE, LONGEST_PIECE = 8, 31


def tables_for(owner: Int[np.ndarray, " item"], owners: int) -> Tables:
    """The tables that sum items by their `owner`, in NumPy arrays."""
    tables: list = []
    while not np.array_equal(owner, np.arange(owners)):
        counts, order = np.bincount(owner, minlength=owners), np.argsort(owner, kind="stable")
        length = counts.max(initial=1)
        if length > LONGEST_PIECE or length * owners > MOST_PADDING * (owner.size + owners):
            length = np.clip(owner.size // owners, SHORTEST_PIECE, LONGEST_PIECE)
        pieces, owner = np.maximum(-(-counts // length), 1), owner[order]
        piece, turn = np.divmod(np.arange(owner.size) - np.searchsorted(owner, owner), length)
        tables.append(np.zeros((length, pieces.sum()), np.int32))
        tables[-1][turn, (pieces.cumsum() - pieces)[owner] + piece] = order + 1
        owner = np.repeat(np.arange(owners), pieces)
    return tuple(tables)


def looked_up(values: Float[Array, "*batch item"], numbers: Int[Array, "..."]) -> Array:
    """The items with these numbers, which count from one. Number zero gives a zero.

    A mask in place of that zero would be worked out in kernels of its own.
    """
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 0)])
    return padded.at[..., numbers].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added_up(tables: Tables, values: Float[Array, "*batch item"]) -> Float[Array, "*batch owner"]:
    """Each owner's total. Where a gradient is needed, use `sum_by_owner`."""
    for table in tables:
        values = looked_up(values, table).sum(-2)
    return values


@jax.custom_vjp
def sum_by_owner(
    tables: Tables, owner: Int[Array, " item"], values: Float[Array, "*batch item"]
) -> Float[Array, "*batch owner"]:
    """Each owner's total."""
    return added_up(tables, values)


@jax.custom_vjp
def of_owner(
    tables: Tables, owner: Int[Array, " item"], values: Float[Array, "*batch owner"]
) -> Float[Array, "*batch item"]:
    """For each item, its owner's value."""
    return jnp.take(values, owner, -1, mode="clip") if tables else values


sum_by_owner.defvjp(
    lambda tables, owner, values: (sum_by_owner(tables, owner, values), (tables, owner)),
    lambda indices, cotangent: (None, None, of_owner(*indices, cotangent)),
)
of_owner.defvjp(
    lambda tables, owner, values: (of_owner(tables, owner, values), (tables, owner)),
    lambda indices, cotangent: (None, None, sum_by_owner(*indices, cotangent)),
)
