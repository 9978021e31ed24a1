"""Reductions over a short leading axis, one vectorised slice at a time.

On CPU, XLA is several times slower at reducing such an axis itself, or at transposing it away.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxchoice._xla.platforms import on_gpu

# Unrolling a longer axis than this costs more compile time than it saves in run time.
MOST_UNROLLED = 48


def fold(combine: Any, values: Array, axis: int = 0) -> Array:
    """Reduce an axis by a `jax.numpy` ufunc such as `jnp.add`, unrolled if the axis is short."""
    if values.shape[axis] > MOST_UNROLLED:
        return combine.reduce(values, axis)
    slices = (jax.lax.index_in_dim(values, k, axis, False) for k in range(values.shape[axis]))
    return reduce(combine, slices)


def unfused(arrays: PyTree) -> PyTree:
    """The same arrays, which a CPU works out in full before it uses them.

    XLA would otherwise fuse their computation into each use, and often vectorise neither.
    """
    return arrays if on_gpu() else jax.lax.optimization_barrier(arrays)


def stacked_products(
    matrices: Float[Array, "row column stack"],
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Two functions, which multiply a stack of vectors by these matrices and by their transposes.

    The stack is the last axis of the vectors too. XLA's own batched product would take the
    matrices one at a time, which is slow for small ones.
    """
    matrices = unfused(matrices)

    def summed(products: Array, axis: int) -> Array:
        written_out = products.size and not on_gpu()
        return unfused(fold(jnp.add, products, axis) if written_out else products.sum(axis))

    return (
        lambda vectors: summed(matrices * unfused(vectors), 1),
        lambda vectors: summed(matrices * unfused(vectors)[:, None], 0),
    )


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _masked_sums(axis: int, mask: Array, values: Array) -> Array:
    def add(k: Array, total: Array) -> Array:
        return total + jnp.where(jax.lax.dynamic_index_in_dim(mask, k, axis, False), values[k], 0)

    # Unlike a sum written out, a loop is never fused into a transpose or a lookup that follows.
    zeros = jnp.zeros((mask.shape[1 - axis], *values.shape[1:]), values.dtype)
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.fori_loop(0, len(values), add, zeros),
        default=lambda: jnp.where(mask, jnp.expand_dims(values, 1 - axis), 0).sum(axis),
    )


_masked_sums.defvjp(
    lambda axis, mask, values: (_masked_sums(axis, mask, values), mask),
    lambda axis, mask, cotangent: (None, _masked_sums(1 - axis, mask, cotangent)),
)


def masked_sums(
    mask: Bool[Array, "item kind *batch"], values: Float[Array, "item *batch"]
) -> Float[Array, "kind *batch"]:
    """For each kind, the sum of `values` over the items that `mask` marks as of that kind."""
    return _masked_sums(0, mask, values)
