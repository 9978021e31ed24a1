"""Moves for the classical latent class model, which need no latent utilities.

There the items are independent within a segment, and each answer's mean utility is a single
coefficient, as in `0 + brand`. So all that a segment's answers say of a coefficient is how many
were yes and how many were no.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.fast_log import log
from jaxchoice._xla.reductions import fold
from jaxchoice.kernels.spike_slab import Slab
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import normal_quantile, open_uniform
from jaxchoice.random.categorical import pick_index
from jaxchoice.random.tails import hazard, log_cdf

# The number of values that compete for each coefficient, and the share that come from its slab.
CANDIDATES, FROM_SLAB = 6, 0.3
# A logistic distribution with this scale is close to the standard normal, but has heavier tails.
LOGISTIC_SCALE = 0.6


def can_be_tallied(x: Float[np.ndarray, "#subject item term"]) -> bool:
    """Whether every regressor is a dummy, and no answer has two of them."""
    return bool(((x == 0) | (x == 1)).all() and (x.sum(2) <= 1).all())


def tally(answers: Answers) -> Float[Array, "2 term subject"]:
    """How many times each subject said yes, and how many times no, under each term."""
    return jnp.einsum("imp,ami->api", answers.x, answers.said)


def draw_segments(
    key: PRNGKeyArray, tallies: Float[Array, "2 term subject"], state: State
) -> State:
    """Each subject's segment, given its answers alone."""
    log_rates = log_cdf(jnp.stack([state.beta, -state.beta], 1))
    log_weights = state.log_sizes[:, None] + jnp.tensordot(log_rates, tallies, 2)
    # The segments stay on the first axis, so that the arithmetic vectorises over the subjects.
    weights = jnp.exp(log_weights - fold(jnp.maximum, log_weights))
    totals = jnp.tri(len(weights), dtype=weights.dtype) @ weights
    level = open_uniform(key, state.segment.shape, weights.dtype) * totals[-1]
    passed = fold(jnp.add, (totals < level).astype(state.segment.dtype))
    return state._replace(segment=passed)


def _normal_approximation(yes: Array, no: Array, slab: Slab) -> tuple[Array, Array]:
    """Roughly the mean and sd of an included coefficient, given its tallies."""
    estimate = normal_quantile((jnp.minimum(yes, no) + 0.5) / (yes + no + 1)) * jnp.sign(no - yes)
    information = (yes + no) * hazard(estimate) * hazard(-estimate)
    precision = information + 1 / slab.variance
    return estimate * information / precision, precision**-0.5


def log_proposal(near_estimate: Array, from_slab: Array) -> Array:
    """The log density of a candidate, from its log density under each of its two sources."""
    return jnp.logaddexp(near_estimate + math.log(1 - FROM_SLAB), from_slab + math.log(FROM_SLAB))


def draw_coefficients(
    key: PRNGKeyArray, tallies: Float[Array, "2 term subject"], slab: Slab, state: State
) -> State:
    """Every coefficient and its inclusion, by importance resampling that keeps the current value.

    Zero and several candidates compete, in proportion to their importance weights (Andrieu, Doucet
    and Holenstein 2010). Most candidates lie near the estimate from the tallies, and the rest come
    from the slab. Those serve a segment that never says yes to an item: its answers bound that
    coefficient on one side only, and on the other the posterior is as wide as the slab.
    """
    dtype = state.beta.dtype
    yes, no = jnp.einsum("ki,api->akp", state.member.astype(dtype), tallies)[..., None]
    slab = Slab(*(field[:, None] for field in slab))
    centre, sd = _normal_approximation(yes, no, slab)
    scale, slab_sd = LOGISTIC_SCALE * sd, jnp.sqrt(slab.variance)

    uniforms = open_uniform(key, (*state.beta.shape, 2 * CANDIDATES + 1), dtype)
    source, position, pick = jax.lax.split(uniforms, (CANDIDATES, CANDIDATES, 1), 2)
    near = centre + scale * log(position / (1 - position))
    values = jnp.where(source < FROM_SLAB, slab_sd * normal_quantile(position), near)
    is_current = state.included[..., None] & (np.arange(CANDIDATES) == 0)
    values = jnp.where(is_current, state.beta[..., None], values)

    distance = jnp.abs(values - centre) / scale
    logistic = -distance - 2 * jax.nn.softplus(-distance) - log(scale)
    prior = -((values / slab_sd) ** 2 + log(2 * np.pi * slab.variance)) / 2
    # The likelihood is relative to that of a zero, under which half say yes.
    likelihood = yes * log_cdf(values) + no * log_cdf(-values) + (yes + no) * math.log(2)
    log_weights = likelihood + prior - log_proposal(logistic, prior)
    of_zero = jnp.broadcast_to(math.log(CANDIDATES) - slab.log_odds, yes.shape)
    picked = pick_index(jnp.concatenate([log_weights, of_zero], 2), pick[..., 0])
    beta = jnp.where(picked[..., None] == np.arange(CANDIDATES), values, 0).sum(2)
    return state._replace(beta=beta, included=picked < CANDIDATES)
