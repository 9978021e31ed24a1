"""What chains can share when they are vectorised on a GPU.

There the engine maps a sweep over the chains with a named axis. A value that is reduced over that
axis is the same for every chain, so a loop that it bounds is a plain one, in which no chain waits
for another, and a `cond` on it runs one branch. Anywhere else, each function returns its argument.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

AXIS = "vectorised_chains"


def _axis_size() -> int | None:
    try:
        return jax.lax.axis_size(AXIS)
    except NameError:
        return None


def together() -> bool:
    """Whether this code is being traced for vectorised chains, under `AXIS`."""
    return _axis_size() is not None


def count() -> int:
    """How many chains this code is being traced for, and so how many copies its arrays have."""
    return _axis_size() or 1


def first(values: PyTree) -> PyTree:
    """The first chain's numbers.

    Use it for what does not depend on a chain's state, such as a trajectory's random length. Each
    chain then remains a Markov chain with the right stationary distribution.
    """
    if not together():
        return values
    is_first = jax.lax.axis_index(AXIS) == 0
    return jax.tree.map(lambda x: jax.lax.psum(jnp.where(is_first, x, 0), AXIS), values)


def mean(values: PyTree) -> PyTree:
    """The mean over the chains. Use it only for tuning, which stops when warm-up ends."""
    return jax.lax.pmean(values, AXIS) if together() else values


def any_chain(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether any chain's flag is set. Use it only to skip work that no chain needs."""
    return jax.lax.pmax(flag.astype(jnp.int32), AXIS) > 0 if together() else flag


def only_if(wanted: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`work()` where it is `wanted`. A plain `cond` under `vmap` would do the work in any case."""
    result = jax.lax.cond(any_chain(wanted), work, lambda: otherwise)
    if not together():
        return result
    return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), result, otherwise)
