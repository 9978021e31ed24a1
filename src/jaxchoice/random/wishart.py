"""Inverse-Wishart variates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.gamma import log_gamma


def inverse_wishart_cholesky(
    key: PRNGKeyArray, df: Float[Array, ""] | float, scale: Float[Array, "dim dim"]
) -> Float[Array, "dim dim"]:
    """Draw the lower Cholesky factor of an inverse-Wishart matrix.

    The matrix has mean `scale / (df - dim - 1)`.
    """
    dim = scale.shape[0]
    key_diagonal, key_below = jax.random.split(key)
    # Bartlett's decomposition in reverse order: with this lower triangle B, B'B is Wishart(df, I),
    # so the inverse of B is already the factor we want.
    halves = (df - dim + 1 + jnp.arange(dim, dtype=scale.dtype)) / 2
    diagonal = jnp.sqrt(2 * jnp.exp(log_gamma(key_diagonal, halves)))
    below = jnp.tril(jax.random.normal(key_below, (dim, dim), scale.dtype), -1)
    return jax.lax.linalg.triangular_solve(
        below + jnp.diag(diagonal), jnp.linalg.cholesky(scale), left_side=False, lower=True
    )
