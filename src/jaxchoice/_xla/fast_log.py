"""A logarithm that XLA vectorises on CPU, and the evaluation of polynomials that it needs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

LOG_2 = math.log(2)


def horner(coefficients: list, x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule, given its coefficients from the constant upwards."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def log(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of numbers that are positive, finite and not subnormal.

    On CPU, XLA's own log is not vectorised in double precision.
    """
    if x.dtype.itemsize < 8:
        return jnp.log(x)
    bits = x.view(jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    near_one = (bits - (exponent << 52)).view(x.dtype)
    ratio = (near_one - 1) / (near_one + 1)
    series = ratio * horner([2 / (2 * k + 1) for k in range(10)], ratio**2)
    return jnp.where(x > 0, exponent * LOG_2 + series, jnp.nan)


# JAX cannot differentiate through operations on a number's bits, so the derivative is given here.
log.defjvps(lambda tangent, _, x: tangent / x)
