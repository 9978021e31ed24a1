"""Modified Latin hypercube sampling (Hess, Train and Polak 2006)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def mlhs(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Uniform points. Each coordinate is an even grid, shifted and shuffled on its own."""
    key_order, key_shift = jax.random.split(key)
    grid = jnp.broadcast_to(jnp.arange(count)[:, None], (count, dim))
    order = jax.random.permutation(key_order, grid, independent=True)
    return (order + jax.random.uniform(key_shift, (dim,))) / count
