"""Tailored Metropolis-Hastings (Chib and Greenberg 1995) for log-concave conditionals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.random import normal_quantile, open_uniform

DEGREES_OF_FREEDOM = 10
# Uniforms that one move needs beyond one for each dimension.
EXTRA_UNIFORMS = DEGREES_OF_FREEDOM // 2 + 1


def step(
    key: PRNGKeyArray,
    position: Float[Array, " dim"],
    log_density: Callable[[Array], Array],
    curvature: Callable[[Array], tuple[Array, Array]],
    anchor: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], MoveInfo]:
    """Make one tailored Metropolis-Hastings transition (Chib and Greenberg 1995).

    Newton's method finds the approximate mode of a log-concave target. The proposal is a Student t
    with 10 degrees of freedom, centred on that mode and scaled by the curvature at the last Newton
    step.

    Args:
        key: A JAX random key.
        position: The current value, of shape (dim,).
        log_density: A function from a position to its log density, up to a constant.
        curvature: A function from a position to the log density's gradient and its negative
            Hessian, which must be positive definite.
        anchor: Where Newton's method starts. It must not depend on `position`. The move is then
            exact however early the search stops.

    Returns:
        The new position, and a `MoveInfo` with the acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import tailored

        key, position, anchor = jax.random.key(0), jnp.ones(2), jnp.zeros(2)
        position, info = tailored.step(
            key, position, lambda x: -x @ x / 2, lambda x: (-x, jnp.eye(2)), anchor
        )
        ```
    """
    uniform = open_uniform(key, (position.size + EXTRA_UNIFORMS,), position.dtype)
    return given_uniforms(uniform, position, log_density, curvature, anchor)


def given_uniforms(
    uniform: Float[Array, " noise"],
    position: Float[Array, " dim"],
    log_density: Callable[[Array], Array],
    curvature: Callable[[Array], tuple[Array, Array]],
    anchor: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], MoveInfo]:
    """`step`, given its `dim + EXTRA_UNIFORMS` uniforms, so that a loop can draw them at once."""
    dim = position.size

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, mode, _, _ = carry
        gradient, precision = curvature(mode)
        change = gradient / precision[0] if dim == 1 else jnp.linalg.solve(precision, gradient)
        distance = jnp.sqrt(change @ gradient)
        # Damping keeps a poor anchor from overshooting.
        damping = jnp.where(distance > 4, 4 / distance, 1) ** 0.5
        return count + 1, mode + damping * change, precision, distance

    _, mode, precision, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < 50) & (carry[3] > 1.0),
        newton,
        (jnp.array(0), anchor, jnp.eye(dim, dtype=anchor.dtype), jnp.array(jnp.inf, anchor.dtype)),
    )
    chi_square = -2 * jnp.log(uniform[dim + 1 :]).sum()
    noise = normal_quantile(uniform[:dim]) * jnp.sqrt(DEGREES_OF_FREEDOM / chi_square)
    if dim == 1:
        candidate = mode + noise / jnp.sqrt(precision[0])
    else:
        upper = jnp.linalg.cholesky(precision).T
        candidate = mode + jax.scipy.linalg.solve_triangular(upper, noise)

    def log_weight(x: Array) -> Array:
        square = (x - mode) @ precision @ (x - mode) / DEGREES_OF_FREEDOM
        return log_density(x) + (DEGREES_OF_FREEDOM + dim) / 2 * jnp.log1p(square)

    acceptance = acceptance_probability(log_weight(candidate) - log_weight(position))
    return jnp.where(uniform[dim] < acceptance, candidate, position), MoveInfo(acceptance)


__getattr__ = _compat.released_names(__name__)
