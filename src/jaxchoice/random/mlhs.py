"""Modified Latin hypercube sampling (Hess, Train and Polak 2006)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def mlhs(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Make points in the unit cube by modified Latin hypercube sampling.

    Each coordinate is an evenly spaced grid, which is shifted at random and shuffled independently
    of the other coordinates (Hess, Train and Polak 2006).

    Args:
        key: A JAX random key. Another key gives an independent set of points.
        count: The number of points. It must be static under `jit`.
        dim: The number of dimensions. It must be static under `jit`.

    Returns:
        An array of shape (count, dim), whose entries are uniform between zero and one.

    Examples:
        ```python
        import jax
        from jaxchoice.random import mlhs

        points = mlhs(jax.random.key(0), count=16, dim=2)
        ```
    """
    key_order, key_shift = jax.random.split(key)
    grid = jnp.broadcast_to(jnp.arange(count)[:, None], (count, dim))
    order = jax.random.permutation(key_order, grid, independent=True)
    return (order + jax.random.uniform(key_shift, (dim,))) / count
