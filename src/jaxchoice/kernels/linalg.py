"""Factorising stacks of matrices safely.

On CPU, jaxlib splits a stack among the threads of the pool that is running the call, and waits for
them. Once every thread is such a waiter, as happens with several chains, the process hangs. So
here large matrices go to LAPACK one at a time, and small ones not at all, whether their stack is
explicit or comes from `vmap`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

# Up to this size, the cost of calling LAPACK outweighs its arithmetic. In a long stack, which
# vectorises well, that holds up to twice the size.
MOST_ELIMINATED, LONG_STACK = 16, 64


def _factorise(matrices: Array) -> Array:
    root = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
    return jax.lax.linalg.triangular_solve(root, identity, lower=True, transpose_a=True).mT


def _eliminate(stack: Array) -> Array:
    """Row operations that triangulate A turn the identity into the inverse of L.

    One array holds both: A's columns that are left, and the identity's that are done. The stack
    is its last axis, so every operation is vectorised.
    """
    dim = stack.shape[-1]
    index = jnp.arange(dim)[:, None]

    def pivot_row(rows: Array, k: Array | int) -> Array:
        return jnp.where(index == k, 1, rows[k]) / jnp.sqrt(rows[k, k])

    # The pivot's row is carried, since XLA would otherwise work it out again for every element.
    def clear(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, row = carry
        rows = jnp.where(index == k, 0, rows) - row[:, None] * row
        return (rows, pivot_row(rows, jnp.minimum(k + 1, dim - 1))), jnp.where(index <= k, row, 0)

    root = jax.lax.scan(clear, (stack.T, pivot_row(stack.T, 0)), jnp.arange(dim))[1]
    return jnp.moveaxis(root, 2, 0)


@custom_vmap
def _one_at_a_time(matrices: Array) -> Array:
    if matrices.size == matrices.shape[-1] ** 2:
        return _factorise(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    if flat.shape[-1] <= MOST_ELIMINATED * (1 + (len(flat) >= LONG_STACK)):
        return _eliminate(flat).reshape(matrices.shape)
    each = jax.lax.platform_dependent(
        flat, cpu=lambda flat: jax.lax.map(_factorise, flat), default=_factorise
    )
    return each.reshape(matrices.shape)


@_one_at_a_time.def_vmap
def _stacked(size: int, batched: Any, matrices: Array) -> tuple[Array, bool]:
    return _one_at_a_time(matrices), batched[0]


@jax.custom_jvp
def inverse_root(matrices: Float[Array, "*stack dim dim"]) -> Float[Array, "*stack dim dim"]:
    """The inverse of each lower Cholesky factor, so that `root.mT @ root` inverts the matrix."""
    return _one_at_a_time(matrices)


@inverse_root.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    inner = root @ (tangents[0] + tangents[0].mT) @ root.mT / 2
    return root, -(jnp.tril(inner) * (1 - jnp.eye(root.shape[-1], dtype=root.dtype) / 2)) @ root
