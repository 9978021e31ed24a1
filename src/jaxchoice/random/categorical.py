"""Categorical variates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla.fused import running_sums


def categorical(
    key: PRNGKeyArray, log_weights: Float[Array, "*batch option"]
) -> Int[Array, "*batch"]:
    """Draw an index along the last axis, with probabilities proportional to `exp(log_weights)`.

    It inverts the distribution function, which needs one uniform for each row.
    `jax.random.categorical` needs a uniform and two logs for each option.

    Args:
        key: A JAX random key.
        log_weights: The options' log weights, along the last axis. They need not be normalised. An
            option whose log weight is minus infinity is never drawn.

    Returns:
        The drawn indices, in the shape of `log_weights` without its last axis.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import categorical

        choices = categorical(jax.random.key(0), jnp.log(jnp.array([[0.2, 0.8], [0.5, 0.5]])))
        ```
    """
    uniform = jax.random.uniform(key, log_weights.shape[:-1], log_weights.dtype)
    return pick_index(log_weights, uniform)


def pick_index(
    log_weights: Float[Array, "*batch option"], uniform: Float[Array, "*batch"]
) -> Int[Array, "*batch"]:
    """The index that `categorical` gives for each uniform."""
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    cumulative = running_sums(weights)
    threshold = uniform[..., None] * cumulative[..., -1:]
    # A parallel cumulative sum may round unevenly, so zero weights are excluded explicitly.
    return jnp.argmax((cumulative > threshold) & (weights > 0), axis=-1)
