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
    """Halton points in the open unit cube, with each digit permuted at random (Owen 2017).

    Every point is uniform, so averages over them are unbiased, and another key gives an
    independent estimate. `count` and `dim` are static under `jit`.
    """
    bases, places = _primes(dim), max(count - 1, 1).bit_length()
    # The digits past those that tell the points apart are all random, which is one uniform.
    worth = np.minimum(bases[:, None].astype(float) ** np.arange(places), count).astype(int)
    used = worth < count
    digits = np.arange(count)[:, None, None] // worth % bases[:, None]
    widest = int(bases.max(initial=2))
    uniform = open_uniform(key, (dim, places * widest + count), jnp.result_type(float))
    ranks = uniform[:, count:].reshape(dim, places, widest)
    permutations = jnp.argsort(jnp.where(np.arange(widest) < bases[:, None, None], ranks, 2))
    scrambled = permutations[np.arange(dim)[:, None], np.arange(places), digits]
    points = (scrambled * (used / (worth * bases[:, None]))).sum(2)
    points += uniform[:, :count].T / bases.astype(float) ** used.sum(1)
    edge = jnp.finfo(points.dtype).eps
    return jnp.clip(points, edge, 1 - edge)


def normal_halton(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Scrambled Halton nodes for integrating over a standard normal."""
    return normal_quantile(halton(key, count, dim))


def scrambled_sets(
    rng: np.random.Generator, sets: int, count: int, dim: int
) -> Float[np.ndarray, "set dim count"]:
    """Many independent scrambles of `halton` at once, on the host, where nothing is compiled."""
    points = np.empty((sets, dim, count))
    for axis, base in enumerate(_primes(dim)):
        total, worth = np.zeros((sets, count)), 1
        while worth < count:
            permutations = rng.random((sets, base)).argsort(1)
            total += permutations[:, np.arange(count) // worth % base] / (worth * base)
            worth *= base
        points[:, axis] = total + rng.random((sets, count)) / worth
    edge = np.finfo(float).eps
    return points.clip(edge, 1 - edge)
