"""Rejection sampling for a whole array at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.normal import open_uniform


def until_accepted(
    key: PRNGKeyArray,
    attempt: Callable[[Array, Array], Array],
    parameters: Float[Array, " size"],
    first: Float[Array, "uniform size"],
    failures: float,
) -> Float[Array, " size"]:
    """Repeat `attempt(parameters, uniforms)` for each element until its result is not NaN.

    In a large array, the first round tries every element with the uniforms `first`. Each later
    round retries a fixed number of the rejected elements, which is about the share `failures` of
    the array. In a small array every round tries every element, and only the shape and type of
    `first` are used. A round that draws its uniforms folds `key` with a number from one up, so the
    caller may fold it with zero.
    """
    size = parameters.size
    large = size > 64
    retry_size = int(size * failures) + 8 if large else size

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, draws = carry
        uniform = open_uniform(
            jax.random.fold_in(key, round_), (len(first), retry_size), first.dtype
        )
        if not large:
            return round_ + 1, jnp.where(jnp.isnan(draws), attempt(parameters, uniform), draws)
        (pending,) = jnp.nonzero(jnp.isnan(draws), size=retry_size, fill_value=size)
        return round_ + 1, draws.at[pending].set(attempt(parameters[pending], uniform), mode="drop")

    draws = attempt(parameters, first) if large else jnp.full_like(parameters, jnp.nan)
    return jax.lax.while_loop(lambda c: jnp.isnan(c[1]).any(), retry, (jnp.array(1), draws))[1]
