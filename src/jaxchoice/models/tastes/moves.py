"""Moves on the hierarchy, for any smooth likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import hierarchy, hmc
from jaxchoice.kernels.hmc import HmcState, Point, varied
from jaxchoice.kernels.separation import SeparationPrior
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.tastes import covariance
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning
from jaxchoice.random import open_uniform

# The likelihood at subjects' coefficients and alternatives' constants.
Scorer = Callable[[Array, Array], Score]


def score_at(score: Scorer, tastes: Tastes) -> Score:
    """With gradients in the underlying normal values."""
    found = score(tastes.coefficients, tastes.constants)
    if tastes.upper_level is None:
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

    deviations, info = hierarchy.subjects_step(
        key_subjects,
        tastes.deviations,
        likelihood,
        as_point(current),
        tastes.cholesky,
        tuning.subject_information,
        step_sizes["subjects"],
        tuning.subject_steps,
    )
    acceptance["subjects"] = info.acceptance
    return draw_population(key_centred, prior, tastes._replace(deviations=deviations)), acceptance


def draw_covariate_effects(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """A conjugate draw of any traits' effects, given the subjects' own coefficients."""
    upper_level = tastes.upper_level
    if (
        upper_level is None
        or prior.covariate_variance is None
        or not upper_level.covariate_effects.size
    ):
        return tastes
    gaps = tastes.deviations + upper_level.covariate_values @ upper_level.covariate_effects
    covariate_effects = hierarchy.draw_covariate_effects(
        key, gaps, upper_level.covariate_values, tastes.cholesky, prior.covariate_variance
    )
    return tastes._replace(
        deviations=gaps - upper_level.covariate_values @ covariate_effects,
        upper_level=upper_level._replace(covariate_effects=covariate_effects),
    )


def draw_population(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """Update the random coefficients' mean and covariance, given the subjects' own."""
    key_mean, key_cholesky = jax.random.split(key)
    tastes = draw_covariate_effects(jax.random.fold_in(key, 2), prior, tastes)
    tastes = _draw_mean(key_mean, prior, tastes)
    cholesky = covariance.update(key_cholesky, tastes.cholesky, tastes.deviations, prior.covariance)
    return tastes._replace(cholesky=cholesky)


def _draw_mean(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    random, centring = len(tastes.cholesky), prior.centring
    own = tastes.beta[:random] + tastes.deviations

    def with_mean(mean: Array) -> Tastes:
        return tastes._replace(beta=tastes.beta.at[:random].set(mean), deviations=own - mean)

    if centring is None:
        means, variances = prior.beta_mean[:random], prior.beta_variance[:random]
        return with_mean(hierarchy.draw_mean(key, own, tastes.cholesky, means, variances))

    # The slopes' means are also in the priors of the intercepts. That keeps the draw conjugate,
    # except in the priors that a log-normal slope is in. Those accept or reject it.
    key_noise, key_accept = jax.random.split(key)
    shifts = centring.to_prior[:, :random]
    signs = jnp.zeros(random) if tastes.upper_level is None else tastes.upper_level.signs
    has_log_normal, is_free = (
        ((shifts != 0) & (signs != 0)).any(1),
        prior.beta_variance[:random] > 0,
    )
    slopes, gaps = shifts + jnp.eye(len(shifts), random, dtype=shifts.dtype), prior.gaps(tastes)
    weighted = slopes.T * prior.precisions * ~has_log_normal
    precision = hierarchy.precision_of(tastes.cholesky)
    information = (len(own) * precision + weighted @ slopes) * jnp.outer(is_free, is_free)
    root = inverse_root(information + jnp.diag(~is_free))
    linear = is_free * (precision @ tastes.deviations.sum(0) - weighted @ gaps)
    noise = jax.random.normal(key_noise, linear.shape, linear.dtype)
    proposal = with_mean(tastes.beta[:random] + is_free * ((root @ linear + noise) @ root))
    gain = (has_log_normal * prior.precisions) @ (gaps**2 - prior.gaps(proposal) ** 2) / 2
    return where_all(jnp.log(open_uniform(key_accept, (), gain.dtype)) < gain, proposal, tastes)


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
    # A product is several times faster than a solve for every subject.
    identity = jnp.eye(random, dtype=tastes.cholesky.dtype)
    factor, covariance_at = covariance.moving_from(tastes.cholesky, prior.covariance, tuning)
    place = jnp.argsort(tuning.order)  # of each term among the factor's rows
    standard = tastes.deviations @ solve_triangular(factor, identity, lower=True).T[place]

    def shifted(shift: Array) -> tuple[Tastes, Array]:
        """The tastes at a shift, and the log prior of the coordinates there."""
        shared, own = jnp.split(shift[0], [tuning.directions.shape[1]])
        scores = standard + jnp.matvec(tuning.subject_directions, own.reshape(len(standard), -1))
        change, upper_level = tuning.directions @ shared, tastes.upper_level
        ends = [terms, terms + random * (random + 1) // 2, change.size - tastes.constants.size]
        of_beta, of_covariance, of_covariate_effects, of_constants = jnp.split(change, ends)
        if upper_level is not None:
            upper_level = upper_level._replace(
                covariate_effects=upper_level.covariate_effects
                + of_covariate_effects.reshape(upper_level.covariate_effects.shape)
            )
        cholesky, log_prior = covariance_at(of_covariance)
        cholesky, beta = cholesky[place], tastes.beta + of_beta
        if tuning.warp is not None:
            beta, log_jacobian = tuning.warp.moved(tastes.beta, of_beta)
            log_prior += log_jacobian
        moved = Tastes(
            beta, tastes.constants + of_constants, cholesky, scores @ cholesky.T, upper_level
        )
        return moved, log_prior + prior.log_density(moved) - (scores**2 - standard**2).sum() / 2

    def target(shift: Array, score: Scorer = score, likelihood: Score | None = None) -> Point:
        def placed(shift: Array) -> tuple[Any, Tastes]:
            at, log_prior = shifted(shift)
            return (at.normal_values, at.constants, log_prior), at

        values, pull_back, at = jax.vjp(placed, shift, has_aux=True)
        log_prior = values[-1]
        likelihood = score_at(score, at) if likelihood is None else likelihood
        pulls = likelihood.coefficients, likelihood.constants, jnp.ones_like(log_prior)
        point = Point(likelihood.value.sum() + log_prior, pull_back(pulls)[0][0], likelihood)
        return jax.tree.map(lambda leaf: leaf[None], point)  # the population is a single unit

    size = tuning.directions.shape[1] + len(standard) * tuning.subject_directions.shape[2]
    start = target(jnp.zeros((1, size), standard.dtype), likelihood=current)
    steps = tuning.population_steps
    if tuning.subject_directions.size:
        key, key_steps = jax.random.split(key)
        steps = varied(key_steps, steps)
    gradient_at = None if rough is None else lambda shift: target(shift, rough).gradient
    (shift, end), info = hmc.step(
        key, HmcState.at_zero(start), target, step_size, steps, gradient_at
    )
    moved = shifted(shift)[0]
    if isinstance(prior.covariance, SeparationPrior):
        moved = moved._replace(cholesky=covariance.triangular(moved.cholesky))
    return moved, jax.tree.map(lambda leaf: leaf[0], end.cache), info.acceptance
