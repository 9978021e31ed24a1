"""Categorical variates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray


def categorical(
    key: PRNGKeyArray, log_weights: Float[Array, "*batch option"]
) -> Int[Array, "*batch"]:
    """Draw an index along the last axis, in proportion to `exp(log_weights)`.

    Inverting the distribution function takes one uniform a row, where
    `jax.random.categorical` takes a uniform and two logs an option.
    """
    uniform = jax.random.uniform(key, log_weights.shape[:-1], log_weights.dtype)
    return pick_index(log_weights, uniform)


def pick_index(
    log_weights: Float[Array, "*batch option"], uniform: Float[Array, "*batch"]
) -> Int[Array, "*batch"]:
    """The index that `categorical` gives for each uniform."""
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    totals = jnp.cumsum(weights, axis=-1)
    level = uniform[..., None] * totals[..., -1:]
    # A parallel cumulative sum may round unevenly, so rule out zero weights by name.
    return jnp.argmax((totals > level) & (weights > 0), axis=-1)
