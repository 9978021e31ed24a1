"""Climbing a smooth function with optax, and measuring its curvature."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jaxchoice._xla.compiling import CPU_OPTIONS

# A function to maximise, of some fixed arrays and a position.
Objective = Callable[[PyTree, Array], Array]
# The search stops once this many iterations together have gained this little log density.
PATIENCE, ENOUGH = 5, 1e-4
MEMORY = 30
NUDGE = 1e-5

_OPTIMISER = optax.lbfgs(memory_size=MEMORY)


@partial(jax.jit, static_argnums=0, compiler_options=CPU_OPTIONS)
def value_and_gradient(objective: Objective, fixed: PyTree, position: Array) -> tuple[Array, Array]:
    """Of the objective, in the position."""
    return jax.value_and_grad(objective, 1)(fixed, position)


@partial(jax.jit, static_argnums=0, compiler_options=CPU_OPTIONS)
def _iterate(
    objective: Objective, fixed: PyTree, position: Array, state: PyTree, loss: Array, slope: Array
) -> tuple[Array, PyTree, Array, Array]:
    def loss_at(position: Array) -> Array:
        value = objective(fixed, position)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    change, state = _OPTIMISER.update(
        slope, state, position, value=loss, grad=slope, value_fn=loss_at
    )
    ends = (optax.tree_utils.tree_get(state, name) for name in ("value", "grad"))
    return position + change, state, *ends


def climb(
    objective: Objective, fixed: PyTree, start: np.ndarray, most_iterations: int
) -> tuple[np.ndarray, float]:
    """The highest point that L-BFGS reaches, and how far it is above the start."""
    value, gradient = value_and_gradient(objective, fixed, start)
    # By way of NumPy, no leaf is weakly typed, and every iteration has one compiled program.
    state = jax.tree.map(np.asarray, _OPTIMISER.init(start))
    carry, best, losses = (start, state, -value, -gradient), start, [-float(value)]
    for _ in range(most_iterations):
        carry = _iterate(objective, fixed, *carry)
        if not carry[2] < losses[-1]:
            break
        best, losses = np.asarray(carry[0]), [*losses, float(carry[2])]
        if len(losses) > PATIENCE and losses[-1 - PATIENCE] - losses[-1] < ENOUGH:
            break
    return best, losses[0] - losses[-1]


def slopes(
    function: Callable[[np.ndarray], np.ndarray],
    position: np.ndarray,
    directions: Iterable[np.ndarray],
) -> Float[np.ndarray, "direction *value"]:
    """A function's derivative along each direction, by central differences.

    Unlike a second pass of autodiff, this compiles nothing, and works through any custom gradient.
    """
    ends = ((function(position + NUDGE * d), function(position - NUDGE * d)) for d in directions)
    return np.array([(np.asarray(up) - np.asarray(down)) / (2 * NUDGE) for up, down in ends])
