"""A split-merge move for a stick-breaking mixture of independent Bernoulli vectors."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.sticks import cluster_sizes, labels_log_prior


def step(
    key: PRNGKeyArray,
    labels: Int[Array, " unit"],
    bits: Bool[Array, "unit item"],
    shapes: Float[Array, "2 item"],
    concentration: Float[Array, ""],
    truncation: int,
    known: Bool[Array, "unit item"] | None = None,
    empty_vectors: Float[Array, " unit"] | None = None,
) -> tuple[Int[Array, " unit"], MoveInfo]:
    """Split a cluster or merge two, with the Beta(*shapes) probabilities and sticks summed out.

    As in Jain and Neal (2004), two units are picked: if they share a cluster it is split between
    them, and otherwise the second's cluster joins the first's. A few rounds of soft two-means
    give the probabilities with which a split allocates the rest, all at once. Probabilities and
    sticks must be redrawn afterwards. Bits that are not `known` count for nothing. Each unit also
    brings its number of `empty_vectors`, whose bits are all off.
    """
    units = labels.size
    x = jnp.hstack([bits, ~bits] if known is None else [bits & known, ~bits & known])
    x = x.astype(shapes.dtype)
    if empty_vectors is not None:
        x = x.at[:, bits.shape[1] :].add(empty_vectors[:, None])
    uniform = jax.random.uniform(key, (units + 4,), shapes.dtype)
    first = (uniform[0] * units).astype(int)
    second = (first + 1 + (uniform[1] * (units - 1)).astype(int)) % units
    splitting = labels[first] == labels[second]
    members = (labels == labels[first]) | (labels == labels[second])
    anchors = jnp.arange(units) == jnp.stack([first, second])[:, None]
    free = members & ~anchors.any(0)

    def counts(groups: Array) -> tuple[Array, Array]:
        ones, zeros = jnp.hsplit(groups @ x, 2)
        return shapes[0] + ones, shapes[1] + zeros

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, _ = carry
        a, b = counts(groups)
        level, slope = jnp.log(groups.sum(1)), jnp.log(jnp.hstack([a / (a + b), b / (a + b)]))
        odds = x @ (slope[1] - slope[0]) + level[1] - level[0]
        return anchors + free * jax.nn.sigmoid(jnp.stack([-odds, odds])), odds

    _, odds = jax.lax.fori_loop(0, 4, refine, (anchors.astype(x.dtype), jnp.zeros_like(x[:, 0])))
    proposed = anchors[1] | (free & (uniform[4:] < jax.nn.sigmoid(odds)))
    leaves = jnp.where(splitting, proposed, labels == labels[second])

    def sizes_of(labels: Array) -> Array:
        return cluster_sizes(labels, truncation, x.dtype)

    merged = jnp.where(members, labels[first], labels)
    empty = sizes_of(merged) == 0
    # Early labels carry most of the prior, so a new cluster prefers them.
    preference = jnp.where(empty, 0.6 ** jnp.cumsum(empty), 0)
    totals = jnp.cumsum(preference)
    target = jnp.where(splitting, jnp.argmax(totals > uniform[2] * totals[-1]), labels[second])
    split = jnp.where(leaves, target, merged)

    a, b = counts(jnp.stack([members & ~leaves, leaves, members, members & False]).astype(x.dtype))
    evidence = (gammaln(a) + gammaln(b) - gammaln(a + b)).sum(1)
    priors = jax.vmap(lambda labels: labels_log_prior(sizes_of(labels), concentration))(
        jnp.stack([split, merged])
    )
    log_proposal = jnp.where(free, jax.nn.log_sigmoid(jnp.where(leaves, odds, -odds)), 0).sum()
    log_proposal += jnp.log(preference[target] / totals[-1])  # NaN, so rejected, if none is empty
    for_split = evidence[:2].sum() - evidence[2:].sum() + priors[0] - priors[1] - log_proposal
    acceptance = acceptance_probability(jnp.where(splitting, for_split, -for_split))
    return jnp.where((uniform[3] < acceptance) == splitting, split, merged), MoveInfo(acceptance)


__getattr__ = _compat.released_names(__name__)
