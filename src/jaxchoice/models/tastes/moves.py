"""Moves on the hierarchy, for any smooth likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.hmc import Point, hmc_step
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning

# The likelihood at subjects' coefficients and alternatives' constants.
Scorer = Callable[[Array, Array], Score]


def move_tastes(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    step_sizes: dict[str, Array],
) -> tuple[Tastes, dict[str, Array]]:
    """Update the population non-centred, then the subjects, then the population centred.

    The centred (conjugate) update mixes well where subjects' own data are strong, and the
    non-centred one where they are weak; interweaving them (Yu and Meng 2011) covers both.
    Returns the tastes and acceptance probabilities.
    """
    key_population, key_subjects, key_centred = jax.random.split(key, 3)
    random = tastes.deviations.shape[1]
    acceptance = {}
    current = score(tastes.coefficients, tastes.constants)
    if tuning.directions.size:
        tastes, current, acceptance["population"] = move_population(
            key_population, score, prior, tuning, tastes, current, step_sizes["population"]
        )
    if not random:
        return tastes, acceptance

    def as_point(at: Score) -> Point:
        return Point(at.value, at.coefficients[:, :random])

    def likelihood(deviations: Array) -> Point:
        coefficients = tastes._replace(deviations=deviations).coefficients
        return as_point(score(coefficients, tastes.constants))

    deviations, acceptance["subjects"] = hierarchy.move_subjects(
        key_subjects,
        likelihood,
        as_point(current),
        tastes.deviations,
        tastes.cholesky,
        tuning.subject_information,
        step_sizes["subjects"],
        tuning.subject_steps,
    )
    return draw_population(key_centred, prior, tastes._replace(deviations=deviations)), acceptance


def draw_population(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """Conjugate draws of the random coefficients' mean and covariance, given the subjects' own."""
    (key_mean, key_cholesky), random = jax.random.split(key), len(tastes.cholesky)
    own = tastes.beta[:random] + tastes.deviations
    mean = hierarchy.draw_mean(
        key_mean, own, tastes.cholesky, prior.beta_mean[:random], prior.beta_variance[:random]
    )
    cholesky = hierarchy.draw_cholesky(key_cholesky, own - mean, prior.covariance)
    beta = tastes.beta.at[:random].set(mean)
    return Tastes(beta, tastes.constants, cholesky, own - mean)


def move_population(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    current: Score,
    step_size: Float[Array, "1"],
) -> tuple[Tastes, Score, Float[Array, "1"]]:
    """HMC on beta, the Cholesky factor and the constants, with standardised deviations fixed.

    If the tuning has directions for those deviations, they move too. A trajectory then crosses the
    population's marginal posterior, which alternating updates only diffuse across.
    """
    terms, random = tastes.beta.size, len(tastes.cholesky)
    triangle = np.tril_indices(random)
    beta_precision = jnp.where(prior.beta_variance > 0, 1 / prior.beta_variance, 0)
    standard = solve_triangular(tastes.cholesky, tastes.deviations.T, lower=True).T

    def shifted(shift: Array) -> tuple[Tastes, Array]:
        shared, own = jnp.split(shift[0], [tuning.directions.shape[1]])
        scores = standard + jnp.matvec(tuning.subject_directions, own.reshape(len(standard), -1))
        beta, lower, constants = jnp.split(
            tuning.directions @ shared, [terms, terms + triangle[0].size]
        )
        cholesky = tastes.cholesky.at[triangle].add(lower)
        moved = Tastes(
            tastes.beta + beta, tastes.constants + constants, cholesky, scores @ cholesky.T
        )
        return moved, scores

    def with_prior(at: Tastes, scores: Array, likelihood: Score) -> Point:
        beta_pull = (at.beta - prior.beta_mean) * beta_precision
        constant_pull = at.constants / prior.constant_variance
        log_prior, cholesky_gradient = jax.value_and_grad(hierarchy.cholesky_log_prior)(
            at.cholesky, prior.covariance
        )
        log_prior -= (beta_pull @ (at.beta - prior.beta_mean) + constant_pull @ at.constants) / 2
        cholesky_gradient += likelihood.coefficients[:, :random].T @ scores
        gradient = jnp.concatenate(
            [
                likelihood.coefficients.sum(0) - beta_pull,
                cholesky_gradient[triangle],
                likelihood.constants - constant_pull,
            ]
        )
        own = jnp.vecmat(
            likelihood.coefficients[:, :random] @ at.cholesky - scores, tuning.subject_directions
        )
        log_prior -= (scores**2 - standard**2).sum() / 2
        gradient = jnp.append(gradient @ tuning.directions, own)
        point = Point(likelihood.value.sum() + log_prior, gradient, likelihood)
        return jax.tree.map(lambda leaf: leaf[None], point)  # the population is a single unit

    def target(shift: Array) -> Point:
        at, scores = shifted(shift)
        return with_prior(at, scores, score(at.coefficients, at.constants))

    start = with_prior(tastes, standard, current)
    shift, end, acceptance = hmc_step(key, target, start, step_size, tuning.population_steps)
    return shifted(shift)[0], jax.tree.map(lambda leaf: leaf[0], end.cache), acceptance
