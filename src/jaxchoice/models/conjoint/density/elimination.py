"""Choice probabilities under elimination by aspects, exact and simulated.

An aspect is drawn in proportion to its weight, alternatives that lack it drop out, and its
attribute is set aside, until one alternative is left. In a forced choice only aspects that some
survivor has can be drawn. With a none option any can, and one that no survivor has ends in none.
Survivors that cannot be told apart share equally.

A set of a task's alternatives is an integer, whose bit k stands for the alternative in place k.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.reductions import masked_sums


class Task(NamedTuple):
    """The design of one task, for elimination by aspects. Tasks can be stacked on a first axis.

    A set of the task's alternatives is an integer, whose bit k stands for the alternative in
    position k. So `0b101` holds the first and the third.

    Attributes:
        holders: For each aspect, the set of the alternatives that have it.
        offered: The set of the alternatives on offer, without any none option.
        with_none: Whether the task has a none option. If not, the choice is forced.
    """

    holders: Int[Array, "*task aspect"]
    offered: Int[Array, "*task"]
    with_none: Bool[Array, "*task"]


class Stage(NamedTuple):
    """The states that have the same number of attributes left, and the draws that lead to them."""

    first: Bool[Array, " state"]  # where a task begins
    parent: Int[Array, " draw"]  # among the states of all earlier stages
    child: Int[Array, " draw"]


class Paths(NamedTuple):
    """Every way in which tasks can reach some outcomes. See `paths.trace_paths`.

    A pool is a sum of some of one subject's weights. `lookups` are indices into a table that holds
    all subjects' weights and then the pools. For each stage in turn, they give the weight of each
    draw, and then the total weight of the aspects that can be drawn in each state.
    """

    pools: Bool[Array, "aspect pool block"]
    pool_owner: Int[Array, " block"]
    lookups: Int[Array, " lookup"]
    stages: tuple[Stage, ...]
    end_state: Int[Array, " end"]  # in the last stage
    end_outcome: Int[Array, " end"]
    end_share: Float[Array, " end"]
    outcome_owner: Int[Array, " outcome"]


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total(values: Array, index: Array, size: int) -> Array:
    zeros = jnp.zeros(size, values.dtype)
    return zeros.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _joined(first: Array, second: Array) -> Array:
    """Concatenate two vectors.

    XLA would fuse a plain concatenation into the next lookup, at the cost of a branch per element.
    """
    padded = jnp.pad(first, (0, second.size))
    return jax.lax.dynamic_update_slice_in_dim(padded, second, first.size, 0)


def exact_probabilities(
    paths: Paths, log_weights: Float[Array, "subject aspect"]
) -> Float[Array, " outcome"]:
    """Each outcome's probability. Weights are never subtracted, so no precision is lost."""
    weights = jax.nn.softmax(log_weights)
    sums = masked_sums(paths.pools, weights.T[:, paths.pool_owner])
    values = _at(_joined(weights.ravel(), sums.T.ravel()), paths.lookups)
    sizes = [part.size for stage in paths.stages for part in (stage.child, stage.first)]
    parts = jax.lax.split(values, [*sizes[:-1], 0])
    # A state's flow is the probability of reaching it, divided by the total weight of the aspects
    # that can be drawn there.
    flow = reach = jnp.zeros(0, weights.dtype)
    for stage, weight, pool in zip(paths.stages, parts[::2], parts[1::2], strict=True):
        reach = stage.first.astype(weights.dtype)
        if weight.size:
            reach += _total(_at(flow, stage.parent) * weight, stage.child, reach.size)
        if pool.size:  # nothing is drawn in the last stage
            flow = _joined(flow, reach / pool)
    ends = _at(reach, paths.end_state) * paths.end_share
    return _total(ends, paths.end_outcome, paths.outcome_owner.size)


def survivors(
    task: Task,
    attribute: Int[Array, " aspect"],
    weights: Float[Array, " aspect"],
    uniforms: Float[Array, "simulation attribute"],
) -> Int[Array, " simulation"]:
    """Simulate elimination by aspects for one task, once for each row of `uniforms`.

    Args:
        task: The design of a single task.
        attribute: The index of the attribute that each aspect belongs to, counting from zero.
        weights: The subject's positive weight for each aspect. Only their ratios matter.
        uniforms: Uniform numbers on [0, 1), with a row for each simulation and as many columns as
            there are attributes. Each column draws one aspect.

    Returns:
        The set of alternatives that each simulation ends with, as an integer whose bit k stands for
        the alternative in position k. Several bits are set if the survivors cannot be told apart.
        Zero means that the none option is chosen.

    Examples:
        ```python
        import jax, jax.numpy as jnp
        from jaxchoice.models.conjoint.density.elimination import Task, survivors

        task = Task(jnp.array([0b01, 0b10]), jnp.array(0b11), jnp.array(False))  # two brands
        uniforms = jax.random.uniform(jax.random.key(0), (5, 1))
        survivors(task, jnp.array([0, 0]), jnp.array([0.7, 0.3]), uniforms)
        ```
    """
    bits = jnp.ones_like(task.holders) << attribute

    def draw(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        alive, used = carry

        def add(total: Array, aspect: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            bit, held, weight = aspect
            can_be_drawn = (used & bit == 0) & (task.with_none | (alive & held != 0))
            total += jnp.where(can_be_drawn, weight, 0)
            return total, total

        # Unrolled into one fused loop, these sums take seven times as long with 256-bit vectors.
        zero = jnp.zeros(alive.shape, weights.dtype)
        aspects = bits, task.holders, weights
        if on_gpu():  # there the running sums would fill the memory, and fused they are not stored
            totals = [zero]
            for aspect in zip(*aspects, strict=True):
                totals.append(add(totals[-1], aspect)[0])
            total = totals[-1]
            pick = sum((part <= uniform * total for part in totals[1:-1]), jnp.zeros_like(alive))
        else:
            total, running = jax.lax.scan(add, zero, aspects)
            pick = (running[:-1] <= uniform * total).sum(0)
        going = (alive & (alive - 1) != 0) & (total > 0)
        return (jnp.where(going, alive & task.holders[pick], alive), used | bits[pick]), None

    alive = jnp.full(len(uniforms), task.offered)
    return jax.lax.scan(draw, (alive, jnp.zeros_like(alive)), uniforms.T)[0][0]


def simulated_probabilities(
    task: Task,
    attribute: Int[Array, " aspect"],
    weights: Float[Array, " aspect"],
    uniforms: Float[Array, "simulation attribute"],
    places: Int[Array, " place"],
) -> Float[Array, " place"]:
    """Unbiased estimates of one task's choice probabilities under elimination by aspects.

    Args:
        task: The design of a single task.
        attribute: The index of the attribute that each aspect belongs to, counting from zero.
        weights: The subject's positive weight for each aspect. Only their ratios matter.
        uniforms: Uniform numbers on [0, 1), with a row for each simulation and as many columns as
            there are attributes.
        places: The positions in the task of the alternatives of interest, counting from zero. The
            none option's is -1.

    Returns:
        For each of `places`, the share of the simulations that it wins. Survivors that cannot be
        told apart share a win equally.

    Examples:
        ```python
        import jax, jax.numpy as jnp
        from jaxchoice.models.conjoint.density.elimination import Task, simulated_probabilities

        task = Task(jnp.array([0b01, 0b10]), jnp.array(0b11), jnp.array(False))  # two brands
        weights, uniforms = jnp.array([0.7, 0.3]), jax.random.uniform(jax.random.key(0), (500, 1))
        simulated_probabilities(task, jnp.array([0, 0]), weights, uniforms, jnp.array([0, 1]))
        ```
    """
    alive = survivors(task, attribute, weights, uniforms)
    share = 1 / jnp.maximum(jax.lax.population_count(alive), 1).astype(weights.dtype)
    won = jnp.where(places[:, None] < 0, alive == 0, (alive >> places[:, None].clip(0)) & 1)
    return won @ share / alive.size
