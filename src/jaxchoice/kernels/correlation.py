"""Correlation matrices in free coordinates: the inverse tanh of their partial correlations.

Coordinates run along the rows of the lower triangle: (1, 0), (2, 0), (2, 1), ...
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


def _log_sech(free: Array) -> Array:
    return jnp.log(2.0) - jnp.logaddexp(free, -free)


def correlation_root(free: Float[Array, " pair"], dim: int) -> Float[Array, "dim dim"]:
    """The lower Cholesky factor of the correlation matrix at these coordinates."""
    square = jnp.zeros((dim, dim), free.dtype).at[np.tril_indices(dim, -1)].set(free)
    # Each entry takes its share of the length that the row's earlier entries have left.
    left = jnp.exp(_log_sech(square) @ np.triu(np.ones((dim, dim)), 1))
    return (jnp.tanh(square) + jnp.eye(dim)) * left


def correlation_coordinates(root: Float[Array, "dim dim"]) -> Float[Array, " pair"]:
    """The inverse of `correlation_root`. The rows' lengths do not matter."""
    later = root**2 @ np.tril(np.ones(root.shape), -1)
    below = np.tril_indices(len(root), -1)
    return jnp.arcsinh(root[below] / jnp.sqrt(later[below]))


def correlation_log_prior(
    free: Float[Array, " pair"], dim: int, df: Float[Array, ""] | float
) -> Float[Array, ""]:
    """The coordinates' log density, less a constant, for the correlations of an IW(df, I) matrix.

    With df = dim + 1 each correlation is uniform (Barnard, McCulloch and Meng 2000).
    """
    root = correlation_root(free, dim)
    precision = (solve_triangular(root, jnp.eye(dim, dtype=root.dtype), lower=True) ** 2).sum(0)
    # The Jacobian has the power dim - column, and the determinant the power -(df + dim + 1).
    powers = -(df + 1 + np.tril_indices(dim, -1)[1])
    return powers @ _log_sech(free) - df / 2 * jnp.log(precision).sum()


def uniform_log_prior(free: Float[Array, " pair"], dim: int) -> Float[Array, ""]:
    """The coordinates' log density, less a constant, if the matrix as a whole is uniform."""
    return _log_sech(free) @ (dim - np.tril_indices(dim, -1)[1])
