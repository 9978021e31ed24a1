"""Gamma and beta variates, on scales where tiny shapes do not underflow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.normal import normal_quantile, open_uniform
from jaxchoice.random.rejection import until_accepted


def _attempt(d: Float[Array, " size"], uniform: Float[Array, "2 size"]) -> Float[Array, " size"]:
    """The log of a Gamma(d + 1/3) variate over `d`, or NaN where the candidate is rejected."""
    normal = normal_quantile(uniform[0])
    root = 1 + normal / jnp.sqrt(9 * d)
    log_cube = 3 * jnp.log(root)
    accepted = uniform[1] < jnp.exp(normal**2 / 2 + d * (1 - root**3 + log_cube))
    return jnp.where(accepted, log_cube, jnp.nan)


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Draw the logs of Gamma(shape, 1) variates; NaN where the shape is not positive.

    This is the rejection method of Marsaglia and Tsang (2000), applied to the whole array at
    once. On CPU `jax.random.gamma` loops over the elements, which is several times slower.
    """
    flat = shape.ravel()
    valid = (flat > 0) & jnp.isfinite(flat)
    small = flat < 1
    d = jnp.where(valid, flat + small, 1) - 1 / 3
    first = open_uniform(jax.random.fold_in(key, 0), (3, flat.size), d.dtype)
    draws = until_accepted(key, _attempt, d, first[1:], 1 / 16)
    # Gamma(a) is Gamma(a + 1) times U^(1/a).
    draws += jnp.log(d) + jnp.where(small, jnp.log(first[0]) / flat, 0)
    return jnp.where(valid, draws, jnp.nan).reshape(shape.shape)


def logit_beta(
    key: PRNGKeyArray, a: Float[Array, "*#batch"], b: Float[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """Draw log(x / (1 - x)) for x ~ Beta(a, b), which keeps the digits of both tails."""
    first, second = log_gamma(key, jnp.stack(jnp.broadcast_arrays(a, b)))
    return first - second
