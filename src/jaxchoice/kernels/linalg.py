"""Factorising stacks of matrices safely.

On CPU, jaxlib splits a stack among the threads of the pool that is running the call, and waits for
them. Once every thread is such a waiter, as happens with several chains, the process hangs. So
here a stack goes to LAPACK one matrix at a time, whether it is explicit or comes from `vmap`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float


def _factorise(matrices: Array) -> Array:
    root = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
    return jax.lax.linalg.triangular_solve(root, identity, lower=True, transpose_a=True).mT


@custom_vmap
def _one_at_a_time(matrices: Array) -> Array:
    if matrices.size == matrices.shape[-1] ** 2:
        return _factorise(matrices)
    flat = matrices.reshape(-1, *matrices.shape[-2:])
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
