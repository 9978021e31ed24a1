"""Moves on the hierarchy, for any smooth likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla import by_label
from jaxchoice._xla.fused import product
from jaxchoice._xla.linalg import inverse_root
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import hierarchy, hmc
from jaxchoice.kernels.hmc import HmcState, Point, varied
from jaxchoice.kernels.separation import SeparationPrior
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.tastes import covariance
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning
from jaxchoice.random import open_uniform

# Gives the log likelihood and its gradients, at subjects' coefficients and alternatives' constants.
Scorer = Callable[[Array, Array], Score]
# A trajectory in which the subjects move too is long, so a GPU takes this many steps at a time.
JOINT_BLOCK = 4


def score_at(score: Scorer, tastes: Tastes) -> Score:
    """The score at these tastes, with its gradients in the underlying normal values.

    Those differ from the coefficients only for terms that have a sign constraint.
    """
    in_coefficients = score(tastes.coefficients, tastes.constants)
    if tastes.upper_level is None:
        return in_coefficients
    return in_coefficients._replace(coefficients=in_coefficients.coefficients * tastes.stretch)


def move_tastes(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    step_sizes: dict[str, Array],
    low_precision_score: Scorer | None = None,
) -> tuple[Tastes, dict[str, Array]]:
    """Update the population non-centred, then the subjects, then the population centred.

    The centred (conjugate) update mixes well where each subject's data are informative, and the
    non-centred one where they are not. Interweaving them (Yu and Meng 2011) covers both cases.
    `low_precision_score` is a cheaper score, which gives the gradients inside the population's
    trajectory. Returns the tastes, and each move's acceptance probabilities.
    """
    key_population, key_subjects, key_centred = jax.random.split(key, 3)
    random = tastes.deviations.shape[1]
    acceptance = {}
    current = score_at(score, tastes)
    if tuning.directions.size:
        tastes, current, acceptance["population"] = move_population(
            key_population,
            score,
            prior,
            tuning,
            tastes,
            current,
            step_sizes["population"],
            low_precision_score,
        )
    if not random:
        return tastes, acceptance

    def as_point(evaluated: Score) -> Point:
        return Point(evaluated.value, evaluated.coefficients[:, :random])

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
    """A conjugate draw of the covariates' effects, if any, given the subjects' coefficients."""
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
    """Update the covariates' effects, the mean and the covariance, given subjects' coefficients."""
    key_mean, key_cholesky = jax.random.split(key)
    tastes = draw_covariate_effects(jax.random.fold_in(key, 2), prior, tastes)
    tastes = _draw_mean(key_mean, prior, tastes)
    cholesky = covariance.update(key_cholesky, tastes.cholesky, tastes.deviations, prior.covariance)
    return tastes._replace(cholesky=cholesky)


def _draw_mean(key: PRNGKeyArray, prior: TastePrior, tastes: Tastes) -> Tastes:
    """Update the random coefficients' mean, with each subject's coefficients held fixed."""
    random, centring = len(tastes.cholesky), prior.centring
    subject_values = tastes.beta[:random] + tastes.deviations

    def with_mean(mean: Array) -> Tastes:
        return tastes._replace(
            beta=tastes.beta.at[:random].set(mean), deviations=subject_values - mean
        )

    if centring is None:
        means, variances = prior.beta_mean[:random], prior.beta_variance[:random]
        return with_mean(
            hierarchy.draw_mean(key, subject_values, tastes.cholesky, means, variances)
        )

    # With centring, the slopes' means also enter the intercepts' priors. The draw stays conjugate,
    # except for the priors that a log-normal slope enters. So the conjugate draw is a proposal, and
    # those priors decide whether to accept it.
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
    information = (len(subject_values) * precision + weighted @ slopes) * jnp.outer(
        is_free, is_free
    )
    inverse_factor = inverse_root(information + jnp.diag(~is_free))
    linear = is_free * (precision @ tastes.deviations.sum(0) - weighted @ gaps)
    noise = jax.random.normal(key_noise, linear.shape, linear.dtype)
    proposal = with_mean(
        tastes.beta[:random] + is_free * ((inverse_factor @ linear + noise) @ inverse_factor)
    )
    log_ratio = (has_log_normal * prior.precisions) @ (gaps**2 - prior.gaps(proposal) ** 2) / 2
    return where_all(
        jnp.log(open_uniform(key_accept, (), log_ratio.dtype)) < log_ratio, proposal, tastes
    )


def _of_subjects(
    directions: Float[Array, "subject random direction"], shifts: Float[Array, "subject direction"]
) -> Float[Array, "subject random"]:
    """Each subject's change. A GPU fuses the written-out sum with the work around it."""
    return (directions * shifts[:, None]).sum(2) if on_gpu() else jnp.matvec(directions, shifts)


def move_population(
    key: PRNGKeyArray,
    score: Scorer,
    prior: TastePrior,
    tuning: Tuning,
    tastes: Tastes,
    current: Score,
    step_size: Float[Array, "1"],
    low_precision_score: Scorer | None = None,
) -> tuple[Tastes, Score, Float[Array, "1"]]:
    """HMC on the population's parameters, with the subjects' standardised deviations fixed.

    If the tuning has directions for those deviations, they move too. A trajectory can then cross
    the population's marginal posterior, over which alternating updates would only take a random
    walk.
    """
    terms, random = tastes.beta.size, len(tastes.cholesky)
    # A product is several times faster than a solve for every subject.
    identity = jnp.eye(random, dtype=tastes.cholesky.dtype)
    factor, covariance_at = covariance.moving_from(tastes.cholesky, prior.covariance, tuning)
    place = jnp.argsort(tuning.order)  # each term's row in the Cholesky factor
    standard = tastes.deviations @ solve_triangular(factor, identity, lower=True).T[place]

    def shifted(shift: Array) -> tuple[Tastes, Array]:
        """The tastes at a shift, and the log prior of the coordinates there."""
        shared, individual = jnp.split(shift[0], [tuning.directions.shape[1]])
        standardised = standard + _of_subjects(
            tuning.subject_directions, individual.reshape(len(standard), -1)
        )
        change, upper_level = product(tuning.directions, shared), tastes.upper_level
        ends = [terms, terms + random * (random + 1) // 2, change.size - tastes.constants.size]
        of_beta, of_covariance, of_covariate_effects, of_constants = jnp.split(change, ends)
        if upper_level is not None:
            upper_level = upper_level._replace(
                covariate_effects=upper_level.covariate_effects
                + of_covariate_effects.reshape(upper_level.covariate_effects.shape)
            )
        cholesky, log_prior = covariance_at(of_covariance)
        # Only the separation prior reorders the terms, and on a GPU even a look-up has its cost.
        if isinstance(prior.covariance, SeparationPrior) or not on_gpu():
            cholesky = by_label.rows_of(cholesky, place)
        beta = tastes.beta + of_beta
        if tuning.warp is not None:
            beta, log_jacobian = tuning.warp.moved(tastes.beta, of_beta)
            log_prior += log_jacobian
        moved = Tastes(
            beta,
            tastes.constants + of_constants,
            cholesky,
            product(standardised, cholesky.T),
            upper_level,
        )
        return moved, log_prior + prior.log_density(moved) - (
            standardised**2 - standard**2
        ).sum() / 2

    def target(shift: Array, score: Scorer = score, likelihood: Score | None = None) -> Point:
        def placed(shift: Array) -> tuple[tuple[Array, Array, Array], Tastes]:
            moved_tastes, log_prior = shifted(shift)
            return (moved_tastes.normal_values, moved_tastes.constants, log_prior), moved_tastes

        values, pull_back, moved_tastes = jax.vjp(placed, shift, has_aux=True)
        log_prior = values[-1]
        likelihood = score_at(score, moved_tastes) if likelihood is None else likelihood
        cotangents = likelihood.coefficients, likelihood.constants, jnp.ones_like(log_prior)
        point = Point(likelihood.value.sum() + log_prior, pull_back(cotangents)[0][0], likelihood)
        return jax.tree.map(lambda leaf: leaf[None], point)  # the population is a single unit

    size = tuning.directions.shape[1] + len(standard) * tuning.subject_directions.shape[2]
    start = target(jnp.zeros((1, size), standard.dtype), likelihood=current)
    steps, block = tuning.population_steps, 1
    if tuning.subject_directions.size:
        key, key_steps = jax.random.split(key)
        steps, block = varied(key_steps, steps), JOINT_BLOCK
    gradient_at = (
        None
        if low_precision_score is None
        else lambda shift: target(shift, low_precision_score).gradient
    )
    (shift, end), info = hmc.step(
        key, HmcState.at_zero(start), target, step_size, steps, gradient_at, block
    )
    moved = shifted(shift)[0]
    if isinstance(prior.covariance, SeparationPrior):
        moved = moved._replace(cholesky=covariance.triangular(moved.cholesky))
    return moved, jax.tree.map(lambda leaf: leaf[0], end.cache), info.acceptance
