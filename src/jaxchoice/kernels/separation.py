"""A prior on a covariance matrix that separates its standard deviations from its correlations.

An inverse Wishart ties them together: uncorrelated terms with sds above its scale are all but ruled
out, more firmly the more terms there are. Here the sds are independent half-normals, and only the
correlations are those of an inverse Wishart (Barnard, McCulloch and Meng 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.correlation import (
    correlation_coordinates,
    correlation_log_prior,
    correlation_root,
)
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.random import log_gamma, open_uniform

# A trajectory from a poor start can overshoot to an sd whose square underflows. So it may not end
# at an sd under exp(DEEPEST) times its knee, where the prior has about a billionth of its mass.
DEEPEST = -20.0


class SeparationPrior(NamedTuple):
    """Half-normal sds with these scales, and the correlations of an IW(df, I) matrix."""

    df: Float[Array, ""]
    scale: Float[Array, " random"]


def log_sds_log_prior(
    cholesky: Float[Array, "random random"], prior: SeparationPrior
) -> Float[Array, ""]:
    """The log density of the sds' logs, less a constant."""
    variances = (cholesky**2).sum(1)
    return (jnp.log(variances) - variances / prior.scale**2).sum() / 2


def coordinates_of(
    cholesky: Float[Array, "random random"], knees: Float[Array, " random"]
) -> Float[Array, " coordinate"]:
    """Coordinates for HMC: one for each sd, and then the correlations' free ones.

    An sd can come close to zero under this prior. In the factor's own entries that makes a funnel,
    and in its log a long tail. So its coordinate follows the sd itself above its knee, which is
    about the smallest sd that the data can tell from zero, and follows the log below it.
    """
    sds = jnp.linalg.norm(cholesky, axis=1)
    return jnp.append(
        sds + knees * jnp.log(-jnp.expm1(-sds / knees)), correlation_coordinates(cholesky)
    )


def cholesky_at(
    coordinates: Float[Array, " coordinate"], knees: Float[Array, " random"], prior: SeparationPrior
) -> tuple[Float[Array, "random random"], Float[Array, ""]]:
    """The inverse of `coordinates_of`, and the coordinates' log prior, less a constant."""
    dim = knees.size
    heights, free = coordinates[:dim] / knees, coordinates[dim:]
    sds = knees * jax.nn.softplus(heights)
    log_prior = (jax.nn.log_sigmoid(heights) - (sds / prior.scale) ** 2 / 2).sum()
    log_prior = jnp.where(heights.min(initial=0) < DEEPEST, -jnp.inf, log_prior)
    log_prior += correlation_log_prior(free, dim, prior.df)
    return sds[:, None] * correlation_root(free, dim), log_prior


def step(
    key: PRNGKeyArray,
    cholesky: Float[Array, "random random"],
    deviations: Float[Array, "subject random"],
    prior: SeparationPrior,
) -> tuple[Float[Array, "random random"], MoveInfo]:
    """Update the covariance's factor given the subjects' deviations from the mean.

    With a flat prior on the log sds, the covariance would be an inverse Wishart whose diagonal
    scale is flat on the log scale too. That scale is drawn, the conjugate draw given it is
    proposed, and the sds' true prior decides whether to accept.
    """
    key_scale, key_proposal, key_accept = jax.random.split(key, 3)
    gammas = jnp.exp(log_gamma(key_scale, jnp.full_like(prior.scale, prior.df / 2)))
    scale = 2 * gammas / jnp.diag(hierarchy.precision_of(cholesky))
    given_scale = hierarchy.CovariancePrior(prior.df, scale)
    proposal = hierarchy.draw_cholesky(key_proposal, deviations, given_scale)
    gain = log_sds_log_prior(proposal, prior) - log_sds_log_prior(cholesky, prior)
    accepted = jnp.log(open_uniform(key_accept, (), cholesky.dtype)) < gain
    return jnp.where(accepted, proposal, cholesky), MoveInfo(acceptance_probability(gain))
