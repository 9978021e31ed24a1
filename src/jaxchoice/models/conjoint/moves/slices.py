"""Slice sampling with all of a step's tries evaluated at once, which suits a GPU.

In `kernels.slice_sampling` each rejected try shrinks the window towards the current value. So where
a try falls, if it is needed at all, does not depend on the density. Here the tries are all laid out
beforehand, and the first that lies in the slice is taken. No loop then waits on the host, and the
same key gives the same step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random import open_uniform

# If all of them miss, the value stays where it is. Shrinkage is reversible for each number of
# misses, so that keeps the move exact. The window narrows by a factor of about e in two tries.
TRIES = 28


class Tries(NamedTuple):
    """The random part of a slice step."""

    points: Float[Array, "*step point"]  # the current value, and then the tries in turn
    log_height: Float[Array, "*step"]  # of the slice, relative to the current density


def laid_out(key: PRNGKeyArray, current: Float[Array, ""], width: float | None = None) -> Tries:
    """The tries of `slice_sampling.step`, were each of them to miss."""
    key_start, key_tries = jax.random.split(key)
    height, offset = open_uniform(key_start, (2,), current.dtype)
    low = jnp.zeros_like(current) if width is None else current - width * offset
    uniforms = jax.vmap(
        lambda number: open_uniform(jax.random.fold_in(key_tries, number), (), current.dtype)
    )(jnp.arange(TRIES))

    def shrink(window: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
        low, high = window
        trial = low + uniform * (high - low)
        below = trial < current
        return (jnp.where(below, trial, low), jnp.where(below, high, trial)), trial

    trials = jax.lax.scan(shrink, (low, low + (width or 1)), uniforms, unroll=4)[1]
    return Tries(jnp.append(current, trials), jnp.log(height))


def first_in_slice(tries: Tries, log_density: Callable[[Array], Array]) -> Float[Array, ""]:
    """The step's new value."""
    values = jax.vmap(log_density)(tries.points)
    inside = (values > values[0] + tries.log_height) & (jnp.arange(values.size) > 0)
    return tries.points[inside.argmax()]
