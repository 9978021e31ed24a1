"""A logarithm that XLA vectorises on CPU, and the polynomials on which it rests."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LOG_2 = math.log(2)


def horner(coefficients: list, x: Array) -> Array:
    """A polynomial, given its coefficients from the constant upwards."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def log(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of positive, finite, normal numbers. On CPU, XLA's is not vectorised for doubles."""
    if x.dtype.itemsize < 8:
        return jnp.log(x)
    bits = x.view(jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    near_one = (bits - (exponent << 52)).view(x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    series = ratio * horner([2 / (2 * k + 1) for k in range(10)], ratio**2)
    return jnp.where(x > 0, exponent * LOG_2 + series, jnp.nan)


# No derivative passes through a number's bits.
log.defjvps(lambda tangent, _, x: tangent / x)
