"""Selecting between two pytrees, and converting a pytree to single precision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def where_all(flag: Bool[Array, "..."], new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), new, old)


def where_units(mask: Bool[Array, " unit"], new: PyTree, old: PyTree) -> PyTree:
    """Take `new` for the units in `mask` and `old` for the rest."""
    return jax.tree.map(
        lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )


def single(tree: PyTree) -> PyTree:
    """The tree with its floats in single precision, which is accurate enough for a proposal."""
    return jax.tree.map(lambda x: x.astype(jnp.float32) if x.dtype.kind == "f" else x, tree)
