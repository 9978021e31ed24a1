"""Updates of a normal hierarchy, in which each subject's coefficients are N(mean, L L').

L is the lower Cholesky factor of the covariance. The mean may depend on the subject's covariates.
The axis `random` runs over the random coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla.fused import product
from jaxchoice._xla.linalg import diagonals, inverse_root
from jaxchoice._xla.reductions import stacked_products
from jaxchoice.kernels import hmc
from jaxchoice.kernels.hmc import Point
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.random import inverse_wishart_cholesky


class CovariancePrior(NamedTuple):
    """An inverse-Wishart prior on a covariance matrix, with a diagonal scale matrix.

    Attributes:
        df: The degrees of freedom, as a scalar array.
        scale: The diagonal of the scale matrix, with one entry for each random coefficient.
    """

    df: Float[Array, ""]
    scale: Float[Array, " random"]


def cholesky_log_prior(
    cholesky: Float[Array, "random random"], prior: CovariancePrior
) -> Float[Array, ""]:
    """Evaluate an inverse-Wishart prior as a density of the covariance's Cholesky factor.

    Args:
        cholesky: The lower Cholesky factor of the covariance of the subjects' coefficients.
        prior: The inverse-Wishart prior on the covariance.

    Returns:
        The log density of the factor's lower triangle, up to a constant. It includes the Jacobian
            of the map from the factor to the covariance.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import hierarchy

        prior = hierarchy.CovariancePrior(df=jnp.array(5.0), scale=jnp.ones(2))
        hierarchy.cholesky_log_prior(jnp.eye(2), prior)
        ```
    """
    dim = cholesky.shape[0]
    whitened = solve_triangular(cholesky, jnp.diag(jnp.sqrt(prior.scale)), lower=True)
    jacobian_powers = dim - jnp.arange(dim)
    powers = jacobian_powers - (prior.df + dim + 1)
    return powers @ jnp.log(diagonals(cholesky)) - (whitened**2).sum() / 2


def precision_of(cholesky: Float[Array, "random random"]) -> Float[Array, "random random"]:
    """The inverse of the covariance L L', from its lower Cholesky factor L."""
    return cho_solve((cholesky, True), jnp.eye(cholesky.shape[0], dtype=cholesky.dtype))


def draw_cholesky(
    key: PRNGKeyArray, deviations: Float[Array, "subject random"], prior: CovariancePrior
) -> Float[Array, "random random"]:
    """Draw the covariance of the subjects' coefficients from its inverse-Wishart conditional.

    Args:
        key: A JAX random key.
        deviations: Each subject's coefficients minus their mean, of shape (subject, random).
        prior: The inverse-Wishart prior on the covariance.

    Returns:
        The lower Cholesky factor of the drawn covariance.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hierarchy

        prior = hierarchy.CovariancePrior(df=jnp.array(5.0), scale=jnp.ones(2))
        deviations = jnp.array([[0.5, -1.0], [-0.2, 0.4], [1.0, 0.3]])
        cholesky = hierarchy.draw_cholesky(jax.random.key(0), deviations, prior)
        ```
    """
    scatter = jnp.diag(prior.scale) + deviations.T @ deviations
    return inverse_wishart_cholesky(key, prior.df + deviations.shape[0], scatter)


def draw_mean(
    key: PRNGKeyArray,
    coefficients: Float[Array, "subject random"],
    cholesky: Float[Array, "random random"],
    prior_mean: Float[Array, " random"],
    prior_variance: Float[Array, " random"],
) -> Float[Array, " random"]:
    """Draw the population mean of the subjects' coefficients, under independent normal priors.

    Args:
        key: A JAX random key.
        coefficients: Each subject's coefficients, less any effects of covariates, of shape
            (subject, random).
        cholesky: The lower Cholesky factor of the covariance of the subjects' coefficients.
        prior_mean: The prior mean of each element of the population mean.
        prior_variance: The prior variance of each element. Zero fixes it at its prior mean.

    Returns:
        A draw of the population mean from its normal conditional, of shape (random,).

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hierarchy

        key, coefficients = jax.random.key(0), jnp.array([[0.5, -1.0], [1.5, -2.0]])
        mean = hierarchy.draw_mean(key, coefficients, jnp.eye(2), jnp.zeros(2), jnp.full(2, 9.0))
        ```
    """
    precision, sd = precision_of(cholesky), jnp.sqrt(prior_variance)
    information = len(coefficients) * precision * jnp.outer(sd, sd)
    factor = jnp.linalg.cholesky(information + jnp.diag(jnp.ones_like(sd)))
    linear = sd * (precision @ (coefficients - prior_mean).sum(0))
    noise = jax.random.normal(key, linear.shape, linear.dtype)
    return prior_mean + sd * cho_solve((factor, True), linear + factor @ noise)


def draw_covariate_effects(
    key: PRNGKeyArray,
    gaps: Float[Array, "subject random"],
    covariate_values: Float[Array, "subject covariate"],
    cholesky: Float[Array, "random random"],
    prior_variance: Float[Array, "covariate random"],
) -> Float[Array, "covariate random"]:
    """Draw the effects of the subjects' covariates on their coefficients.

    This is a multivariate regression of `gaps` on the covariates, with no intercept. The effects
    have independent normal priors with mean zero.

    Args:
        key: A JAX random key.
        gaps: Each subject's coefficients minus the population mean, of shape (subject, random).
        covariate_values: Each subject's covariates, of shape (subject, covariate).
        cholesky: The lower Cholesky factor of the covariance of the subjects' coefficients, given
            the covariates.
        prior_variance: The positive prior variance of each effect, of shape (covariate, random).

    Returns:
        A draw of the effects from their normal conditional, of shape (covariate, random).

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hierarchy

        key, income = jax.random.key(0), jnp.array([[-1.0], [1.0]])
        gaps = jnp.array([[-0.5, 0.2], [0.6, -0.1]])
        effects = hierarchy.draw_covariate_effects(key, gaps, income, jnp.eye(2), jnp.ones((1, 2)))
        ```
    """
    precision = precision_of(cholesky)
    inverse_factor = inverse_root(
        jnp.kron(covariate_values.T @ covariate_values, precision)
        + jnp.diag(1 / prior_variance.ravel())
    )
    linear = (covariate_values.T @ gaps @ precision).ravel()
    noise = jax.random.normal(key, linear.shape, linear.dtype)
    return ((inverse_factor @ linear + noise) @ inverse_factor).reshape(prior_variance.shape)


def subjects_step(
    key: PRNGKeyArray,
    deviations: Float[Array, "subject random"],
    likelihood: Callable[[Array], Point],
    start: Point,
    cholesky: Float[Array, "random random"],
    information: Float[Array, "subject random random"],
    step_size: Float[Array, " subject"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "subject random"], MoveInfo]:
    """Update every subject's deviation from the mean by Hamiltonian Monte Carlo.

    A subject's preconditioner is its `information` plus the precision of the population
    distribution. Each subject accepts or rejects separately.

    Args:
        key: A JAX random key.
        deviations: Each subject's coefficients minus their mean, of shape (subject, random).
        likelihood: A function from deviations to a `Point`, which holds each subject's log
            likelihood and its gradient. The normal prior is added here.
        start: `likelihood` evaluated at the current `deviations`.
        cholesky: The lower Cholesky factor of the covariance of the subjects' coefficients.
        information: An estimate of the negative Hessian of each subject's log likelihood, of shape
            (subject, random, random). It must not depend on the current deviations.
        step_size: Each subject's leapfrog step size.
        steps: The number of leapfrog steps.

    Returns:
        The new deviations, and a `MoveInfo` with each subject's acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hierarchy, hmc

        def likelihood(x):
            return hmc.Point(-((x - 1) ** 2).sum(1) / 2, 1 - x)

        key, x, information = jax.random.key(0), jnp.zeros((3, 1)), jnp.ones((3, 1, 1))
        x, info = hierarchy.subjects_step(
            key, x, likelihood, likelihood(x), jnp.eye(1), information, jnp.full(3, 0.5), steps=4
        )
        ```
    """
    return guided_subjects_step(
        key,
        deviations,
        lambda position: likelihood(position).log_density,
        lambda position: likelihood(position).gradient,
        start.log_density,
        cholesky,
        information,
        step_size,
        steps,
    )


def guided_subjects_step(
    key: PRNGKeyArray,
    deviations: Float[Array, "subject random"],
    log_likelihood: Callable[[Array], Array],
    gradient: Callable[[Array], Array],
    start: Float[Array, " subject"],
    cholesky: Float[Array, "random random"],
    information: Float[Array, "subject random random"],
    step_size: Float[Array, " subject"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "subject random"], MoveInfo]:
    """`subjects_step`, with the log likelihood apart from its gradient, which may be approximate.

    `start` is the log likelihood at the current deviations.
    """
    precision = precision_of(cholesky)
    whitening = inverse_root(information + precision).transpose(2, 1, 0)
    change_at, gradient_in_shift = stacked_products(whitening)

    def log_prior(position: Array) -> Array:
        return -(product(position, precision) * position).sum(1) / 2

    def evaluate(shift: Array) -> tuple[Array, Array]:
        position = deviations + change_at(shift.T).T
        return log_likelihood(position) + log_prior(position), position

    def gradient_at(shift: Array) -> Array:
        position = deviations + change_at(shift.T).T
        return gradient_in_shift((gradient(position) - product(position, precision)).T).T

    first = start + log_prior(deviations), deviations
    return hmc.shift_step(key, first, evaluate, gradient_at, step_size, steps, len(cholesky))


__getattr__ = _compat.released_names(__name__)
