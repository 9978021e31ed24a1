"""Pólya-Gamma variates (Polson, Scott and Windle 2013), by the method of Devroye (2009).

PG(1, tilt) is a quarter of a Jacobi variate, tilted by z = |tilt| / 2. The rejection envelope is
exponential above `CUT`. Below `CUT`, it is a truncated Lévy distribution for small z, and an
inverse Gaussian for large z. Every rejection restarts the whole attempt, so no loop is nested in
another.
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
    """One attempt at PG(1, 2 z) for each element, which is NaN where the candidate is rejected."""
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
    """Draw Pólya-Gamma variates, PG(count, tilt), exactly.

    Given these variates, a logit likelihood is normal in its coefficients (Polson, Scott and Windle
    2013).

    Args:
        key: A JAX random key.
        tilt: The tilting parameter of each draw. In a logit model, it is the log odds.
        count: The number of trials, a whole number that must be static under `jit`. Each draw is
            the sum of this many PG(1, tilt) variates, so the cost grows with it.

    Returns:
        One variate for each element of `tilt`. It is NaN where that element is not finite.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import polya_gamma

        precisions = polya_gamma(jax.random.key(0), jnp.array([-1.0, 0.0, 2.5]))
        ```
    """
    valid = jnp.isfinite(tilt)
    z = jnp.tile(jnp.where(valid, jnp.abs(tilt) / 2, 0).ravel(), count)
    uniforms = open_uniform(jax.random.fold_in(key, 0), (4, z.size), z.dtype)
    draws = until_accepted(key, _attempt, z, uniforms, 1 / 8)
    return jnp.where(valid, draws.reshape(count, *tilt.shape).sum(0), jnp.nan)
