"""The truncated stick-breaking prior of a Dirichlet process, and moves on its parameters.

The truncation level H is the number of clusters. The first H - 1 each break a Beta(1,
concentration) share off what remains of the stick, and the last takes what is left. The
concentration has a gamma prior. A unit is whatever is clustered, and its label is the number of its
cluster.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla import by_label
from jaxchoice._xla.fused import running_sums
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import hmc
from jaxchoice.kernels.move import MoveInfo


class ConcentrationPrior(NamedTuple):
    """A gamma prior on the concentration of a Dirichlet process, with mean `shape / rate`.

    Attributes:
        shape: The shape parameter, as a scalar array.
        rate: The rate parameter, as a scalar array.
    """

    shape: Float[Array, ""]
    rate: Float[Array, ""]


class Weights(NamedTuple):
    """The parameters of the clusters' stick-breaking weights.

    Attributes:
        stick_logits: The logit of the share of the remaining stick that each cluster takes. The
            last cluster takes all that is left, so it has no entry.
        concentration: The concentration of the Dirichlet process, as a scalar array.
    """

    stick_logits: Float[Array, " stick"]
    concentration: Float[Array, ""]


def truncation_for(concentration: float, units: int, overflow: float = 0.02) -> int:
    """The truncation level whose last cluster has at most `overflow` units in prior expectation."""
    return 1 + math.ceil(math.log(units / overflow) / math.log1p(1 / concentration))


def cluster_sizes(
    labels: Int[Array, " unit"], truncation: int, dtype: DTypeLike
) -> Float[Array, " cluster"]:
    """How many units have each label."""
    if on_gpu():
        return by_label.totals(jnp.ones(labels.size, dtype), labels, truncation)
    return jnp.zeros(truncation, dtype).at[labels].add(1)


def tally(
    labels: Int[Array, " unit"], flags: Float[Array, "unit item"], truncation: int
) -> tuple[Float[Array, " cluster"], Float[Array, "cluster item"]]:
    """Each cluster's size, and how many of its members have each flag."""
    return cluster_sizes(labels, truncation, flags.dtype), by_label.totals(
        flags, labels, truncation
    )


def _from_here_on(sizes: Float[Array, " cluster"]) -> Float[Array, " cluster"]:
    """The number of units in each cluster and all later ones."""
    return running_sums(sizes[::-1])[::-1]


def labels_log_prior(
    sizes: Float[Array, " cluster"], concentration: Float[Array, ""]
) -> Float[Array, ""]:
    """Evaluate the prior probability of the cluster labels, with the sticks integrated out.

    Args:
        sizes: The number of units with each label, as floats. Its length is the truncation level.
        concentration: The concentration of the Dirichlet process, as a scalar array.

    Returns:
        The log probability, given the concentration, of any one assignment of labels that has these
            cluster sizes.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        sticks.labels_log_prior(jnp.array([5.0, 2.0, 0.0]), concentration=jnp.array(1.0))
        ```
    """
    remaining = _from_here_on(sizes)
    breaks = gammaln(1 + sizes) + jnp.log(concentration / (concentration + remaining))
    ends = gammaln(concentration + sizes[-1]) - gammaln(concentration + remaining[0])
    return breaks[:-1].sum() + ends


def draw_concentration(
    key: PRNGKeyArray,
    sizes: Float[Array, " cluster"],
    concentration: Float[Array, ""],
    prior: ConcentrationPrior,
) -> Float[Array, ""]:
    """Update the concentration given the labels, with the sticks integrated out.

    The sticks must be redrawn afterwards. The update lays a grid through the current log
    concentration, at a random offset and spacing. That grid is equally likely to have come from any
    of its points, so picking a point in proportion to its density is an exact Gibbs step.

    Args:
        key: A JAX random key.
        sizes: The number of units with each label, as floats. Its length is the truncation level.
        concentration: The current concentration, as a scalar array.
        prior: The gamma prior on the concentration.

    Returns:
        The new concentration.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        prior = sticks.ConcentrationPrior(shape=jnp.array(2.0), rate=jnp.array(2.0))
        key, sizes = jax.random.key(0), jnp.array([5.0, 2.0, 0.0])
        concentration = sticks.draw_concentration(key, sizes, jnp.array(1.0), prior)
        ```
    """
    points = 32
    place, spacing, uniform = jax.random.uniform(key, (3,), sizes.dtype)
    offsets = (jnp.arange(points) - jnp.floor(place * points)) * (0.1 + 0.3 * spacing)
    grid = concentration * jnp.exp(offsets)
    log_density = jax.vmap(labels_log_prior, (None, 0))(sizes, grid)
    log_density += prior.shape * offsets - prior.rate * grid
    cumulative = running_sums(jnp.exp(log_density - log_density.max()))
    return grid[jnp.argmax(cumulative > uniform * cumulative[-1])]


def stick_shapes(
    sizes: Float[Array, " cluster"], concentration: Float[Array, ""]
) -> tuple[Float[Array, " cluster-1"], Float[Array, " cluster-1"]]:
    """Find the beta distribution of each stick's share, given the cluster sizes.

    Args:
        sizes: The number of units with each label, as floats. Its length is the truncation level.
        concentration: The concentration of the Dirichlet process, as a scalar array.

    Returns:
        The first and the second shape parameters, each with an entry for every cluster but the
            last. `jaxchoice.random.logit_beta` draws the sticks' logits from them.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        a, b = sticks.stick_shapes(jnp.array([5.0, 2.0, 0.0]), concentration=jnp.array(1.0))
        ```
    """
    return 1 + sizes[:-1], concentration + _from_here_on(sizes)[1:]


def log_weights_of(stick_logits: Float[Array, " stick"]) -> Float[Array, " stick+1"]:
    """Compute the clusters' log weights from the sticks.

    Args:
        stick_logits: The logit of the share of the remaining stick that each cluster takes, for
            every cluster but the last.

    Returns:
        The log weight of every cluster, the last included. The weights sum to one.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        jnp.exp(sticks.log_weights_of(jnp.zeros(2)))  # 0.5, 0.25 and 0.25
        ```
    """
    log_remaining = running_sums(jax.nn.log_sigmoid(-stick_logits))
    return jnp.pad(log_remaining, (1, 0)) + jnp.pad(jax.nn.log_sigmoid(stick_logits), (0, 1))


def swap_labels(
    key: PRNGKeyArray,
    sizes: Float[Array, " cluster"],
    concentration: Float[Array, ""],
    rounds: int = 12,
) -> Int[Array, " cluster"]:
    """Reorder the clusters by random swaps of neighbours, with the sticks integrated out.

    The stick-breaking prior depends on the order of the clusters, which moves of single units
    change only slowly. Swaps of disjoint pairs do not interact, so each round tries all the even
    pairs or all the odd pairs at once. The last label takes part too, or a large cluster that had
    it would keep it for good. The sticks must be redrawn afterwards.

    Args:
        key: A JAX random key.
        sizes: The number of units with each label, as floats. Its length is the truncation level.
        concentration: The concentration of the Dirichlet process, as a scalar array.
        rounds: The number of rounds. It must be static under `jit`.

    Returns:
        For each new label, the old label that moves there. Index the clusters' parameters by this
            order, and replace the units' labels by `jnp.argsort(order)[labels]`.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        sizes = jnp.array([1.0, 0.0, 9.0, 0.0])
        order = sticks.swap_labels(jax.random.key(0), sizes, concentration=jnp.array(1.0))
        sizes = sizes[order]
        ```
    """
    label = jnp.arange(sizes.size)
    if_last = gammaln(concentration + sizes) - gammaln(1 + sizes)

    def swap(order: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
        ordered_sizes = sizes[order]
        after = concentration + _from_here_on(ordered_sizes) - ordered_sizes
        swapped = after + ordered_sizes - jnp.roll(ordered_sizes, -1)
        with_next = _swaps_with_next(*noise, ordered_sizes, if_last[order], after, swapped)
        return order[label + with_next - jnp.roll(with_next, 1)], None

    uniform = jax.random.uniform(key, (rounds, sizes.size), sizes.dtype)
    if on_gpu():
        return _swapped_locally(sizes, if_last, concentration, uniform)
    return jax.lax.scan(swap, label, (jnp.arange(rounds) % 2, uniform))[0]


def _swaps_with_next(
    parity: Int[Array, ""] | int,
    uniform: Float[Array, " cluster"],
    sizes: Float[Array, " cluster"],
    if_last: Float[Array, " cluster"],
    after: Float[Array, " cluster"],
    swapped: Float[Array, " cluster"],
) -> Bool[Array, " cluster"]:
    """Which clusters change places with the next in this round.

    `after` is the concentration plus the number of units in later clusters, and `swapped` is the
    same after the swap. Their ratio is the swap's prior odds, except for the last pair. The last
    cluster breaks no stick, which multiplies the prior by the exponential of its `if_last`.

    This is Barker's acceptance rule. Under the Metropolis rule, neighbours of equal size would
    always swap, which is periodic.
    """
    label, last_pair = jnp.arange(sizes.size), sizes.size - 2
    inner = (label < last_pair) & (uniform * (after + swapped) < after)
    final = (label == last_pair) & (uniform < jax.nn.sigmoid(if_last - jnp.roll(if_last, -1)))
    # Two empty clusters have nothing to exchange.
    return (label % 2 == parity) & (inner | (final & (sizes + jnp.roll(sizes, -1) > 0)))


def _swapped_locally(
    sizes: Float[Array, " cluster"],
    if_last: Float[Array, " cluster"],
    concentration: Float[Array, ""],
    uniform: Float[Array, "round cluster"],
) -> Int[Array, " cluster"]:
    """The rounds of `swap_labels`, with one GPU kernel for each.

    A swap changes the number of later units for the first of its pair alone. If those numbers are
    carried along, a round reads nothing but each cluster's neighbours.
    """
    label = jnp.arange(sizes.size)
    columns = jnp.stack([label.astype(sizes.dtype), sizes, _from_here_on(sizes) - sizes, if_last])
    is_count = jnp.arange(4)[:, None] == 2
    for number, uniforms in enumerate(uniform):
        following, preceding = jnp.roll(columns, -1, 1), jnp.roll(columns, 1, 1)
        later = columns[2] + columns[1] - following[1]
        after, swapped = concentration + columns[2], concentration + later
        with_next = _swaps_with_next(number % 2, uniforms, columns[1], columns[3], after, swapped)
        columns = jnp.where(
            with_next,
            jnp.where(is_count, later, following),
            jnp.where(jnp.roll(with_next, 1) & ~is_count, preceding, columns),
        )
        # Fused into the next round, each element would be worked out again for every neighbour.
        columns = jax.lax.optimization_barrier(columns)
    return columns[0].astype(label.dtype)


def weights_step(
    key: PRNGKeyArray,
    state: Weights,
    log_likelihood: Float[Array, "unit cluster"],
    prior: ConcentrationPrior,
    step_size: Float[Array, "1"],
    steps: int,
) -> tuple[Weights, MoveInfo]:
    """Update the sticks and the concentration by HMC, with the labels summed out.

    Given the labels, a cluster's expected size can change only by about the square root of its
    size. Where clusters overlap, this move goes much further. The labels must be redrawn
    afterwards.

    Args:
        key: A JAX random key.
        state: The current sticks and concentration.
        log_likelihood: Each unit's log likelihood in each cluster, of shape (unit, cluster).
        prior: The gamma prior on the concentration.
        step_size: The leapfrog step size, in an array of shape (1,).
        steps: The number of leapfrog steps.

    Returns:
        The new `Weights`, and a `MoveInfo` whose acceptance probability has the shape (1,).

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import sticks

        prior = sticks.ConcentrationPrior(shape=jnp.array(2.0), rate=jnp.array(2.0))
        state = sticks.Weights(stick_logits=jnp.zeros(2), concentration=jnp.array(1.0))
        key, log_likelihood = jax.random.key(0), jnp.log(jnp.eye(3) + 0.1)
        state, info = sticks.weights_step(key, state, log_likelihood, prior, jnp.full(1, 0.2), 4)
        ```
    """
    stick_logits, concentration = state
    likelihood = jnp.exp(log_likelihood - log_likelihood.max(1, keepdims=True))
    # -concentration * log(1 - stick) is standard exponential whatever the concentration.
    hazards = jax.nn.softplus(stick_logits)
    origin = jnp.log(jnp.append(hazards * concentration, concentration))

    def log_density(shift: Array) -> Array:
        position = origin + shift[0]
        hazards = jnp.exp(position[:-1] - position[-1])
        remaining = jnp.exp(-jnp.pad(running_sums(hazards), (1, 0)))
        weights = remaining * jnp.append(-jnp.expm1(-hazards), 1)
        log_prior = (position[:-1] - jnp.exp(position[:-1])).sum()
        log_prior += prior.shape * position[-1] - prior.rate * jnp.exp(position[-1])
        return (log_prior + jnp.log(likelihood @ weights).sum())[None]

    gradient_at = jax.grad(lambda shift: log_density(shift)[0])
    no_shift = jnp.zeros_like(origin[None])
    shift, info = hmc.gradient_step(key, no_shift, log_density, gradient_at, step_size, steps)
    hazards *= jnp.exp(shift[0, :-1] - shift[0, -1])
    logits = hazards + jnp.log(-jnp.expm1(-hazards))
    return Weights(logits, concentration * jnp.exp(shift[0, -1])), info


__getattr__ = _compat.released_names(__name__)
