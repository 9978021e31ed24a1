"""Uniform variates, and normal variates made from them.

Every call to `jax.random` adds to the compile time. So a kernel draws all its uniforms in one call,
and transforms those that it needs as normals.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray


def open_uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Draw uniforms strictly between zero and one, so that their logs and quantiles are finite.

    Args:
        key: A JAX random key.
        shape: The shape of the array to draw.
        dtype: Its floating-point type.

    Returns:
        Independent uniforms, of that shape and type.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import open_uniform

        exponentials = -jnp.log(open_uniform(jax.random.key(0), (2, 3), jnp.float32))
        ```
    """
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def normal_quantile(uniform: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Turn uniforms into standard normals, by the inverse of the normal distribution function.

    Args:
        uniform: Probabilities strictly between zero and one, such as those of `open_uniform`.

    Returns:
        The standard normal quantile of each element.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.random import normal_quantile

        normal_quantile(jnp.array([0.025, 0.5, 0.975]))  # about -1.96, 0 and 1.96
        ```
    """
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)
