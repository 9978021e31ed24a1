"""A prior on a covariance matrix that separates its standard deviations from its correlations.

An inverse Wishart ties them together. It all but rules out uncorrelated coefficients whose standard
deviations (sds) are above its scale, and does so more firmly the more coefficients there are. Here
the sds are independent half-normals, and only the correlations are those of an inverse Wishart
(Barnard, McCulloch and Meng 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.correlation import correlation_coordinates, root_and_log_prior
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.random import log_gamma, open_uniform

# A trajectory from a poor start can overshoot to an sd whose square underflows. So it may not end
# at an sd under exp(DEEPEST) times its knee (see `coordinates_of`). The prior has about a billionth
# of its mass there.
DEEPEST = -20.0


class SeparationPrior(NamedTuple):
    """A prior of independent half-normal standard deviations and inverse-Wishart correlations.

    Attributes:
        df: The degrees of freedom of the inverse Wishart, with an identity scale matrix, whose
            correlations these are. At one more than the dimension, each correlation is uniform.
        scale: The scale of each random coefficient's half-normal standard deviation.
    """

    df: Float[Array, ""]
    scale: Float[Array, " random"]


def log_sds_log_prior(
    cholesky: Float[Array, "random random"], prior: SeparationPrior
) -> Float[Array, ""]:
    """The log prior density of the log standard deviations, up to a constant."""
    variances = (cholesky**2).sum(1)
    return (jnp.log(variances) - variances / prior.scale**2).sum() / 2


def coordinates_of(
    cholesky: Float[Array, "random random"], knees: Float[Array, " random"]
) -> Float[Array, " coordinate"]:
    """Unconstrained coordinates for HMC: one for each sd, and then those of the correlations.

    An sd can come close to zero under this prior. The entries of the Cholesky factor then form a
    funnel, and the log of the sd has a long tail. So the coordinate is an inverse softplus, which
    follows the sd itself above a value called its knee, and follows the log below it. A knee should
    be about the smallest sd that the data can tell from zero.
    """
    sds = jnp.linalg.norm(cholesky, axis=1)
    return jnp.append(
        sds + knees * jnp.log(-jnp.expm1(-sds / knees)), correlation_coordinates(cholesky)
    )


def cholesky_at(
    coordinates: Float[Array, " coordinate"], knees: Float[Array, " random"], prior: SeparationPrior
) -> tuple[Float[Array, "random random"], Float[Array, ""]]:
    """The inverse of `coordinates_of`, and the coordinates' log prior, up to a constant."""
    dim = knees.size
    scaled, free = coordinates[:dim] / knees, coordinates[dim:]
    sds = knees * jax.nn.softplus(scaled)
    log_prior = (jax.nn.log_sigmoid(scaled) - (sds / prior.scale) ** 2 / 2).sum()
    log_prior = jnp.where(scaled.min(initial=0) < DEEPEST, -jnp.inf, log_prior)
    root, of_correlations = root_and_log_prior(free, dim, prior.df)
    return sds[:, None] * root, log_prior + of_correlations


def step(
    key: PRNGKeyArray,
    cholesky: Float[Array, "random random"],
    deviations: Float[Array, "subject random"],
    prior: SeparationPrior,
) -> tuple[Float[Array, "random random"], MoveInfo]:
    """Update the covariance of the subjects' coefficients, under the separation prior.

    With a flat prior on the log standard deviations, the covariance would be an inverse Wishart
    whose diagonal scale is flat on the log scale too. The move draws that scale, and proposes the
    conjugate draw of the covariance given it. The half-normal prior of the standard deviations then
    decides whether to accept.

    Args:
        key: A JAX random key.
        cholesky: The lower Cholesky factor of the current covariance.
        deviations: Each subject's coefficients minus their mean, of shape (subject, random).
        prior: The prior on the standard deviations and the correlations.

    Returns:
        The new Cholesky factor, and a `MoveInfo` with the acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import separation

        prior = separation.SeparationPrior(df=jnp.array(3.0), scale=jnp.ones(2))
        deviations = jnp.array([[0.5, -1.0], [-0.2, 0.4], [1.0, 0.3]])
        cholesky, info = separation.step(jax.random.key(0), jnp.eye(2), deviations, prior)
        ```
    """
    key_scale, key_proposal, key_accept = jax.random.split(key, 3)
    gammas = jnp.exp(log_gamma(key_scale, jnp.full_like(prior.scale, prior.df / 2)))
    scale = 2 * gammas / jnp.diag(hierarchy.precision_of(cholesky))
    given_scale = hierarchy.CovariancePrior(prior.df, scale)
    proposal = hierarchy.draw_cholesky(key_proposal, deviations, given_scale)
    log_ratio = log_sds_log_prior(proposal, prior) - log_sds_log_prior(cholesky, prior)
    accepted = jnp.log(open_uniform(key_accept, (), cholesky.dtype)) < log_ratio
    return jnp.where(accepted, proposal, cholesky), MoveInfo(acceptance_probability(log_ratio))
