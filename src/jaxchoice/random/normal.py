"""Uniforms to draw in bulk, and normals made from them. Every random call costs compile time."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray


def open_uniform(
    key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Uniforms strictly between zero and one, so that their logs and quantiles are finite."""
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def normal_quantile(uniform: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Standard normals from open uniforms."""
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)
