"""The default sampler's moves on the sets and their mixture, for all subjects at once."""

import os
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels import sticks
from jaxchoice.kernels.hmc import hmc_step_by_force
from jaxchoice.kernels.split_merge import split_merge
from jaxchoice.models.logit.density import Panel, cluster_log_likelihood, inclusion_probability
from jaxchoice.models.logit.state import Mixture, SetPrior, TastePrior
from jaxchoice.random import categorical, logit_beta

ALTERNATIVE_STEPS = int(os.environ.get("AS", 4))
WEIGHT_STEPS = int(os.environ.get("WS", 10))
SM = int(os.environ.get("SM", 1))


def move_sets(
    key: PRNGKeyArray,
    panel: Panel,
    taste_prior: TastePrior,
    prior: SetPrior,
    constants: Float[Array, " alt"],
    mixture: Mixture,
    exposure: Float[Array, "subject alt"],
    step_sizes: dict[str, Array],
) -> tuple[Float[Array, " alt"], Mixture, dict[str, Array]]:
    """Update the constants and the whole mixture given the exposure.

    The order matters. Each early move sums out the sets, and some the labels too; what was summed
    out is redrawn before any later move conditions on it.
    """
    keys = jax.random.split(key, 8)
    capacity, inside = mixture.attention_logits.shape
    ever_chosen = panel.picks[:, :inside] > 0
    labels, concentration = mixture.labels, mixture.concentration
    acceptance = {}

    change, logits, acceptance["alternatives"] = _move_alternatives(
        keys[0], panel, taste_prior, prior, constants, mixture, exposure, step_sizes["alternatives"]
    )
    exposure = (exposure * jnp.exp(change))[:, :inside]

    if capacity > 1:
        fits = cluster_log_likelihood(exposure, logits, ever_chosen)
        stick_logits = mixture.stick_logits
        if WEIGHT_STEPS:
          stick_logits, concentration, acceptance["weights"] = sticks.move_weights(
            keys[1],
            fits,
            mixture.stick_logits,
            concentration,
            prior.concentration,
            step_sizes["weights"],
            WEIGHT_STEPS,
          )
        labels = categorical(keys[2], fits + sticks.log_weights_of(stick_logits))

    probability = inclusion_probability(exposure, logits[labels], ever_chosen)
    considered = jax.random.uniform(keys[3], probability.shape, probability.dtype) < probability

    if capacity > 1:
        if labels.size > 1 and SM:
            labels, acceptance["split_merge"] = split_merge(
                keys[4], labels, considered, prior.shapes, concentration, capacity
            )
        sizes = jnp.zeros(capacity, logits.dtype).at[labels].add(1)
        order = sticks.swap_labels(keys[5], sizes, concentration)
        labels = jnp.argmax(labels[:, None] == order, axis=1)

    sets = mixture.sets.at[:, :inside].set(considered)
    mixture = mixture._replace(sets=sets, labels=labels, concentration=concentration)
    return constants + change, redraw_mixture(keys[6], prior, mixture), acceptance


def redraw_mixture(key: PRNGKeyArray, prior: SetPrior, mixture: Mixture) -> Mixture:
    """Draw the concentration, sticks and attention given only the sets and labels."""
    key_concentration, key_betas = jax.random.split(key)
    capacity, inside = mixture.attention_logits.shape
    members = _membership(mixture.labels, mixture.attention_logits)
    sizes, counts = members.sum(1), members @ mixture.sets[:, :inside].astype(members.dtype)
    concentration = mixture.concentration
    if capacity > 1:
        concentration = sticks.draw_concentration(
            key_concentration, sizes, concentration, prior.concentration
        )
    # One call for all the beta variates saves compiling the gamma sampler twice.
    a, b = sticks.stick_shapes(sizes, concentration)
    logits = logit_beta(
        key_betas,
        jnp.append(a, prior.shapes[0] + counts),
        jnp.append(b, prior.shapes[1] + sizes[:, None] - counts),
    )
    return mixture._replace(
        attention_logits=logits[capacity - 1 :].reshape(capacity, inside),
        stick_logits=logits[: capacity - 1],
        concentration=concentration,
    )


def _membership(
    labels: Int[Array, " subject"], logits: Float[Array, "cluster inside"]
) -> Float[Array, "cluster subject"]:
    return jax.nn.one_hot(labels, len(logits), dtype=logits.dtype, axis=0)


def _move_alternatives(
    key: PRNGKeyArray,
    panel: Panel,
    taste_prior: TastePrior,
    prior: SetPrior,
    constants: Float[Array, " alt"],
    mixture: Mixture,
    exposure: Float[Array, "subject alt"],
    step_size: Float[Array, " alt"],
) -> tuple[Float[Array, " alt"], Float[Array, "cluster inside"], Float[Array, " alt"]]:
    """Move each alternative's constant together with its attention in every cluster, by HMC.

    "Seldom seen but liked" and "often seen but disliked" explain much the same choices. With the
    sets summed out, a chain can travel along that ridge. Returns the change in the constants,
    the attention logits and the acceptance probabilities.
    """
    inside = mixture.attention_logits.shape[1]
    # An outside option rides along as a column that is surely considered and cannot move.
    outside = ((0, 0), (0, constants.size - inside))
    latent = jnp.arange(constants.size) < inside
    logits = jnp.pad(mixture.attention_logits, outside)
    a, b = jnp.pad(prior.shapes, outside, constant_values=1)
    sure: Bool[Array, "subject alt"] = (panel.picks > 0) | ~latent

    members = _membership(mixture.labels, logits)
    sizes, choosers = members.sum(1, keepdims=True), members @ sure.astype(logits.dtype)
    picks = panel.picks.sum(0)
    # Rough curvatures. They may depend on the labels and the data, but not on what moves.
    constant_scale = taste_prior.free / jnp.sqrt(picks + 1 / taste_prior.constant_variance + 0.5)
    rate = (a + choosers) / (a + b + sizes)
    precision = (a + choosers) * (1 - rate) * 0.6 + 0.3
    logit_scale = (latent & (sizes > 0)) / jnp.sqrt(precision)

    def placed(shift: Array) -> tuple[Array, Array, Array, Array]:
        change, at = constant_scale * shift[:, 0], logits + logit_scale * shift[:, 1:].T
        w = exposure * jnp.exp(change)
        return change, at, w, at[mixture.labels] - w

    def log_density(shift: Array) -> Array:
        change, at, w, log_odds = placed(shift)
        # log(1 - q + q exp(-w)) is log(1 - q) + softplus(log_odds), and log(q exp(-w)) is
        # log(1 - q) + log_odds.
        rest = jnp.exp(jnp.where(sure, -jnp.inf, -jnp.abs(log_odds)))
        value = jnp.log(1 + rest).sum(0) + jnp.where(sure | (log_odds > 0), log_odds, 0).sum(0)
        value += (a * at - (sizes + a + b) * jax.nn.softplus(at)).sum(0)
        return value + picks * change - (constants + change) ** 2 / taste_prior.constant_variance / 2

    def force(shift: Array) -> Array:
        change, at, w, log_odds = placed(shift)
        included = jnp.where(sure, 1, jax.nn.sigmoid(log_odds))
        on_constant = picks - (included * w).sum(0)
        on_constant -= (constants + change) / taste_prior.constant_variance
        counts = jax.ops.segment_sum(included, mixture.labels, len(logits))
        on_logits = counts + a - (sizes + a + b) * jax.nn.sigmoid(at)
        return jnp.vstack([constant_scale * on_constant, logit_scale * on_logits]).T

    shift, acceptance = hmc_step_by_force(
        key, log_density, force, 1 + len(logits), step_size, ALTERNATIVE_STEPS
    )
    logits += logit_scale * shift[:, 1:].T
    return constant_scale * shift[:, 0], logits[:, :inside], acceptance
