"""Scrambled Halton nodes."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.normal import normal_quantile, open_uniform


def _primes(count: int) -> np.ndarray:
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    return np.fromiter(primes, int, count)


def halton(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Make Halton points in the unit cube, with each digit permuted at random (Owen 2017).

    Every point is uniformly distributed, so an average over the points is an unbiased estimate of
    an integral.

    Args:
        key: A JAX random key. Another key gives an independent set of points.
        count: The number of points. It must be static under `jit`.
        dim: The number of dimensions. It must be static under `jit`.

    Returns:
        An array of shape (count, dim), whose entries are strictly between zero and one.

    Examples:
        ```python
        import jax
        from jaxchoice.random import halton

        points = halton(jax.random.key(0), count=16, dim=2)
        ```
    """
    bases, places = _primes(dim), max(count - 1, 1).bit_length()
    # Only the leading digits tell the points apart. All later digits are random, so one uniform
    # stands for them.
    place_values = np.minimum(bases[:, None].astype(float) ** np.arange(places), count).astype(int)
    used = place_values < count
    digits = np.arange(count)[:, None, None] // place_values % bases[:, None]
    largest_base = int(bases.max(initial=2))
    uniform = open_uniform(key, (dim, places * largest_base + count), jnp.result_type(float))
    ranks = uniform[:, count:].reshape(dim, places, largest_base)
    permutations = jnp.argsort(jnp.where(np.arange(largest_base) < bases[:, None, None], ranks, 2))
    scrambled = permutations[np.arange(dim)[:, None], np.arange(places), digits]
    points = (scrambled * (used / (place_values * bases[:, None]))).sum(2)
    points += uniform[:, :count].T / bases.astype(float) ** used.sum(1)
    edge = jnp.finfo(points.dtype).eps
    return jnp.clip(points, edge, 1 - edge)


def normal_halton(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Make scrambled Halton nodes for integrating over a standard normal distribution.

    Args:
        key: A JAX random key. Another key gives an independent set of points.
        count: The number of points. It must be static under `jit`.
        dim: The number of dimensions. It must be static under `jit`.

    Returns:
        The standard normal quantiles of `halton` points, in an array of shape (count, dim).

    Examples:
        ```python
        import jax
        from jaxchoice.random import normal_halton

        nodes = normal_halton(jax.random.key(0), count=16, dim=2)
        mean_share = jax.nn.sigmoid(0.5 + nodes[:, 0]).mean()
        ```
    """
    return normal_quantile(halton(key, count, dim))


def scrambled_sets(
    rng: np.random.Generator, sets: int, count: int, dim: int
) -> Float[np.ndarray, "set dim count"]:
    """Many independent scrambles of `halton` at once, in NumPy, so that nothing is compiled."""
    points = np.empty((sets, dim, count))
    for axis, base in enumerate(_primes(dim)):
        total, place_value = np.zeros((sets, count)), 1
        while place_value < count:
            permutations = rng.random((sets, base)).argsort(1)
            total += permutations[:, np.arange(count) // place_value % base] / (place_value * base)
            place_value *= base
        points[:, axis] = total + rng.random((sets, count)) / place_value
    edge = np.finfo(float).eps
    return points.clip(edge, 1 - edge)
