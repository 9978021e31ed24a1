"""Evaluating the posterior from the host, one position after another."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxchoice._xla.compiling import CPU_OPTIONS
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.integration.cells import Solution, starting_from


class Located(NamedTuple):
    """A position, with the log posterior, its gradient and the inverted shares there."""

    position: Float[np.ndarray, " dim"]
    log_density: Float[np.ndarray, ""]
    gradient: Float[np.ndarray, " dim"]
    utility: Float[np.ndarray, "block cell product"]
    log_determinant: Float[np.ndarray, ""]


def _value_and_gradient(
    target: Target, position: Array, start: Solution
) -> tuple[tuple[Array, Solution], Array]:
    return jax.value_and_grad(target.log_density, has_aux=True)(position, start)


value_and_gradient = jax.jit(_value_and_gradient, compiler_options=CPU_OPTIONS)
_starting_from = jax.jit(starting_from)


class Walker:
    """Evaluates the target, starting each inversion from the last `solution` that succeeded."""

    def __init__(self, target: Target, utility: np.ndarray | None = None) -> None:
        self.target = jax.device_put(target)
        self.solution = _starting_from(self.target.panel.cells.without_nodes(), utility)

    def __call__(self, position: Float[np.ndarray, " dim"]) -> Located:
        (value, solution), gradient = value_and_gradient(self.target, position, self.solution)
        if np.isfinite(value):
            self.solution = solution
        return Located(
            position.copy(),
            np.asarray(value),
            np.asarray(gradient),
            np.asarray(solution.utility),
            np.asarray(np.sum(np.asarray(solution.log_determinant))),
        )
