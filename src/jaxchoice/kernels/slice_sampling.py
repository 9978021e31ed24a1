"""Slice sampling of one number (Neal 2003), which needs no tuning."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels.move import MoveInfo
from jaxchoice.random import open_uniform

# Enough halvings to reach a double's last digit, so only a density of NaN uses them all.
MOST_TRIES = 200


def step(
    key: PRNGKeyArray,
    current: Float[Array, ""],
    log_density: Callable[[Array], Array],
    width: float | None = None,
) -> tuple[Float[Array, ""], MoveInfo]:
    """One transition within a randomly placed window, or with no `width`, between zero and one."""
    key_start, key_tries = jax.random.split(key)
    height, place = open_uniform(key_start, (2,), current.dtype)
    level = log_density(current) + jnp.log(height)
    low = jnp.zeros_like(current) if width is None else current - width * place

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, _, _, low, high = carry
        uniform = open_uniform(jax.random.fold_in(key_tries, tries), (), current.dtype)
        trial = low + uniform * (high - low)
        low, high = jnp.where(trial < current, trial, low), jnp.where(trial < current, high, trial)
        return tries + 1, log_density(trial) > level, trial, low, high

    first: tuple[Array, ...] = jnp.array(0), jnp.array(False), current, low, low + (width or 1)
    _, found, trial, _, _ = jax.lax.while_loop(lambda c: ~c[1] & (c[0] < MOST_TRIES), shrink, first)
    return jnp.where(found, trial, current), MoveInfo(found.astype(current.dtype))
