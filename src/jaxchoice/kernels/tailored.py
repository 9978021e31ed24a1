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
    """Propose from a Student t at the mode, scaled by the curvature there.

    `curvature(x)` gives the gradient and the negative Hessian. Newton's method starts from
    `anchor`, which must not depend on `position`; the move is then exact however early the
    search stops.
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
    """`step` with its `dim + EXTRA_UNIFORMS` uniforms given, so that a loop can draw them in bulk."""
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
