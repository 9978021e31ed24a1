"""The default sampler's moves on the consideration sets and their mixture.

Given the exposure w, an alternative that a subject never chose has the likelihood exp(-w) + (1 -
exp(-w)) (1 - attention). The second term is the case in which it is *ruled out*: the subject would
have chosen it, had it been considered. The first term does not depend on attention. Conditioning on
what is ruled out keeps the attention conjugate, as conditioning on whole sets does. But it imputes
far less, so the clusters mix faster.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxchoice._xla import by_label
from jaxchoice._xla.fast_log import log
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import split_merge, sticks
from jaxchoice.models.logit import empty_sets
from jaxchoice.models.logit.density import cluster_log_likelihood, inclusion_probability
from jaxchoice.models.logit.state import Mixture, SetPrior
from jaxchoice.random import categorical, logit_beta, open_uniform

WEIGHT_STEPS = 12
COLLAPSED_UPDATES = 48
# The number of split-merge attempts is this over the number of alternatives, and at least one. With
# few alternatives they are cheap, and decide how fast the number of clusters mixes. With many they
# are seldom accepted, and serve only to leave a poor start.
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
        log_likelihoods = cluster_log_likelihood(exposure, logits, ever_chosen)
        if given_non_empty:
            log_likelihoods -= empty_sets.log_non_empty(logits)
        weights = sticks.Weights(mixture.stick_logits, concentration)
        (stick_logits, concentration), info = sticks.weights_step(
            keys[0], weights, log_likelihoods, prior.concentration, step_size, WEIGHT_STEPS
        )
        acceptance["weights"] = info.acceptance
        log_weights = sticks.log_weights_of(stick_logits)
        labels = categorical(keys[1], log_likelihoods + log_weights)

    survival, empties = jnp.exp(-exposure), jnp.zeros_like(exposure[:, 0])
    if given_non_empty:
        empties = empty_sets.draw_empty_sets(jax.random.fold_in(key, 7), logits, labels)
    uniform = jax.random.uniform(keys[2], (2, *survival.shape), survival.dtype)
    ruled_out = _rule_out(uniform[0], jax.nn.sigmoid(-logits)[labels], survival, ever_chosen)

    if truncation > 1:
        if collapsed_gibbs:
            labels, ruled_out = _collapsed_gibbs(
                keys[3], prior, log_weights, survival, ever_chosen, labels, ruled_out, empties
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


def _rule_out(uniform: Array, unseen: Array, survival: Array, chosen: Array) -> Array:
    """Draw which alternatives are ruled out.

    `unseen` is the probability of not being considered, and `survival` is exp(-exposure).
    """
    return ~chosen & (uniform * survival < (1 - uniform) * (1 - survival) * unseen)


def redraw_mixture(
    key: PRNGKeyArray,
    prior: SetPrior,
    mixture: Mixture,
    present: Bool[Array, "subject inside"],
    absent: Float[Array, "subject inside"],
) -> Mixture:
    """Draw the concentration, sticks and attention, given the labels and what is known of the sets.

    `present` marks the alternatives that are known to be in each subject's set. `absent` counts the
    subject's sets that are known to lack each alternative, with any empty sets that it drew.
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
    """The two shapes of each attention probability's conditional beta distribution."""
    flags = jnp.stack([present, absent], 1).astype(prior.shapes.dtype)
    shapes = prior.shapes + by_label.totals(flags, labels, truncation)
    return shapes[:, 0], shapes[:, 1]


def _collapsed_gibbs(
    key: PRNGKeyArray,
    prior: SetPrior,
    log_weights: Float[Array, " cluster"],
    survival: Float[Array, "subject inside"],
    ever_chosen: Bool[Array, "subject inside"],
    labels: Int[Array, " subject"],
    ruled_out: Bool[Array, "subject inside"],
    empties: Float[Array, " subject"],
) -> tuple[Int[Array, " subject"], Bool[Array, "subject inside"]]:
    """Redraw a few subjects' labels and what they rule out, with the attention integrated out.

    Under a sparse prior, a cluster's drawn attention is nearly zero for whatever no member
    considers, which locks subjects into their clusters. The number of these collapsed Gibbs updates
    does not grow with the data. A subject that drew empty sets keeps its label, since moving those
    sets too would cost far more.
    """
    (subjects, inside), truncation = ruled_out.shape, log_weights.size
    updates, dtype = min(COLLAPSED_UPDATES, subjects), survival.dtype
    uniform = open_uniform(key, (updates, 1 + truncation + inside), dtype)
    selected = ((uniform[0, 0] * subjects).astype(int) + jnp.arange(updates)) % subjects
    noisy_weights = log_weights - jnp.log(-jnp.log(uniform[:, 1 : 1 + truncation]))
    cluster = jnp.arange(truncation)[:, None]

    def update_subject(
        shapes: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], PyTree]:
        label, excluded, chosen, survival, weights, uniforms, stays = row
        is_member = cluster == label
        a, b = shapes[0] - (is_member & chosen), shapes[1] - (is_member & excluded)
        likelihoods = jnp.where(chosen, a, a * survival + b) / (a + b)
        label = jnp.where(stays, label, jnp.argmax(weights + log(likelihoods).sum(1)))
        excluded = _rule_out(uniforms, b[label] / (a + b)[label], survival, chosen)
        is_member = cluster == label
        return (a + (is_member & chosen), b + (is_member & excluded)), (label, excluded)

    rows = labels[selected], ruled_out[selected], ever_chosen[selected], survival[selected]
    _, (new_labels, new_flags) = jax.lax.scan(
        update_subject,
        _attention_shapes(prior, labels, ever_chosen, ruled_out + empties[:, None], truncation),
        (*rows, noisy_weights, uniform[:, 1 + truncation :], empties[selected] > 0),
        unroll=on_gpu(),
    )
    return by_label.with_rows(labels, selected, new_labels), by_label.with_rows(
        ruled_out, selected, new_flags
    )
