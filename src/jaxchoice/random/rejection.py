"""Rejection sampling for a whole array at once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla import across_chains
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.random.normal import open_uniform

# On a GPU, the probability that a chain needs a second round, so that hundreds together seldom do.
SECOND_ROUND = 1e-3


def _several_at_once(
    key: PRNGKeyArray,
    attempt: Callable[[Array, Array], Array],
    parameters: Float[Array, " size"],
    first: Float[Array, "uniform size"],
    failures: float,
) -> Float[Array, " size"]:
    """Each element's first success, in rounds of so many attempts that one is nearly always enough.

    Picking out the rejected elements would take more kernels than these spare attempts do, and the
    host would have to wait for each round's result.
    """
    attempts = math.ceil(math.log(SECOND_ROUND / max(parameters.size, 1), failures))

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        round_, draws = carry
        shape = (attempts, *first.shape)
        uniform = open_uniform(jax.random.fold_in(key, round_), shape, first.dtype)
        for candidates in jax.vmap(attempt, (None, 0))(parameters, uniform):
            draws = jnp.where(jnp.isnan(draws), candidates, draws)
        return round_ + 1, draws

    return jax.lax.while_loop(
        lambda carry: across_chains.any_chain(jnp.isnan(carry[1]).any()),
        one_round,
        one_round((jnp.array(1), jnp.full_like(parameters, jnp.nan))),
    )[1]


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

    On a GPU, each round makes several attempts at every element, and `first` gives only the shape
    and type of one attempt's uniforms.
    """
    if on_gpu():
        return _several_at_once(key, attempt, parameters, first, failures)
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
