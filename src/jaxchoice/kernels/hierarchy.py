"""The normal hierarchy: each subject's coefficients are N(mean, L L')."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import hmc
from jaxchoice.kernels.hmc import HmcState, Point
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.random import inverse_wishart_cholesky


class CovariancePrior(NamedTuple):
    """An inverse-Wishart prior with a diagonal scale matrix."""

    df: Float[Array, ""]
    scale: Float[Array, " random"]


def cholesky_log_prior(
    cholesky: Float[Array, "random random"], prior: CovariancePrior
) -> Float[Array, ""]:
    """The log density, up to a constant, that the prior gives the factor's lower triangle."""
    dim = cholesky.shape[0]
    whitened = solve_triangular(cholesky, jnp.diag(jnp.sqrt(prior.scale)), lower=True)
    jacobian_powers = dim - jnp.arange(dim)
    powers = jacobian_powers - (prior.df + dim + 1)
    return powers @ jnp.log(jnp.diag(cholesky)) - (whitened**2).sum() / 2


def precision_of(cholesky: Float[Array, "random random"]) -> Float[Array, "random random"]:
    """The inverse of L L'."""
    return cho_solve((cholesky, True), jnp.eye(cholesky.shape[0], dtype=cholesky.dtype))


def draw_cholesky(
    key: PRNGKeyArray, deviations: Float[Array, "subject random"], prior: CovariancePrior
) -> Float[Array, "random random"]:
    """Draw the covariance's factor given the subjects' deviations from the mean."""
    scatter = jnp.diag(prior.scale) + deviations.T @ deviations
    return inverse_wishart_cholesky(key, prior.df + deviations.shape[0], scatter)


def draw_mean(
    key: PRNGKeyArray,
    coefficients: Float[Array, "subject random"],
    cholesky: Float[Array, "random random"],
    prior_mean: Float[Array, " random"],
    prior_variance: Float[Array, " random"],
) -> Float[Array, " random"]:
    """Draw the population mean under independent normal priors; a variance may be zero."""
    precision, sd = precision_of(cholesky), jnp.sqrt(prior_variance)
    information = len(coefficients) * precision * jnp.outer(sd, sd)
    factor = jnp.linalg.cholesky(information + jnp.diag(jnp.ones_like(sd)))
    linear = sd * (precision @ (coefficients - prior_mean).sum(0))
    noise = jax.random.normal(key, linear.shape, linear.dtype)
    return prior_mean + sd * cho_solve((factor, True), linear + factor @ noise)


def draw_covariate_effects(
    key: PRNGKeyArray,
    gaps: Float[Array, "subject random"],
    covariate_values: Float[Array, "subject trait"],
    cholesky: Float[Array, "random random"],
    prior_variance: Float[Array, "trait random"],
) -> Float[Array, "trait random"]:
    """Draw the regression of the subjects' gaps from the mean on their traits."""
    precision = precision_of(cholesky)
    root = inverse_root(
        jnp.kron(covariate_values.T @ covariate_values, precision)
        + jnp.diag(1 / prior_variance.ravel())
    )
    linear = (covariate_values.T @ gaps @ precision).ravel()
    noise = jax.random.normal(key, linear.shape, linear.dtype)
    return ((root @ linear + noise) @ root).reshape(prior_variance.shape)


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
    """Move every subject's deviation by HMC, preconditioned by its information plus the prior's.

    `likelihood(deviations)` gives each subject's log likelihood and gradient, and `start` is its
    value now. `information` must not depend on the current deviations.
    """
    precision = precision_of(cholesky)
    whiten = inverse_root(information + precision)

    def shifted(shift: Array) -> Array:
        return deviations + jnp.einsum("ikl,ik->il", whiten, shift)

    def with_prior(at: Array, point: Point) -> Point:
        pull = at @ precision
        gradient = jnp.einsum("ikl,il->ik", whiten, point.gradient - pull)
        return Point(point.log_density - (pull * at).sum(1) / 2, gradient)

    def target(shift: Array) -> Point:
        at = shifted(shift)
        return with_prior(at, likelihood(at))

    state = HmcState.at_zero(with_prior(deviations, start))
    state, info = hmc.step(key, state, target, step_size, steps)
    return shifted(state.position), info


__getattr__ = _compat.released_names(__name__)
