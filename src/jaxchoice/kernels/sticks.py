"""The truncated stick-breaking prior, with a gamma prior on its concentration.

Of H clusters, the first H - 1 each break a Beta(1, concentration) share off the stick, and the
last takes what is left.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice.kernels import hmc
from jaxchoice.kernels.move import MoveInfo


class ConcentrationPrior(NamedTuple):
    """Gamma(shape, rate)."""

    shape: Float[Array, ""]
    rate: Float[Array, ""]


class Weights(NamedTuple):
    """What decides the clusters' weights."""

    stick_logits: Float[Array, " stick"]
    concentration: Float[Array, ""]


def truncation_for(concentration: float, units: int, overflow: float = 0.02) -> int:
    """The capacity at which the prior expects `overflow` units in the last cluster."""
    return 1 + math.ceil(math.log(units / overflow) / math.log1p(1 / concentration))


def cluster_sizes(
    labels: Int[Array, " unit"], truncation: int, dtype: DTypeLike
) -> Float[Array, " cluster"]:
    """How many units have each label."""
    return jnp.zeros(truncation, dtype).at[labels].add(1)


def tally(
    labels: Int[Array, " unit"], flags: Float[Array, "unit item"], truncation: int
) -> tuple[Float[Array, " cluster"], Float[Array, "cluster item"]]:
    """Each cluster's size, and how many of its members have each flag."""
    return cluster_sizes(labels, truncation, flags.dtype), jax.ops.segment_sum(
        flags, labels, truncation
    )


def _from_here_on(sizes: Float[Array, " cluster"]) -> Float[Array, " cluster"]:
    return jnp.cumsum(sizes[::-1])[::-1]


def labels_log_prior(
    sizes: Float[Array, " cluster"], concentration: Float[Array, ""]
) -> Float[Array, ""]:
    """log p(labels | concentration), with the sticks integrated out."""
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
    """Update the concentration given the labels. The sticks must be redrawn afterwards.

    A randomly placed lattice through the current log concentration is as likely to have come
    from any of its points, so picking a point in proportion to its density is a Gibbs step.
    """
    points = 32
    place, spacing, level = jax.random.uniform(key, (3,), sizes.dtype)
    offsets = (jnp.arange(points) - jnp.floor(place * points)) * (0.1 + 0.3 * spacing)
    grid = concentration * jnp.exp(offsets)
    log_density = jax.vmap(labels_log_prior, (None, 0))(sizes, grid)
    log_density += prior.shape * offsets - prior.rate * grid
    totals = jnp.cumsum(jnp.exp(log_density - log_density.max()))
    return grid[jnp.argmax(totals > level * totals[-1])]


def stick_shapes(
    sizes: Float[Array, " cluster"], concentration: Float[Array, ""]
) -> tuple[Float[Array, " cluster-1"], Float[Array, " cluster-1"]]:
    """The two shapes of each stick's beta law given the cluster sizes."""
    return 1 + sizes[:-1], concentration + _from_here_on(sizes)[1:]


def log_weights_of(stick_logits: Float[Array, " stick"]) -> Float[Array, " stick+1"]:
    """The clusters' log weights, from the logits of the shares broken off."""
    left = jnp.cumsum(jax.nn.log_sigmoid(-stick_logits))
    return jnp.pad(left, (1, 0)) + jnp.pad(jax.nn.log_sigmoid(stick_logits), (0, 1))


def swap_labels(
    key: PRNGKeyArray,
    sizes: Float[Array, " cluster"],
    concentration: Float[Array, ""],
    rounds: int = 12,
) -> Int[Array, " cluster"]:
    """Reorder clusters by swaps of neighbours. The sticks must be redrawn afterwards.

    Returns, for each new label, the old label that moves there. The last label stays put.
    Swaps of disjoint pairs do not interact, so even and odd pairs take turns all at once.
    """
    truncation = sizes.size
    label = jnp.arange(truncation)

    def swap(order: Array, noise: tuple[Array, Array]) -> tuple[Array, None]:
        parity, uniform = noise
        here = sizes[order]
        after = concentration + _from_here_on(here) - here
        swapped = after + here - jnp.roll(here, -1)
        # Barker's rule: under Metropolis's, equal neighbours would swap back and forth in step.
        up = (
            (label % 2 == parity) & (label < truncation - 2) & (uniform * (after + swapped) < after)
        )
        return order[label + up - jnp.roll(up, 1)], None

    uniform = jax.random.uniform(key, (rounds, truncation), sizes.dtype)
    return jax.lax.scan(swap, label, (jnp.arange(rounds) % 2, uniform))[0]


def weights_step(
    key: PRNGKeyArray,
    state: Weights,
    log_likelihood: Float[Array, "unit cluster"],
    prior: ConcentrationPrior,
    step_size: Float[Array, "1"],
    steps: int,
) -> tuple[Weights, MoveInfo]:
    """Move the sticks and concentration by HMC with the labels summed out.

    Given the labels, a weight can only drift by the square root of its cluster's size. Where
    clusters overlap, this move goes much further. The labels must be redrawn afterwards.
    """
    stick_logits, concentration = state
    likelihood = jnp.exp(log_likelihood - log_likelihood.max(1, keepdims=True))
    # -concentration * log(1 - stick) is standard exponential whatever the concentration.
    hazards = jax.nn.softplus(stick_logits)
    origin = jnp.log(jnp.append(hazards * concentration, concentration))

    def log_density(shift: Array) -> Array:
        position = origin + shift[0]
        hazards = jnp.exp(position[:-1] - position[-1])
        left = jnp.exp(-jnp.pad(jnp.cumsum(hazards), (1, 0)))
        weights = left * jnp.append(-jnp.expm1(-hazards), 1)
        log_prior = (position[:-1] - jnp.exp(position[:-1])).sum()
        log_prior += prior.shape * position[-1] - prior.rate * jnp.exp(position[-1])
        return (log_prior + jnp.log(likelihood @ weights).sum())[None]

    gradient_at = jax.grad(lambda shift: log_density(shift)[0])
    still = jnp.zeros_like(origin[None])
    shift, info = hmc.gradient_step(key, still, log_density, gradient_at, step_size, steps)
    hazards *= jnp.exp(shift[0, :-1] - shift[0, -1])
    logits = hazards + jnp.log(-jnp.expm1(-hazards))
    return Weights(logits, concentration * jnp.exp(shift[0, -1])), info


__getattr__ = _compat.released_names(__name__)
