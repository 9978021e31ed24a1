"""Gamma and beta variates, on scales where tiny shapes do not underflow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.random.normal import normal_quantile, open_uniform
from jaxchoice.random.rejection import until_accepted


def _attempt(d: Float[Array, " size"], uniform: Float[Array, "2 size"]) -> Float[Array, " size"]:
    """The log of (a Gamma(d + 1/3) variate divided by `d`), or NaN where it is rejected."""
    normal = normal_quantile(uniform[0])
    cube_root = 1 + normal / jnp.sqrt(9 * d)
    log_cube = 3 * jnp.log(cube_root)
    accepted = uniform[1] < jnp.exp(normal**2 / 2 + d * (1 - cube_root**3 + log_cube))
    return jnp.where(accepted, log_cube, jnp.nan)


def log_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Draw the logs of Gamma(shape, 1) variates.

    On the log scale, draws with a tiny shape do not underflow. This is the rejection method of
    Marsaglia and Tsang (2000), applied to the whole array at once. On CPU `jax.random.gamma` loops
    over the elements, which is several times slower.

    Args:
        key: A JAX random key.
        shape: The gamma distribution's shape parameter, one for each draw.

    Returns:
        One log variate for each element of `shape`. It is NaN where that element is not positive
            and finite.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import log_gamma

        logs = log_gamma(jax.random.key(0), jnp.array([0.001, 1.0, 20.0]))
        ```
    """
    flat = shape.ravel()
    valid = (flat > 0) & jnp.isfinite(flat)
    small = flat < 1
    d = jnp.where(valid, flat + small, 1) - 1 / 3
    uniforms = open_uniform(jax.random.fold_in(key, 0), (3, flat.size), d.dtype)
    draws = until_accepted(key, _attempt, d, uniforms[1:], 1 / 16)
    # Gamma(a) is Gamma(a + 1) times U^(1/a).
    draws += jnp.log(d) + jnp.where(small, jnp.log(uniforms[0]) / flat, 0)
    return jnp.where(valid, draws, jnp.nan).reshape(shape.shape)


def logit_beta(
    key: PRNGKeyArray, a: Float[Array, "*#batch"], b: Float[Array, "*#batch"]
) -> Float[Array, "*batch"]:
    """Draw the logits, log(x / (1 - x)), of Beta(a, b) variates x.

    The logit stays accurate where x itself would round to zero or to one.

    Args:
        key: A JAX random key.
        a: The first shape parameter, which must be positive.
        b: The second shape parameter, which must be positive.

    Returns:
        The logits, in the shape to which `a` and `b` broadcast.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.random import logit_beta

        shares = jax.nn.sigmoid(logit_beta(jax.random.key(0), jnp.ones(3), jnp.array(2.0)))
        ```
    """
    log_gamma_a, log_gamma_b = log_gamma(key, jnp.stack(jnp.broadcast_arrays(a, b)))
    return log_gamma_a - log_gamma_b
