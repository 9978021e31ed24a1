"""The default sampler's moves on the consideration sets and their mixture."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels import sticks
from jaxchoice.kernels.split_merge import split_merge
from jaxchoice.models.logit.density import cluster_log_likelihood, inclusion_probability
from jaxchoice.models.logit.state import Mixture, SetPrior
from jaxchoice.random import categorical, logit_beta, open_uniform

WEIGHT_STEPS = 12
VISITS = 48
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
    with_visits: bool,
) -> tuple[Mixture, dict[str, Array]]:
    """Update the whole mixture given the exposure. Also returns acceptance probabilities.

    The order matters. Most moves sum something out (the sets, the labels, the attention or the
    sticks), and it is always redrawn before a later move conditions on it.
    """
    keys = jax.random.split(key, 7)
    logits, labels, concentration = mixture.attention_logits, mixture.labels, mixture.concentration
    capacity, inside = logits.shape
    acceptance = {}

    if capacity > 1:
        fits = cluster_log_likelihood(exposure, logits, ever_chosen)
        current = mixture.stick_logits, concentration
        stick_logits, concentration, acceptance["weights"] = sticks.move_weights(
            keys[0], fits, *current, prior.concentration, step_size, WEIGHT_STEPS
        )
        log_weights = sticks.log_weights_of(stick_logits)
        labels = categorical(keys[1], fits + log_weights)

    probability = inclusion_probability(exposure, logits[labels], ever_chosen)
    considered = jax.random.uniform(keys[2], probability.shape, probability.dtype) < probability

    if capacity > 1:
        if with_visits:
            labels, considered = _visit_subjects(
                keys[3], prior, log_weights, exposure, ever_chosen, labels, considered
            )

        def attempt(labels: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
            return split_merge(key, labels, considered, prior.shapes, concentration, capacity)

        if labels.size > 1:
            attempts = jax.random.split(keys[4], max(SPLIT_MERGE_BUDGET // inside, 1))
            labels, acceptance["split_merge"] = jax.lax.scan(attempt, labels, attempts)
        sizes = sticks.cluster_sizes(labels, capacity, logits.dtype)
        labels = jnp.argmax(labels[:, None] == sticks.swap_labels(keys[5], sizes, concentration), 1)

    sets = mixture.sets.at[:, :inside].set(considered)
    mixture = mixture._replace(sets=sets, labels=labels, concentration=concentration)
    return redraw_mixture(keys[6], prior, mixture), acceptance


def redraw_mixture(key: PRNGKeyArray, prior: SetPrior, mixture: Mixture) -> Mixture:
    """Draw the concentration, sticks and attention given only the sets and labels."""
    key_concentration, key_betas = jax.random.split(key)
    capacity, inside = mixture.attention_logits.shape
    sizes, seen, unseen = _attention_shapes(
        prior, mixture.labels, mixture.sets[:, :inside], capacity
    )
    concentration = mixture.concentration
    if capacity > 1:
        concentration = sticks.draw_concentration(
            key_concentration, sizes, concentration, prior.concentration
        )
    # One call for all the beta variates saves compiling the gamma sampler twice.
    a, b = sticks.stick_shapes(sizes, concentration)
    logits = logit_beta(key_betas, jnp.append(a, seen), jnp.append(b, unseen))
    return mixture._replace(
        attention_logits=logits[capacity - 1 :].reshape(capacity, inside),
        stick_logits=logits[: capacity - 1],
        concentration=concentration,
    )


def _attention_shapes(
    prior: SetPrior,
    labels: Int[Array, " subject"],
    considered: Bool[Array, "subject inside"],
    capacity: int,
) -> tuple[
    Float[Array, " cluster"], Float[Array, "cluster inside"], Float[Array, "cluster inside"]
]:
    """The clusters' sizes, and the two shapes of the attention's beta law given the sets."""
    sizes, counts = sticks.tally(labels, considered.astype(prior.shapes.dtype), capacity)
    return sizes, prior.shapes[0] + counts, prior.shapes[1] + (sizes[:, None] - counts)


def _visit_subjects(
    key: PRNGKeyArray,
    prior: SetPrior,
    log_weights: Float[Array, " cluster"],
    exposure: Float[Array, "subject inside"],
    ever_chosen: Bool[Array, "subject inside"],
    labels: Int[Array, " subject"],
    considered: Bool[Array, "subject inside"],
) -> tuple[Int[Array, " subject"], Bool[Array, "subject inside"]]:
    """Redraw a few subjects' labels and sets in turn, with the attention integrated out.

    Under a sparse prior, drawn attention is all but zero for whatever no member considers, which
    locks subjects into their clusters. The number of visits does not grow with the data.
    """
    (subjects, inside), capacity = considered.shape, log_weights.size
    visits, dtype = min(VISITS, subjects), exposure.dtype
    uniform = open_uniform(key, (visits, 1 + capacity + inside), dtype)
    who = ((uniform[0, 0] * subjects).astype(int) + jnp.arange(visits)) % subjects
    noisy_weights = log_weights - jnp.log(-jnp.log(uniform[:, 1 : 1 + capacity]))
    cluster = jnp.arange(capacity)[:, None]

    def visit(shapes: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        label, members, chosen, kept, weights, level = row
        own = cluster == label
        a, b = shapes[0] - (own & members), shapes[1] - (own & ~members)
        seen, unseen = a * jnp.where(chosen, 1, kept), jnp.where(chosen, 0, b)
        label = jnp.argmax(weights + jnp.log((seen + unseen) / (a + b)).sum(1))
        members = chosen | (level * (seen + unseen)[label] < seen[label])
        own = cluster == label
        return (a + (own & members), b + (own & ~members)), (label, members)

    rows = labels[who], considered[who], ever_chosen[who], jnp.exp(-exposure[who])
    _, (new_labels, new_sets) = jax.lax.scan(
        visit,
        _attention_shapes(prior, labels, considered, capacity)[1:],
        (*rows, noisy_weights, uniform[:, 1 + capacity :]),
    )
    return labels.at[who].set(new_labels), considered.at[who].set(new_sets)
