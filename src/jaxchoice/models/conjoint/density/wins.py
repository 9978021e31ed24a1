"""Simulating elimination by aspects for prediction, in the layout that a CPU runs fastest.

It is the process of `elimination.survivors`, with the tasks on the last axis and in single
precision. Rounding there is far below the error of the simulation itself.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla.compiling import CPU_OPTIONS
from jaxchoice._xla.reductions import fold, unfused
from jaxchoice.models.conjoint.density.paths import Design

TASKS_IN_A_PAGE = 256
# Sets of alternatives and of attributes are the bits of a 32-bit integer. The sums over the aspects
# are written out, so their number sets the time to compile.
MOST_BITS, MOST_ASPECTS = 31, 64
SMALLEST_WEIGHT = 1e-30


def suits(design: Design) -> bool:
    """Whether the tasks are small enough for this layout."""
    return bool(
        max(design.place.max(), design.attribute.max()) < MOST_BITS
        and design.attribute.size <= MOST_ASPECTS
    )


def _survivors(
    attribute: tuple[int, ...],
    holders: Int[Array, "aspect task"],
    offered: Int[Array, " task"],
    with_none: Int[Array, " task"],
    weights: Float[Array, "aspect task"],
    uniforms: Float[Array, "attribute run task"],
) -> Int[Array, "run task"]:
    bits = np.array([1 << number for number in attribute], np.int32)

    def draw(carry: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], None]:
        alive, used = carry
        totals = [jnp.zeros_like(uniform)]
        for bit, held, weight in zip(bits, holders, weights, strict=True):
            can_be_drawn = (used & bit == 0) & (alive & held | with_none != 0)
            totals.append(totals[-1] + jnp.where(can_be_drawn, weight, 0))
        target = unfused(uniform * totals[-1])
        pick = unfused(sum((total <= target for total in totals[1:-1]), jnp.zeros_like(alive)))
        held = unfused(jnp.take_along_axis(holders, pick, 0, mode="promise_in_bounds"))
        bit = unfused(jnp.asarray(bits).at[pick].get(mode="promise_in_bounds"))
        going = (alive & (alive - 1) != 0) & (target > 0)
        return (jnp.where(going, alive & held, alive), used | bit), None

    alive = jnp.broadcast_to(offered, uniforms.shape[1:])
    return jax.lax.scan(draw, (alive, jnp.zeros_like(alive)), uniforms)[0][0]


@partial(jax.jit, static_argnums=(0, 1), compiler_options=CPU_OPTIONS)
def _wins(
    attribute: tuple[int, ...],
    places: int,
    key: PRNGKeyArray,
    draw: int,
    grid: Float[Array, "attribute run"],
    weights: Float[Array, "subject aspect"],
    *pages: Array,
) -> Float[Array, "page place+1 task"]:
    """How many of the runs each place wins, and last how many none does."""
    tiny = jnp.finfo(grid.dtype).eps

    def on_page(page: tuple[Array, ...]) -> Array:
        shifts, holders, offered, with_none, owner = page
        uniforms = grid[..., None] + shifts[:, None]
        # Strictly inside the unit interval, a uniform never picks an aspect that has no weight.
        uniforms = unfused((uniforms - (uniforms >= 1)).clip(tiny, 1 - tiny))
        alive = _survivors(
            attribute, holders, offered, with_none, unfused(weights[owner].T), uniforms
        )
        share = unfused(1 / jax.lax.population_count(alive).clip(1).astype(grid.dtype))
        place = jnp.arange(places + 1, dtype=alive.dtype)[:, None, None]
        won = jnp.where(place < places, alive >> place & 1 > 0, alive == 0)
        return unfused(fold(jnp.add, jnp.where(won, share, 0), 1))

    count, width = pages[1].shape
    shifts = jax.random.uniform(
        jax.random.fold_in(key, draw), (count, len(grid), width), grid.dtype
    )
    return jax.lax.map(on_page, (shifts, *pages))


def _in_pages(values: np.ndarray) -> np.ndarray:
    """Integers by task, with the axes (page, ..., task). Padding offers nothing."""
    width = min(TASKS_IN_A_PAGE, len(values))
    padded = np.zeros((-(-len(values) // width) * width, *values.shape[1:]), np.int32)
    padded[: len(values)] = values
    return np.moveaxis(padded.reshape(-1, width, *values.shape[1:]), 1, -1)


def simulator(
    key: PRNGKeyArray, design: Design, grid: Float[np.ndarray, "run attribute"]
) -> Callable[[int, np.ndarray], Float[np.ndarray, " row"]]:
    """A function that gives how often each row wins its task, with ties shared.

    It takes a posterior draw's number and the subjects' log weights. The design must suit it.
    `grid` is a modified Latin hypercube sample, to which each task adds random shifts of its own.
    """
    pages = jax.device_put([_in_pages(np.asarray(x)) for x in (*design.tasks, design.owner)])
    attribute, places = tuple(design.attribute.tolist()), int(design.place.max()) + 1
    width, points = pages[1].shape[1], grid.T.astype(np.float32)
    page, task = np.divmod(design.occasion, width)
    of_rows = (page * (places + 1) + design.place % (places + 1)) * width + task

    def rows(draw: int, log_weights: np.ndarray) -> Float[np.ndarray, " row"]:
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True)).clip(SMALLEST_WEIGHT)
        table = _wins(attribute, places, key, draw, points, weights.astype(np.float32), *pages)
        wins = np.asarray(table).take(of_rows).astype(float)
        # Dividing by the number of runs would leave a rounding error in each task's total.
        return wins / np.bincount(design.occasion, wins)[design.occasion]

    return rows
