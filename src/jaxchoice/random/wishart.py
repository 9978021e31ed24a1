"""Inverse-Wishart variates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.gamma import log_gamma


def inverse_wishart_cholesky(
    key: PRNGKeyArray, df: Float[Array, ""] | float, scale: Float[Array, "dim dim"]
) -> Float[Array, "dim dim"]:
    """Draw the lower Cholesky factor of an inverse-Wishart matrix.

    Args:
        key: A JAX random key.
        df: The degrees of freedom, which must exceed `dim - 1`.
        scale: The positive definite scale matrix, of shape (dim, dim).

    Returns:
        A lower triangular matrix L, such that `L @ L.T` is inverse Wishart. The mean of that
            distribution is `scale / (df - dim - 1)`, if `df` exceeds `dim + 1`.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import inverse_wishart_cholesky

        cholesky = inverse_wishart_cholesky(jax.random.key(0), 5.0, jnp.eye(2))
        covariance = cholesky @ cholesky.T
        ```
    """
    dim = scale.shape[0]
    key_diagonal, key_below = jax.random.split(key)
    # Bartlett's decomposition in reverse order: with this lower triangle B, B'B is Wishart(df, I),
    # so the inverse of B is already the factor we want.
    gamma_shapes = (df - dim + 1 + jnp.arange(dim, dtype=scale.dtype)) / 2
    diagonal = jnp.sqrt(2 * jnp.exp(log_gamma(key_diagonal, gamma_shapes)))
    below = jnp.tril(jax.random.normal(key_below, (dim, dim), scale.dtype), -1)
    return jax.lax.linalg.triangular_solve(
        below + jnp.diag(diagonal), jnp.linalg.cholesky(scale), left_side=False, lower=True
    )
