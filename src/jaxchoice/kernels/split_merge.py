"""A split-merge move for a stick-breaking mixture of independent Bernoulli vectors."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla.fused import running_sums
from jaxchoice._xla.platforms import on_gpu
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
    """Propose to split a cluster or to merge two, in a mixture of independent Bernoulli vectors.

    As in Jain and Neal (2004), two units are picked at random. If they share a cluster, it is split
    between them. Otherwise the second's cluster joins the first's. A few rounds of soft two-means
    clustering give the probabilities with which a split allocates the other members, all at once.
    The clusters' Bernoulli probabilities and the sticks are integrated out, so both must be redrawn
    afterwards.

    Args:
        key: A JAX random key.
        labels: Each unit's cluster, from zero to `truncation - 1`. There must be at least two
            units.
        bits: Each unit's binary vector, of shape (unit, item), such as its consideration set.
        shapes: The beta prior on a cluster's probability of each item, of shape (2, item). The
            first row holds the first shape parameters, and the second row the second.
        concentration: The concentration of the Dirichlet process, as a scalar array.
        truncation: The truncation level, which is the number of labels. It must be static under
            `jit`. A split is rejected if every label is in use.
        known: Which of the bits are observed. The others are ignored. By default all are observed.
        empty_vectors: For each unit, a number of further vectors in which every bit is false. They
            share the unit's cluster. By default there are none.

    Returns:
        The new labels, and a `MoveInfo` with the acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import split_merge

        key, labels = jax.random.key(0), jnp.zeros(4, int)
        bits = jnp.array([[1, 0], [1, 0], [0, 1], [0, 1]], bool)
        labels, info = split_merge.step(key, labels, bits, jnp.ones((2, 2)), jnp.array(1.0), 3)
        ```
    """
    units = labels.size
    flags = jnp.hstack([bits, ~bits] if known is None else [bits & known, ~bits & known])
    flags = flags.astype(shapes.dtype)
    if empty_vectors is not None:
        is_false = jnp.arange(flags.shape[1]) >= bits.shape[1]
        flags = (
            flags + jnp.where(is_false, empty_vectors[:, None], 0)
            if on_gpu()
            else flags.at[:, bits.shape[1] :].add(empty_vectors[:, None])
        )
    uniform = jax.random.uniform(key, (units + 4,), shapes.dtype)
    first = (uniform[0] * units).astype(int)
    second = (first + 1 + (uniform[1] * (units - 1)).astype(int)) % units
    splitting = labels[first] == labels[second]
    members = (labels == labels[first]) | (labels == labels[second])
    anchors = jnp.arange(units) == jnp.stack([first, second])[:, None]
    free = members & ~anchors.any(0)

    def beta_shapes(groups: Array) -> tuple[Array, Array]:
        ones, zeros = jnp.hsplit(groups @ flags, 2)
        return shapes[0] + ones, shapes[1] + zeros

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, _ = carry
        a, b = beta_shapes(groups)
        level, slope = (jnp.log(groups.sum(1)), jnp.log(jnp.hstack([a / (a + b), b / (a + b)])))
        odds = flags @ (slope[1] - slope[0]) + level[1] - level[0]
        return anchors + free * jax.nn.sigmoid(jnp.stack([-odds, odds])), odds

    _, odds = jax.lax.fori_loop(
        0, 4, refine, (anchors.astype(flags.dtype), jnp.zeros_like(flags[:, 0])), unroll=on_gpu()
    )
    proposed = anchors[1] | (free & (uniform[4:] < jax.nn.sigmoid(odds)))
    leaving = jnp.where(splitting, proposed, labels == labels[second])

    def sizes_of(labels: Array) -> Array:
        return cluster_sizes(labels, truncation, flags.dtype)

    merged = jnp.where(members, labels[first], labels)
    empty = sizes_of(merged) == 0
    # Early labels carry most of the prior, so a new cluster prefers them.
    preference = jnp.where(empty, 0.6 ** running_sums(empty), 0)
    totals = running_sums(preference)
    target = jnp.where(splitting, jnp.argmax(totals > uniform[2] * totals[-1]), labels[second])
    split = jnp.where(leaving, target, merged)

    a, b = beta_shapes(
        jnp.stack([members & ~leaving, leaving, members, members & False]).astype(flags.dtype)
    )
    evidence = (gammaln(a) + gammaln(b) - gammaln(a + b)).sum(1)
    priors = jax.vmap(lambda labels: labels_log_prior(sizes_of(labels), concentration))(
        jnp.stack([split, merged])
    )
    log_proposal = jnp.where(free, jax.nn.log_sigmoid(jnp.where(leaving, odds, -odds)), 0).sum()
    # If no label is empty, this is NaN and the split is rejected.
    log_proposal += jnp.log(preference[target] / totals[-1])
    log_ratio = evidence[:2].sum() - evidence[2:].sum() + priors[0] - priors[1] - log_proposal
    acceptance = acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    return jnp.where((uniform[3] < acceptance) == splitting, split, merged), MoveInfo(acceptance)


__getattr__ = _compat.released_names(__name__)
