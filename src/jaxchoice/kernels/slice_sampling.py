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
    """Make one slice-sampling transition of a scalar (Neal 2003).

    A window around the current value is shrunk until a point drawn in it lies in the slice. The
    window is never widened, so one transition moves by at most `width`.

    Args:
        key: A JAX random key.
        current: The current value, as a scalar array.
        log_density: A function from a value to its log density, up to a constant.
        width: The width of the window, which is placed at random around `current`. With None, the
            window is the interval from zero to one, in which the value must then lie.

    Returns:
        The new value, and a `MoveInfo` whose acceptance is one. If 200 tries find no point in the
            slice, as when the density is NaN, the value is kept and the acceptance is zero.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import slice_sampling

        key = jax.random.key(0)
        value, info = slice_sampling.step(key, jnp.array(0.0), lambda x: -(x**2) / 2, width=4.0)
        ```
    """
    key_start, key_tries = jax.random.split(key)
    height, offset = open_uniform(key_start, (2,), current.dtype)
    level = log_density(current) + jnp.log(height)
    low = jnp.zeros_like(current) if width is None else current - width * offset

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, _, _, low, high = carry
        uniform = open_uniform(jax.random.fold_in(key_tries, tries), (), current.dtype)
        trial = low + uniform * (high - low)
        low, high = jnp.where(trial < current, trial, low), jnp.where(trial < current, high, trial)
        return tries + 1, log_density(trial) > level, trial, low, high

    initial: tuple[Array, ...] = jnp.array(0), jnp.array(False), current, low, low + (width or 1)
    _, in_slice, trial, _, _ = jax.lax.while_loop(
        lambda c: ~c[1] & (c[0] < MOST_TRIES), shrink, initial
    )
    return jnp.where(in_slice, trial, current), MoveInfo(in_slice.astype(current.dtype))
