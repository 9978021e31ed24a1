"""Operations on small arrays, written so that a GPU fuses them with the work around them.

A call of cuBLAS is a kernel of its own, and often needs others to lay out its arguments. XLA's
cumulative sum and its repeatable scatter take several kernels each. These forms take at most one.
On a CPU these are the plain operations.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Num, Shaped

from jaxchoice._xla.platforms import on_gpu

# Past this many multiplications for each chain, the library's speed outweighs its launches.
MOST_FUSED = 2**17


def product(left: Shaped[Array, "..."], right: Shaped[Array, "..."]) -> Num[Array, "..."]:
    """`left @ right`, where each is a vector or a matrix."""
    columns = right.shape[1] if right.ndim == 2 else 1
    if not on_gpu() or left.size * columns > MOST_FUSED:
        return left @ right
    return (left * right).sum(-1) if right.ndim == 1 else (left[..., None] * right).sum(-2)


def lower_triangle(
    entries: Num[Array, " entry"], dim: int, diagonal: int = 0
) -> Num[Array, "dim dim"]:
    """A square of zeros, with the entries in the places of `np.tril_indices(dim, diagonal)`."""
    if not on_gpu() or not entries.size:
        return jnp.zeros((dim, dim), entries.dtype).at[np.tril_indices(dim, diagonal)].set(entries)
    # Each place looks up an element of its own, so the gradient is a scatter with no collisions.
    above = ~np.tri(dim, k=diagonal, dtype=bool)
    source = np.argsort(np.argsort(above, None, kind="stable")).reshape(dim, dim)
    padded = jnp.pad(entries, (0, dim**2 - entries.size))
    return padded.at[source].get(unique_indices=True, mode="promise_in_bounds")


def running_sums(values: Shaped[Array, "*batch item"]) -> Num[Array, "*batch item"]:
    """The cumulative sums along the last axis."""
    items = values.shape[-1]
    if not on_gpu() or values.size * items > MOST_FUSED:
        return jnp.cumsum(values, -1)
    return jnp.where(jnp.tri(items, dtype=bool), values[..., None, :], 0).sum(-1)
