"""The standard normal's distribution function, truncated quantiles and truncated draws.

They are accurate far into either tail. They rest on two polynomials, which need no branches and are
fitted to SciPy's functions on import. JAX's own functions underflow far out, and take several logs
where these take one.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial import Chebyshev, Polynomial

from jaxchoice._xla.fast_log import LOG_2, horner, log
from jaxchoice.random.normal import open_uniform

# No mass lies past this bound in any precision, so it stands for no truncation.
UNBOUNDED = 40.0
# The distance that maps to the middle of the first polynomial's range (Shepherd and Laframboise).
MIDDLE = 5.0


def _fit(
    function: Callable[[np.ndarray], np.ndarray], single_degree: int, double_degree: int
) -> Callable[[Array], Array]:
    """Approximate a function on [-1, 1] by a polynomial, with a degree for each precision."""
    fits = [
        Chebyshev.interpolate(function, d).convert(kind=Polynomial)
        for d in (single_degree, double_degree)
    ]
    return lambda x: horner(fits[x.dtype.itemsize == 8].coef.tolist(), x)


def _tail_shape(x: np.ndarray) -> np.ndarray:
    distance = MIDDLE * (1 + x) / (1 - x)
    return scipy.special.erfcx(distance / 2**0.5) / 2 * (distance + MIDDLE)


def _distance_shape(x: np.ndarray) -> np.ndarray:
    depth = LOG_2 / ((x + 1) / 2) ** 8
    return -scipy.special.ndtri_exp(-depth) / np.sqrt(depth)


_TAIL, _DISTANCE = _fit(_tail_shape, 10, 20), _fit(_distance_shape, 16, 30)


def _scaled_tail(bound: Array) -> Array:
    """The mass of the smaller tail at the bound, divided by exp(-bound² / 2)."""
    inverse = 1 / (jnp.abs(bound) + MIDDLE)
    return _TAIL(1 - 2 * MIDDLE * inverse) * inverse


def _distance(depth: Array) -> Array:
    """The distance from zero beyond which one tail has the mass exp(-depth)."""
    sqrt_depth = jnp.sqrt(depth)
    return sqrt_depth * _DISTANCE(2 * jnp.sqrt(jnp.sqrt(LOG_2**0.5 / sqrt_depth)) - 1)


def hazard(bound: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The density divided by the distribution function, which is the derivative of `log_cdf`."""
    scaled, kernel = _scaled_tail(bound), jnp.exp(-(bound**2) / 2)
    mass = jnp.where(bound < 0, scaled, 1 - kernel * scaled)
    return jnp.where(bound < 0, 1, kernel) / (math.sqrt(2 * math.pi) * mass)


@jax.custom_jvp
def log_cdf(bound: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The log of the standard normal's mass below a finite bound."""
    scaled, exponent = _scaled_tail(bound), -(bound**2) / 2
    mass = jnp.where(bound < 0, scaled, 1 - jnp.exp(exponent) * scaled)
    return log(mass) + jnp.where(bound < 0, exponent, 0)


log_cdf.defjvps(lambda tangent, _, bound: tangent * hazard(bound))


@jax.custom_jvp
def quantile_below(
    bound: Float[Array, "*batch"], uniform: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The quantiles of a standard normal that is truncated to lie below a finite bound."""
    scaled, exponent = _scaled_tail(bound), -(bound**2) / 2
    cut = uniform * scaled * jnp.exp(exponent)
    below, above = uniform - cut, 1 - uniform + cut
    mass = jnp.where(bound < 0, uniform * scaled, jnp.minimum(below, above))
    distance = _distance(-log(mass) - jnp.where(bound < 0, exponent, 0))
    return jnp.minimum(jnp.where((bound < 0) | (below < above), -distance, distance), bound)


quantile_below.defjvps(
    lambda tangent, value, bound, _: tangent * hazard(bound) / hazard(value),
    lambda tangent, value, _, uniform: tangent / (uniform * hazard(value)),
)


def normal_blocks(
    key: PRNGKeyArray, shapes: Sequence[tuple[int, ...]], dtype: DTypeLike
) -> list[Array]:
    """Several arrays of standard normals from one random call, which is quicker to compile."""
    sizes = [math.prod(shape) for shape in shapes]
    # Without the barrier, XLA compiles the generator again for each block.
    flat = jax.lax.optimization_barrier(
        truncated_normal(key, jnp.full(sum(sizes), -jnp.inf, dtype))
    )
    return [
        part.reshape(shape) for part, shape in zip(jax.lax.split(flat, sizes), shapes, strict=True)
    ]


def truncated_normal(key: PRNGKeyArray, lower: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Draw standard normals that are truncated from below.

    Args:
        key: A JAX random key.
        lower: The lower bound of each draw. It may be far out in the tail, or minus infinity for no
            truncation.

    Returns:
        One draw for each element of `lower`, which is at least that element.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import truncated_normal

        draws = truncated_normal(jax.random.key(0), jnp.array([-jnp.inf, 0.0, 12.0]))
        ```
    """
    uniform = open_uniform(key, lower.shape, lower.dtype)
    return -quantile_below(jnp.minimum(-lower, UNBOUNDED), uniform)
