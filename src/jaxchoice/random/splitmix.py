"""Keys backed by SplitMix (Steele, Lea and Flood 2014), the generator of Java's SplittableRandom.

On CPU each use of JAX's default Threefry generator compiles to a loop of its own, and one MCMC
iteration has dozens of uses. SplitMix is a few integer operations that fuse with whatever consumes
them. Its keys work with all of `jax.random`, and every kernel in jaxchoice takes either kind.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, Int, PRNGKeyArray

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _mix_gamma(z: Array) -> Array:
    z = (z ^ (z >> 33)) * np.uint64(0xFF51AFD7ED558CCD)
    z = (z ^ (z >> 33)) * np.uint64(0xC4CEB9FE1A85EC53)
    z = (z ^ (z >> 33)) | 1
    # An increment whose bits seldom change makes a poor stream.
    weak = jax.lax.population_count(z ^ (z >> 1)) < 24
    return jnp.where(weak, z ^ np.uint64(0xAAAAAAAAAAAAAAAA), z)


def _pack(seed: Array, gamma: Array) -> Array:
    """Split the 64-bit seed and increment into the four 32-bit words in which JAX holds a key."""
    words = jnp.stack([seed, seed, gamma, gamma], -1) >> np.array([32, 0, 32, 0], np.uint64)
    return words.astype(jnp.uint32)


def _state(key: Array, position: Array) -> Array:
    words = key.astype(jnp.uint64)
    return (words[0] << 32 | words[1]) + position * (words[2] << 32 | words[3])


def _counter(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape)


def _child(key: Array, number: Array) -> Array:
    return _pack(_mix(_state(key, 2 * number + 1)), _mix_gamma(_state(key, 2 * number + 2)))


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_mix(_state(key, _counter(shape) + 1)) >> (64 - width)).astype(f"uint{width}")


_SPLITMIX = define_prng_impl(
    key_shape=(4,),
    seed=lambda seed: _pack(seed.astype(jnp.uint64), jnp.asarray(GOLDEN_GAMMA)),
    split=lambda key, shape: _child(key, _counter(shape)),
    fold_in=lambda key, number: _child(key, jnp.asarray(number).astype(jnp.uint64)),
    random_bits=_bits,
    name="splitmix",
    tag="smx",
)


def splitmix_key(seed: int | Int[Array, ""]) -> PRNGKeyArray:
    """Make a random key that uses the SplitMix generator in place of JAX's default, Threefry.

    On CPU, code that makes many random calls compiles faster with it. The key must be made and used
    with JAX's 64-bit types enabled.

    Args:
        seed: An integer seed.

    Returns:
        A key for any function of `jax.random` or of jaxchoice.

    Raises:
        ValueError: If JAX's 64-bit types are not enabled.

    Examples:
        ```python
        import jax
        from jaxchoice.random import splitmix_key

        with jax.enable_x64(True):
            normals = jax.random.normal(splitmix_key(0), (3,))
        ```
    """
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ValueError("SplitMix needs 64-bit integers. Work inside `jax.enable_x64(True)`.")
    return jax.random.key(seed, impl=_SPLITMIX)
