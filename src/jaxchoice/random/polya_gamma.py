"""Pólya-Gamma variates (Polson, Scott and Windle 2013), by the method of Devroye (2009).

PG(1, tilt) is a quarter of a Jacobi variate, tilted by z = |tilt| / 2. The envelope is exponential
above a cut. Below it, it is a truncated Lévy law for small z, and an inverse Gaussian for large z.
Every failure restarts the whole attempt, so no loop is nested in another.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.fast_log import log
from jaxchoice.random.normal import open_uniform
from jaxchoice.random.rejection import until_accepted
from jaxchoice.random.tails import quantile_below

CUT = 0.64
LEVY_MASS = 2 * math.erfc((2 * CUT) ** -0.5)


def _attempt(z: Float[Array, " size"], uniform: Float[Array, "4 size"]) -> Float[Array, " size"]:
    small, rate = z < 1 / CUT, math.pi**2 / 8 + z**2 / 2
    lower_over_upper = jnp.exp(rate * CUT - jnp.where(small, 0, z)) * rate * 2 / math.pi
    upper = uniform[0] * (1 + jnp.where(small, LEVY_MASS, 2) * lower_over_upper) < 1

    square = quantile_below(jnp.where(small, -(CUT**-0.5), 0).astype(z.dtype), uniform[1]) ** 2
    half = square / (2 * z)
    stretch = 1 + half + jnp.sqrt(half * (2 + half))
    inverse_gaussian = jnp.where(uniform[2] * (1 + stretch) < 1, stretch, 1 / stretch) / z
    lower = jnp.where(small, 1 / square, inverse_gaussian)
    x = jnp.where(upper, CUT - log(uniform[1]) / rate, lower)

    # The density over its envelope is an alternating series, whose next term is under 1e-26.
    r = jnp.exp(jnp.where(upper, -(math.pi**2) * x, -4 / x))
    ratio = 1 - 3 * r + 5 * r**3 - 7 * r**6
    ratio *= jnp.where(upper, 1, jnp.where(small, jnp.exp(-(z**2) * x / 2), x < CUT))
    return jnp.where(uniform[3] < ratio, x / 4, jnp.nan)


def polya_gamma(
    key: PRNGKeyArray, tilt: Float[Array, "*batch"], count: int = 1
) -> Float[Array, "*batch"]:
    """Draw PG(count, tilt) exactly, for a static whole `count`; NaN where a tilt is not finite."""
    valid = jnp.isfinite(tilt)
    z = jnp.tile(jnp.where(valid, jnp.abs(tilt) / 2, 0).ravel(), count)
    first = open_uniform(jax.random.fold_in(key, 0), (4, z.size), z.dtype)
    draws = until_accepted(key, _attempt, z, first, 1 / 8)
    return jnp.where(valid, draws.reshape(count, *tilt.shape).sum(0), jnp.nan)
