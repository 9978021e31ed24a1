"""Moves on the hierarchy, for any smooth likelihood."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.tastes import covariance
from jaxchoice.models.tastes.state import TastePrior, Tastes, Tuning
from jaxchoice.models.tastes.trajectories import Scorer, move_population, move_subjects
from jaxchoice.random import open_uniform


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
    If a cheaper `low_precision_score` is given, it supplies the trajectories' gradients, and
    `score` only the log likelihoods that decide acceptance. Returns the tastes, and each move's
    acceptance probabilities.
    """
    key_population, key_subjects, key_centred = jax.random.split(key, 3)
    scores, acceptance = (score, low_precision_score or score), {}
    log_likelihood = score(tastes.coefficients, tastes.constants).value
    if tuning.directions.size:
        tastes, log_likelihood, acceptance["population"] = move_population(
            key_population, *scores, prior, tuning, tastes, log_likelihood, step_sizes["population"]
        )
    if not tastes.deviations.shape[1]:
        return tastes, acceptance
    tastes, acceptance["subjects"] = move_subjects(
        key_subjects, *scores, tuning, tastes, log_likelihood, step_sizes["subjects"]
    )
    return draw_population(key_centred, prior, tastes), acceptance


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
