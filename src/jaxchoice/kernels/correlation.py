"""Correlation matrices in unconstrained coordinates, and priors on those coordinates.

A coordinate is the inverse tanh of a partial correlation. The coordinates run along the rows of the
lower triangle: (1, 0), (2, 0), (2, 1), ...
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxchoice._xla.fused import lower_triangle, product


def _log_sech(free: Array) -> Array:
    return jnp.log(2.0) - jnp.logaddexp(free, -free)


def correlation_root(free: Float[Array, " pair"], dim: int) -> Float[Array, "dim dim"]:
    """Build the Cholesky factor of a correlation matrix from unconstrained coordinates.

    Args:
        free: The inverse tanh of each of the `dim * (dim - 1) / 2` partial correlations. They run
            along the rows of the lower triangle, in the order (1, 0), (2, 0), (2, 1), and so on.
        dim: The number of rows of the matrix. It must be static under `jit`.

    Returns:
        The lower Cholesky factor, of shape (dim, dim). Each of its rows has length one.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels.correlation import correlation_root

        cholesky = correlation_root(jnp.array([0.5, 0.0, -0.3]), dim=3)
        correlations = cholesky @ cholesky.T
        ```
    """
    square = lower_triangle(free, dim, -1)
    # Each entry takes its share of the length that the row's earlier entries have left.
    remaining_length = jnp.exp(
        product(_log_sech(square), jnp.asarray(np.triu(np.ones((dim, dim)), 1)))
    )
    return (jnp.tanh(square) + jnp.eye(dim)) * remaining_length


def correlation_coordinates(root: Float[Array, "dim dim"]) -> Float[Array, " pair"]:
    """Find the unconstrained coordinates of a correlation matrix. It inverts `correlation_root`.

    Args:
        root: The lower Cholesky factor of the correlation matrix. The lengths of its rows do not
            matter, so the factor of a covariance matrix will do as well.

    Returns:
        The inverse tanh of each partial correlation, along the rows of the lower triangle.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels.correlation import correlation_coordinates

        free = correlation_coordinates(jnp.linalg.cholesky(jnp.array([[1.0, 0.5], [0.5, 1.0]])))
        ```
    """
    later_squares = product(root**2, jnp.asarray(np.tril(np.ones(root.shape), -1)))
    below = np.tril_indices(len(root), -1)
    return jnp.arcsinh(root[below] / jnp.sqrt(later_squares[below]))


def correlation_log_prior(
    free: Float[Array, " pair"], dim: int, df: Float[Array, ""] | float
) -> Float[Array, ""]:
    """Evaluate the prior under which the correlations are those of an inverse-Wishart matrix.

    Args:
        free: The `dim * (dim - 1) / 2` unconstrained coordinates, as in `correlation_root`.
        dim: The number of rows of the matrix. It must be static under `jit`.
        df: The degrees of freedom of the inverse Wishart, whose scale matrix is the identity. With
            `dim + 1`, each correlation is uniform (Barnard, McCulloch and Meng 2000).

    Returns:
        The log density of the coordinates, up to a constant. It includes the Jacobian of the map
            from the coordinates to the correlations.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels.correlation import correlation_log_prior

        correlation_log_prior(jnp.array([0.5, 0.0, -0.3]), dim=3, df=4.0)
        ```
    """
    return root_and_log_prior(free, dim, df)[1]


def root_and_log_prior(
    free: Float[Array, " pair"], dim: int, df: Float[Array, ""] | float
) -> tuple[Float[Array, "dim dim"], Float[Array, ""]]:
    """`correlation_root` and `correlation_log_prior`, whose gradients then share one pass."""
    cholesky = correlation_root(free, dim)
    precision = (
        solve_triangular(cholesky, jnp.eye(dim, dtype=cholesky.dtype), lower=True) ** 2
    ).sum(0)
    # The Jacobian has the power dim - column, and the determinant the power -(df + dim + 1).
    powers = -(df + 1 + np.tril_indices(dim, -1)[1])
    return cholesky, powers @ _log_sech(free) - df / 2 * jnp.log(precision).sum()


def uniform_log_prior(free: Float[Array, " pair"], dim: int) -> Float[Array, ""]:
    """The coordinates' log density, up to a constant, if the matrix as a whole is uniform."""
    return _log_sech(free) @ (dim - np.tril_indices(dim, -1)[1])
