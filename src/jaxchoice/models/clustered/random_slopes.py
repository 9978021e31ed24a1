"""Each subject's slopes on one variable, which have a one-factor covariance over outcomes."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.models.clustered import density
from jaxchoice.models.clustered.density import Cases, Coefficients
from jaxchoice.models.clustered.state import Information, Panel, RandomSlopes
from jaxchoice.random import log_gamma
from jaxchoice.random.tails import normal_blocks


def draw_population(key: PRNGKeyArray, panel: Panel, now: RandomSlopes) -> RandomSlopes:
    """Conjugate draws of the factors, loadings, means and uniquenesses, given the slopes."""
    (key_normal, key_gamma), (subjects, others) = jax.random.split(key), now.own.shape
    noise = normal_blocks(key_normal, [(subjects,), (others,), (others,)], now.own.dtype)

    def normal(linear: Array, precision: Array, standard: Array) -> Array:
        return (linear + standard * jnp.sqrt(precision)) / precision

    deviations, weights = now.own - now.mean, now.loadings / now.uniqueness
    factor = normal(deviations @ weights, 1 + now.loadings @ weights, noise[0])
    precision = factor @ factor / now.uniqueness + 1 / panel.loading_variance
    loadings = normal(factor @ deviations / now.uniqueness, precision, noise[1])
    rest = now.own - factor[:, None] * loadings
    precision = subjects / now.uniqueness + 1 / panel.mean_variance
    mean = normal(rest.sum(0) / now.uniqueness, precision, noise[2])
    gammas = jnp.exp(log_gamma(key_gamma, jnp.full(others, panel.uniqueness_shape + subjects / 2)))
    uniqueness = (panel.uniqueness_scale + ((rest - mean) ** 2).sum(0) / 2) / gammas
    return RandomSlopes(now.own, factor, mean, loadings, uniqueness)


def _uncentred(now: RandomSlopes) -> RandomSlopes:
    noise = (now.own - now.expected) / jnp.sqrt(now.uniqueness)
    return now._replace(own=noise, uniqueness=jnp.log(now.uniqueness))


def shifted(
    panel: Panel, information: Information, now: RandomSlopes, shift: RandomSlopes
) -> tuple[RandomSlopes, Float[Array, ""], Float[Array, " outcome"]]:
    """The slopes after a whitened shift of their uncentred form.

    Also that form's log prior, and the change that the constants make to follow the means.
    """
    new = jax.tree.map(
        lambda x, step, precision: x + step / jnp.sqrt(precision),
        *(_uncentred(now), shift, information.precisions),
    )
    squares = (new.own**2).sum() + new.factor @ new.factor
    squares += new.mean @ new.mean / panel.mean_variance
    squares += new.loadings @ new.loadings / panel.loading_variance
    gamma = panel.uniqueness_shape * new.uniqueness + panel.uniqueness_scale / jnp.exp(
        new.uniqueness
    )
    own = new.expected + jnp.exp(new.uniqueness / 2) * new.own
    drift = jnp.pad(information.centre * (now.mean - new.mean), (1, 0))
    return (
        new._replace(own=own, uniqueness=jnp.exp(new.uniqueness)),
        -squares / 2 - gamma.sum(),
        drift,
    )


@jax.jit
def information(
    cases: Cases, panel: Panel, coefficients: Coefficients, now: RandomSlopes
) -> Information:
    """The diagonal of Fisher's information at one state, plus the prior's."""
    p = jax.nn.softmax(density.utilities(cases, coefficients) + panel.extra(now.own))[:, 1:]
    weights = p * (1 - p) * cases.present[:, None]
    centre = (weights * panel.values).sum(0) / (weights.sum(0) + 1)
    by_subject = partial(jax.ops.segment_sum, num_segments=len(now.own))
    own = by_subject(weights * panel.values**2, panel.subject)
    precisions = RandomSlopes(
        1 + own * now.uniqueness,
        1 + own @ now.loadings**2,
        (weights * (panel.values - centre) ** 2).sum(0) + centre**2 + 1 / panel.mean_variance,
        now.factor**2 @ own + 1 / panel.loading_variance,
        (own * (now.own - now.expected) ** 2).sum(0) / 4 + panel.uniqueness_shape,
    )
    return Information(precisions, centre)
