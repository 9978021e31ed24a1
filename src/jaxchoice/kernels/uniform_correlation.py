"""Correlation matrices with a jointly uniform prior, which is LKJ(1), or with uniform margins.

A jointly uniform matrix is a Wishart(dim + 1, I) matrix scaled to a unit diagonal. So its Cholesky
factor is Bartlett's triangle of independent normals and chis, with each row scaled to unit length.
In many dimensions this prior all but rules out a common factor that correlates them all.

Scaling the inverse of that Wishart matrix instead makes each correlation uniform on its own, in any
dimension (Barnard, McCulloch and Meng 2000).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import hmc
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.random import normal_quantile, open_uniform


def diagonal_df(dim: int) -> Int[np.ndarray, " dim"]:
    """The degrees of freedom of the chi variates on the diagonal of Bartlett's triangle."""
    return dim + 1 - np.arange(dim)


def unit_rows(triangles: Float[Array, "*stack dim dim"]) -> Float[Array, "*stack dim dim"]:
    """Scale each row to unit length, which gives the Cholesky factors of correlation matrices."""
    return triangles / jnp.linalg.norm(triangles, axis=-1, keepdims=True)


def draw_triangle(key: PRNGKeyArray, dim: int, dtype: DTypeLike) -> Float[Array, "dim dim"]:
    """Draw Bartlett's triangle. Its rows' lengths are independent of its `unit_rows`."""
    normals = normal_quantile(open_uniform(key, (dim, dim + 1), dtype))
    chis = jnp.linalg.norm(jnp.triu(normals), axis=1)
    return jnp.tril(normals[:, :dim], -1) + jnp.diag(chis)


def _draw_root(key: PRNGKeyArray, dim: int, dtype: DTypeLike, uniform_margins: bool) -> Array:
    """The lower Cholesky factor of a matrix from the prior."""
    triangle = draw_triangle(key, dim, dtype)
    if uniform_margins:
        # The inverse's factor is upper triangular. The prior treats all dimensions alike, so
        # reversing their order gives a lower one.
        triangle = inverse_root(triangle @ triangle.T).T[::-1, ::-1]
    return unit_rows(triangle)


def margins_log_prior(inverse: Float[Array, "dim dim"]) -> Float[Array, ""]:
    """The log density of the prior with uniform margins, up to a constant.

    It takes the inverse of the correlation matrix's lower Cholesky factor.
    """
    precisions = (inverse**2).sum(0)
    return (len(inverse) + 1) * (2 * jnp.log(inverse.diagonal()) - jnp.log(precisions) / 2).sum()


def margins_gradient(inverse: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """The gradient of `margins_log_prior` in the correlation matrix itself."""
    precision = inverse.T @ inverse
    return (len(inverse) + 1) * (precision / precision.diagonal() @ precision / 2 - precision)


def step(
    key: PRNGKeyArray,
    root: Float[Array, "dim dim"],
    scatter: Float[Array, "dim dim"],
    count: Float[Array, ""],
    step_size: Float[Array, ""] | float = 0.2,
    steps: int = 6,
    uniform_margins: bool = False,
) -> tuple[Float[Array, "dim dim"], MoveInfo]:
    """Update a correlation matrix, given normal vectors with zero means and unit variances.

    The move makes one HMC transition, and then proposes an independent draw from the prior. That
    proposal does most of the mixing where the vectors are few, and is always accepted where there
    are none. The cost does not depend on the number of vectors.

    Args:
        key: A JAX random key.
        root: The lower Cholesky factor of the current correlation matrix.
        scatter: The sum of the vectors' outer products, of shape (dim, dim).
        count: The number of vectors, as a scalar array of floating-point type.
        step_size: The leapfrog step size.
        steps: The number of leapfrog steps.
        uniform_margins: Whether the prior makes each correlation uniform on its own (Barnard,
            McCulloch and Meng 2000). Otherwise the matrix as a whole is uniform, which is LKJ(1).
            It must be static under `jit`.

    Returns:
        The new Cholesky factor, and a `MoveInfo` with the HMC transition's acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import uniform_correlation

        key, scatter = jax.random.key(0), jnp.array([[20.0, 8.0], [8.0, 20.0]])
        cholesky, info = uniform_correlation.step(key, jnp.eye(2), scatter, count=jnp.array(20.0))
        ```
    """
    (key_prior, key_move, key_accept), dim = jax.random.split(key, 3), len(root)
    eye = jnp.eye(dim, dtype=root.dtype)
    # The preconditioner is Fisher's metric at the sample correlations, so that a nearly singular
    # matrix moves as freely as any other. A few vectors cannot tell which directions are narrow,
    # so their estimate is shrunk towards the identity.
    estimate = scatter + (0.01 + jnp.maximum(dim + 2 - count, 0)) * eye
    estimate /= jnp.sqrt(jnp.outer(estimate.diagonal(), estimate.diagonal()))
    whitener, squares = inverse_root(jnp.stack([estimate, estimate**2]))
    preconditioner, current = estimate @ whitener.T, root @ root.T
    # With few vectors, only short steps stay among the positive definite matrices.
    weight = count + dim + dim**4 / (count + 1) ** 2

    def change(shift: Array) -> Array:
        free = preconditioner @ shift.reshape(dim, dim) @ preconditioner.T
        free = (free + free.T) / jnp.sqrt(2 * weight)
        # The nearest change, in that metric, that leaves the diagonal alone.
        return (1 - eye) * (free - estimate * (squares @ free.diagonal() @ squares) @ estimate)

    def log_likelihood(inverse: Array) -> Array:
        return count * jnp.log(inverse.diagonal()).sum() - (inverse @ scatter * inverse).sum() / 2

    def log_density(shift: Array) -> Array:
        inverse = inverse_root(current + change(shift))
        log_prior = margins_log_prior(inverse) if uniform_margins else 0
        return (log_likelihood(inverse) + log_prior)[None]

    def gradient_at(shift: Array) -> Array:
        moved, pull_back = jax.vjp(change, shift)
        inverse = inverse_root(current + moved)
        gradient = inverse.T @ (inverse @ scatter @ inverse.T - count * eye) @ inverse / 2
        return pull_back(gradient + margins_gradient(inverse) if uniform_margins else gradient)[0]

    size = jnp.full(1, step_size, root.dtype)
    no_shift = jnp.zeros((1, dim**2), root.dtype)
    shift, info = hmc.gradient_step(key_move, no_shift, log_density, gradient_at, size, steps)
    prior_draw = _draw_root(key_prior, dim, root.dtype, uniform_margins)
    matrices = jnp.stack([current + change(shift), prior_draw @ prior_draw.T])
    inverses = inverse_root(matrices)
    moved = jnp.where(shift.any(), unit_rows(jnp.tril(matrices[0] @ inverses[0].T)), root)
    before, after = jax.vmap(log_likelihood)(inverses)
    replaced = (count == 0) | (jnp.log(open_uniform(key_accept, (), root.dtype)) < after - before)
    # In single precision, a rare draw from the prior is too near to singular to factorise.
    replaced &= jnp.isfinite(after)
    return jnp.where(replaced, prior_draw, moved), MoveInfo(info.acceptance[0])


__getattr__ = _compat.released_names(__name__)
