"""Tailored Metropolis-Hastings (Chib and Greenberg 1995) for log-concave conditionals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxchoice.kernels.hmc import acceptance_probability
from jaxchoice.random import normal_quantile

DEGREES_OF_FREEDOM = 10
# Uniforms that one move needs beyond one for each dimension.
EXTRA_UNIFORMS = DEGREES_OF_FREEDOM // 2 + 1


def tailored_step(
    uniform: Float[Array, " noise"],
    log_density: Callable[[Array], Array],
    curvature: Callable[[Array], tuple[Array, Array]],
    position: Float[Array, " dim"],
    anchor: Float[Array, " dim"],
) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """Propose from a Student t at the mode, scaled by the curvature there.

    `curvature(x)` gives the gradient and the negative Hessian. Newton's method starts from
    `anchor`, which must not depend on `position`; the move is then exact however early the
    search stops. `uniform` holds `dim + EXTRA_UNIFORMS` numbers, so that a caller in a loop can
    draw them in bulk. Returns the new position and the acceptance probability.
    """
    dim = position.size

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, mode, _, _ = carry
        gradient, precision = curvature(mode)
        step = gradient / precision[0] if dim == 1 else jnp.linalg.solve(precision, gradient)
        distance = jnp.sqrt(step @ gradient)
        # Damping keeps a poor anchor from overshooting.
        damping = jnp.where(distance > 4, 4 / distance, 1) ** 0.5
        return count + 1, mode + damping * step, precision, distance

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
    return jnp.where(uniform[dim] < acceptance, candidate, position), acceptance
