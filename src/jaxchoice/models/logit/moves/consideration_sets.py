"""The default sampler's moves on the consideration sets and their mixture.

Given the exposure w, an alternative that a subject never chose has the likelihood
exp(-w) + (1 - exp(-w)) (1 - attention). The second term stands for its being *ruled out*: it would
have been chosen if it were considered. The first says nothing of attention. Conditioning on what is
ruled out is as conjugate as conditioning on whole sets, but imputes far less, so clusters move
faster.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.fast_log import log
from jaxchoice.kernels import split_merge, sticks
from jaxchoice.models.logit import empty_sets
from jaxchoice.models.logit.density import cluster_log_likelihood, inclusion_probability
from jaxchoice.models.logit.state import Mixture, SetPrior
from jaxchoice.random import categorical, logit_beta, open_uniform

WEIGHT_STEPS = 12
COLLAPSED_UPDATES = 48
# With few alternatives, splits and merges are cheap and set the pace of the number of clusters.
# With many, they are seldom accepted and serve only to leave a poor start.
SPLIT_MERGE_BUDGET = 16


def move_sets(
    key: PRNGKeyArray,
    prior: SetPrior,
    mixture: Mixture,
    exposure: Float[Array, "subject inside"],
    ever_chosen: Bool[Array, "subject inside"],
    step_size: Float[Array, "1"],
    collapsed_gibbs: bool,
    given_non_empty: bool = False,
) -> tuple[Mixture, dict[str, Array]]:
    """Update the whole mixture given the exposure. Also returns acceptance probabilities.

    The order matters. Most moves sum something out (the sets, the labels, the attention or the
    sticks), and it is always redrawn before a later move conditions on it. See `empty_sets` for
    `given_non_empty`.
    """
    keys = jax.random.split(key, 7)
    logits, labels, concentration = mixture.attention_logits, mixture.labels, mixture.concentration
    truncation, inside = logits.shape
    acceptance = {}

    if truncation > 1:
        fits = cluster_log_likelihood(exposure, logits, ever_chosen)
        if given_non_empty:
            fits -= empty_sets.log_non_empty(logits)
        weights = sticks.Weights(mixture.stick_logits, concentration)
        (stick_logits, concentration), info = sticks.weights_step(
            keys[0], weights, fits, prior.concentration, step_size, WEIGHT_STEPS
        )
        acceptance["weights"] = info.acceptance
        log_weights = sticks.log_weights_of(stick_logits)
        labels = categorical(keys[1], fits + log_weights)

    kept, empties = jnp.exp(-exposure), jnp.zeros_like(exposure[:, 0])
    if given_non_empty:
        empties = empty_sets.draw_empty_sets(jax.random.fold_in(key, 7), logits, labels)
    uniform = jax.random.uniform(keys[2], (2, *kept.shape), kept.dtype)
    ruled_out = _rule_out(uniform[0], jax.nn.sigmoid(-logits)[labels], kept, ever_chosen)

    if truncation > 1:
        if collapsed_gibbs:
            labels, ruled_out = _collapsed_gibbs(
                keys[3], prior, log_weights, kept, ever_chosen, labels, ruled_out, empties
            )

        def attempt(labels: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            distribution, known = (prior.shapes, concentration, truncation), ever_chosen | ruled_out
            labels, info = split_merge.step(key, labels, ever_chosen, *distribution, known, empties)
            return labels, info.acceptance

        if labels.size > 1:
            attempts = jax.random.split(keys[4], max(SPLIT_MERGE_BUDGET // inside, 1))
            labels, acceptance["split_merge"] = jax.lax.scan(attempt, labels, attempts)
        sizes = sticks.cluster_sizes(labels, truncation, logits.dtype)
        labels = jnp.argmax(labels[:, None] == sticks.swap_labels(keys[5], sizes, concentration), 1)

    mixture = mixture._replace(labels=labels, concentration=concentration)
    mixture = redraw_mixture(keys[6], prior, mixture, ever_chosen, ruled_out + empties[:, None])
    logits = mixture.attention_logits[labels]
    considered = uniform[1] < inclusion_probability(exposure, logits, ever_chosen)
    return mixture._replace(sets=mixture.sets.at[:, :inside].set(considered)), acceptance


def _rule_out(uniform: Array, unseen: Array, kept: Array, chosen: Array) -> Array:
    """`unseen` is the chance of not being considered, and `kept` is exp(-exposure)."""
    return ~chosen & (uniform * kept < (1 - uniform) * (1 - kept) * unseen)


def redraw_mixture(
    key: PRNGKeyArray,
    prior: SetPrior,
    mixture: Mixture,
    present: Bool[Array, "subject inside"],
    absent: Float[Array, "subject inside"],
) -> Mixture:
    """Draw the concentration, sticks and attention, given the labels and some memberships.

    `absent` counts the sets of each subject that are known to lack each alternative.
    """
    key_concentration, key_betas = jax.random.split(key)
    truncation, inside = mixture.attention_logits.shape
    sizes = sticks.cluster_sizes(mixture.labels, truncation, prior.shapes.dtype)
    seen, unseen = _attention_shapes(prior, mixture.labels, present, absent, truncation)
    concentration = mixture.concentration
    if truncation > 1:
        concentration = sticks.draw_concentration(
            key_concentration, sizes, concentration, prior.concentration
        )
    # One call for all the beta variates saves compiling the gamma sampler twice.
    a, b = sticks.stick_shapes(sizes, concentration)
    logits = logit_beta(key_betas, jnp.append(a, seen), jnp.append(b, unseen))
    return mixture._replace(
        attention_logits=logits[truncation - 1 :].reshape(truncation, inside),
        stick_logits=logits[: truncation - 1],
        concentration=concentration,
    )


def _attention_shapes(
    prior: SetPrior, labels: Array, present: Array, absent: Array, truncation: int
) -> tuple[Float[Array, "cluster inside"], Float[Array, "cluster inside"]]:
    """The two shapes of the attention's beta law."""
    flags = jnp.stack([present, absent], 1).astype(prior.shapes.dtype)
    shapes = prior.shapes + jax.ops.segment_sum(flags, labels, truncation)
    return shapes[:, 0], shapes[:, 1]


def _collapsed_gibbs(
    key: PRNGKeyArray,
    prior: SetPrior,
    log_weights: Float[Array, " cluster"],
    kept: Float[Array, "subject inside"],
    ever_chosen: Bool[Array, "subject inside"],
    labels: Int[Array, " subject"],
    ruled_out: Bool[Array, "subject inside"],
    empties: Float[Array, " subject"],
) -> tuple[Int[Array, " subject"], Bool[Array, "subject inside"]]:
    """Redraw a few subjects' labels and what they rule out, with the attention integrated out.

    Under a sparse prior, drawn attention is all but zero for whatever no member considers, which
    locks subjects into their clusters. The number of visits does not grow with the data. A subject
    that brings empty sets stays where it is, since moving those too would cost far more.
    """
    (subjects, inside), truncation = ruled_out.shape, log_weights.size
    visits, dtype = min(COLLAPSED_UPDATES, subjects), kept.dtype
    uniform = open_uniform(key, (visits, 1 + truncation + inside), dtype)
    who = ((uniform[0, 0] * subjects).astype(int) + jnp.arange(visits)) % subjects
    noisy_weights = log_weights - jnp.log(-jnp.log(uniform[:, 1 : 1 + truncation]))
    cluster = jnp.arange(truncation)[:, None]

    def visit(shapes: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        label, out, chosen, kept, weights, level, stays = row
        own = cluster == label
        a, b = shapes[0] - (own & chosen), shapes[1] - (own & out)
        fits = jnp.where(chosen, a, a * kept + b) / (a + b)
        label = jnp.where(stays, label, jnp.argmax(weights + log(fits).sum(1)))
        out = _rule_out(level, b[label] / (a + b)[label], kept, chosen)
        own = cluster == label
        return (a + (own & chosen), b + (own & out)), (label, out)

    rows = labels[who], ruled_out[who], ever_chosen[who], kept[who]
    _, (new_labels, new_flags) = jax.lax.scan(
        visit,
        _attention_shapes(prior, labels, ever_chosen, ruled_out + empties[:, None], truncation),
        (*rows, noisy_weights, uniform[:, 1 + truncation :], empties[who] > 0),
    )
    return labels.at[who].set(new_labels), ruled_out.at[who].set(new_flags)
