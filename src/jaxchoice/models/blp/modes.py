"""The search for the posterior's mode and its curvature there, which runs on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from jaxchoice.errors import InputError
from jaxchoice.kernels.compiling import CPU_OPTIONS
from jaxchoice.kernels.metric import Metric, from_curvature
from jaxchoice.models.blp.cells import Solution, starting_from
from jaxchoice.models.blp.density import Target
from jaxchoice.models.protocol import Spread

MOST_ITERATIONS = 600
# The search stops once this many iterations together have gained this little log density.
PATIENCE, ENOUGH = 15, 0.05
# No coordinate is searched further than this from its start, where inversions could be slow.
REACH = 12.0
NUDGE = 1e-4
OVERDISPERSION = 1.5


class Located(NamedTuple):
    """A position, and what the target gives there."""

    position: Float[np.ndarray, " dim"]
    log_density: Float[np.ndarray, ""]
    gradient: Float[np.ndarray, " dim"]
    utility: Float[np.ndarray, "block cell product"]
    log_determinant: Float[np.ndarray, ""]


def _value_and_gradient(target: Target, position: Array, start: Solution) -> Any:
    return jax.value_and_grad(target.log_density, has_aux=True)(position, start)


value_and_gradient = jax.jit(_value_and_gradient, compiler_options=CPU_OPTIONS)
_starting_from = jax.jit(starting_from)


class Walker:
    """Evaluates the target, starting each inversion from the last that succeeded."""

    def __init__(self, target: Target, utility: np.ndarray | None = None) -> None:
        self._target, self._start = target, _starting_from(target.panel.cells, utility)

    def __call__(self, position: Float[np.ndarray, " dim"]) -> Located:
        (value, solution), gradient = value_and_gradient(self._target, position, self._start)
        if np.isfinite(value):
            self._start = solution
        return Located(
            position.copy(),
            np.asarray(value),
            np.asarray(gradient),
            np.asarray(solution.utility),
            np.asarray(np.sum(np.asarray(solution.log_determinant))),
        )


def _climb(target: Target, start: np.ndarray) -> Located:
    walker, heights = Walker(target), []
    best = walker(start)
    if not np.isfinite(best.log_density):
        return best

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        here = walker(position)
        if not np.isfinite(here.gradient).all():  # a wall, from which the line search backs off
            return 1e4 - float(best.log_density), np.zeros_like(position)
        best = max(best, here, key=lambda point: point.log_density)
        return -float(here.log_density), -here.gradient

    def stop_on_a_plateau(_: np.ndarray) -> None:
        heights.append(best.log_density)
        if len(heights) > PATIENCE and heights[-1] - heights[-1 - PATIENCE] < ENOUGH:
            raise StopIteration

    # With bounds on every side, the first trial would be a whole gradient's length away.
    bounds = scipy.optimize.Bounds(np.full_like(start, -np.inf), start + REACH)
    scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_on_a_plateau,
        options={"maxiter": MOST_ITERATIONS, "maxcor": 60, "ftol": 1e-13},
    )
    return best


def _metric(target: Target, mode: Located, spread: Spread) -> Metric:
    """Difference the gradient. Markets are independent, so one nudge serves them all."""
    shared, markets = target.shared, target.panel.rows.size
    own = (mode.position.size - shared) // markets
    basis = np.eye(shared + own)
    directions = np.hstack([basis[:, :shared], np.tile(basis[:, shared:], markets)])

    def columns(directions: np.ndarray) -> list[np.ndarray]:
        walker = Walker(target, mode.utility)
        return [mode.gradient - walker(mode.position + NUDGE * d).gradient for d in directions]

    parts = spread(columns, np.array_split(directions, 8))
    curvature = np.nan_to_num([column for part in parts for column in part]) / NUDGE
    by_market = curvature[:, shared:].reshape(shared + own, markets, own).transpose(1, 2, 0)
    return from_curvature(
        curvature[:shared, :shared], by_market[..., :shared], by_market[..., shared:]
    )


def locate(
    target: Target, starts: list[np.ndarray], rng: np.random.Generator, spread: Spread
) -> tuple[Metric, list[Located]]:
    """The metric at the best mode, and a first state for each chain, scattered round a mode.

    Each start is climbed on its own, and a chain stays at its own mode unless that is far lower
    than the best. So R-hat can still reveal modes that matter.
    """
    modes = spread(lambda start: _climb(target, start), starts)
    found = [mode for mode in modes if np.isfinite(mode.log_density)]
    if not found:
        raise InputError(
            "The shares could not be inverted at any start. Look for extreme values in the random "
            "terms, and for an sd_median in the wrong units."
        )
    best = max(found, key=lambda mode: mode.log_density)
    metric = _metric(target, best, spread)
    floor = best.log_density - 10 - np.sqrt(best.position.size)

    def scatter(task: tuple[Located, np.ndarray]) -> Located:
        mode = task[0] if task[0].log_density > floor else best
        walker, shift = Walker(target, mode.utility), OVERDISPERSION * metric.shift(task[1])
        for _ in range(12):
            here = walker(mode.position + shift)
            # Twice the drop that a normal posterior would give.
            if mode.log_density - here.log_density < OVERDISPERSION**2 * task[1] @ task[1]:
                return here
            shift *= 0.7
        return mode

    noise = rng.normal(size=(len(modes), best.position.size))
    return metric, spread(scatter, list(zip(modes, noise, strict=True)))
