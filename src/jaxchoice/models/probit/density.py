"""The likelihood of yes-or-no answers under one multivariate probit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Real

from jaxchoice.kernels.ghk import ghk_log_probability
from jaxchoice.random.tails import UNBOUNDED, log_cdf


def independent_log_likelihood(
    means: Float[Array, "*subject item"], signs: Real[Array, "... item"]
) -> Float[Array, "*subject"]:
    """Each subject's log likelihood if the items' errors are independent.

    A sign is 1 for yes, -1 for no and 0 for no answer.
    """
    return log_cdf(jnp.where(signs == 0, UNBOUNDED, signs * means)).sum(-1)


def log_likelihood_given_scores(
    means: Float[Array, "subject item"],
    cholesky: Float[Array, "item item"],
    signs: Real[Array, "subject item"],
    scores: Float[Array, "subject item"],
) -> Float[Array, " subject"]:
    """The log weight of the GHK path that each subject's normal `scores` pick.

    Over standard normal scores, the mean weight is the probability of the answers. So with the
    scores as further unknowns, the posterior is exact and smooth.
    """
    limits = jnp.finfo(scores.dtype)
    uniforms = jax.scipy.special.ndtr(scores).clip(limits.tiny**0.5, 1 - limits.eps)
    return ghk_log_probability(means, cholesky, signs, uniforms[:, None])
