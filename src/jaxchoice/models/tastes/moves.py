"""Moves on the hierarchy, for any smooth likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.hmc import Point, hmc_step, varied
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning

# The likelihood at subjects' coefficients and alternatives' constants.
Scorer = Callable[[Array, Array], Score]


def score_at(score: Scorer, tastes: Tastes) -> Score:
    """With gradients in the underlying normal values."""
    found = score(tastes.coefficients, tastes.constants)
    if tastes.link is None:
        return found
    return found._replace(coefficients=found.coefficients * tastes.stretch)


def move_tastes(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    step_sizes: dict[str, Array],
    rough: Scorer | None = None,
) -> tuple[Tastes, dict[str, Array]]:
    """Update the population non-centred, then the subjects, then the population centred.

    The centred (conjugate) update mixes well where subjects' own data are strong, and the
    non-centred one where they are weak; interweaving them (Yu and Meng 2011) covers both.
    `rough` is a cheaper score for the inside of the population's trajectory. Returns the tastes
    and acceptance probabilities.
    """
    key_population, key_subjects, key_centred = jax.random.split(key, 3)
    random = tastes.deviations.shape[1]
    acceptance = {}
    current = score_at(score, tastes)
    if tuning.directions.size:
        tastes, current, acceptance["population"] = move_population(
            key_population, score, prior, tuning, tastes, current, step_sizes["population"], rough
        )
    if not random:
        return tastes, acceptance

    def as_point(at: Score) -> Point:
        return Point(at.value, at.coefficients[:, :random])

    def likelihood(deviations: Array) -> Point:
        return as_point(score_at(score, tastes._replace(deviations=deviations)))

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


def draw_trends(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """A conjugate draw of any traits' effects, given the subjects' own coefficients."""
    link = tastes.link
    if link is None or prior.trend_variance is None or not link.trends.size:
        return tastes
    gaps = tastes.deviations + link.traits @ link.trends
    trends = hierarchy.draw_trends(key, gaps, link.traits, tastes.cholesky, prior.trend_variance)
    return tastes._replace(
        deviations=gaps - link.traits @ trends, link=link._replace(trends=trends)
    )


def draw_population(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """Conjugate draws of the random coefficients' mean and covariance, given the subjects' own."""
    (key_mean, key_cholesky), random = jax.random.split(key), len(tastes.cholesky)
    tastes = draw_trends(jax.random.fold_in(key, 2), prior, tastes)
    own = tastes.beta[:random] + tastes.deviations
    mean = hierarchy.draw_mean(
        key_mean, own, tastes.cholesky, prior.beta_mean[:random], prior.beta_variance[:random]
    )
    cholesky = hierarchy.draw_cholesky(key_cholesky, own - mean, prior.covariance)
    beta = tastes.beta.at[:random].set(mean)
    return Tastes(beta, tastes.constants, cholesky, own - mean, tastes.link)


def move_population(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    current: Score,
    step_size: Float[Array, "1"],
    rough: Scorer | None = None,
) -> tuple[Tastes, Score, Float[Array, "1"]]:
    """HMC on all that the subjects share, with their standardised deviations fixed.

    If the tuning has directions for those deviations, they move too. A trajectory then crosses the
    population's marginal posterior, which alternating updates only diffuse across.
    """
    terms, random = tastes.beta.size, len(tastes.cholesky)
    triangle = np.tril_indices(random)
    beta_precision = jnp.where(prior.beta_variance > 0, 1 / prior.beta_variance, 0)
    # A product is several times faster than a solve for every subject.
    identity = jnp.eye(random, dtype=tastes.cholesky.dtype)
    standard = tastes.deviations @ solve_triangular(tastes.cholesky, identity, lower=True).T

    def placed(change: Array) -> tuple[Array, Array]:
        if tuning.warp is None:
            return tastes.beta + change, jnp.zeros_like(step_size[0])
        return tuning.warp.moved(tastes.beta, change)

    def shifted(shift: Array) -> tuple[Tastes, Array, Array]:
        shared, own = jnp.split(shift[0], [tuning.directions.shape[1]])
        scores = standard + jnp.matvec(tuning.subject_directions, own.reshape(len(standard), -1))
        change, link = tuning.directions @ shared, tastes.link
        ends = [terms, terms + triangle[0].size, change.size - tastes.constants.size]
        beta, lower, trends, constants = jnp.split(change, ends)
        if link is not None:
            link = link._replace(trends=link.trends + trends.reshape(link.trends.shape))
        cholesky = tastes.cholesky.at[triangle].add(lower)
        moved = Tastes(
            placed(beta)[0], tastes.constants + constants, cholesky, scores @ cholesky.T, link
        )
        return moved, scores, beta

    def with_prior(at: Tastes, scores: Array, change: Array, likelihood: Score) -> Point:
        (_, log_jacobian), pull_back = jax.vjp(placed, change)
        beta_pull = (at.beta - prior.beta_mean) * beta_precision
        constant_pull = at.constants / prior.constant_variance
        log_prior, cholesky_gradient = jax.value_and_grad(hierarchy.cholesky_log_prior)(
            at.cholesky, prior.covariance
        )
        log_prior -= (beta_pull @ (at.beta - prior.beta_mean) + constant_pull @ at.constants) / 2
        cholesky_gradient += likelihood.coefficients[:, :random].T @ scores
        trend_gradient = []
        if at.link is not None and prior.trend_variance is not None:
            pull = at.link.trends / prior.trend_variance
            log_prior -= (pull * at.link.trends).sum() / 2
            trend_gradient = [
                (at.link.traits.T @ likelihood.coefficients[:, :random] - pull).ravel()
            ]
        gradient = jnp.concatenate(
            [
                *pull_back((likelihood.coefficients.sum(0) - beta_pull, jnp.ones_like(log_prior))),
                cholesky_gradient[triangle],
                *trend_gradient,
                likelihood.constants - constant_pull,
            ]
        )
        own = jnp.vecmat(
            likelihood.coefficients[:, :random] @ at.cholesky - scores, tuning.subject_directions
        )
        log_prior += log_jacobian - (scores**2 - standard**2).sum() / 2
        gradient = jnp.append(gradient @ tuning.directions, own)
        point = Point(likelihood.value.sum() + log_prior, gradient, likelihood)
        return jax.tree.map(lambda leaf: leaf[None], point)  # the population is a single unit

    def target(shift: Array, score: Scorer = score) -> Point:
        at, scores, change = shifted(shift)
        return with_prior(at, scores, change, score_at(score, at))

    start = with_prior(tastes, standard, jnp.zeros_like(tastes.beta), current)
    steps = tuning.population_steps
    if tuning.subject_directions.size:
        key, key_steps = jax.random.split(key)
        steps = varied(key_steps, steps)
    force = None if rough is None else lambda shift: target(shift, rough).gradient
    shift, end, acceptance = hmc_step(key, target, start, step_size, steps, force)
    return shifted(shift)[0], jax.tree.map(lambda leaf: leaf[0], end.cache), acceptance
