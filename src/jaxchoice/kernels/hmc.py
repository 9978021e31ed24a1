"""Hamiltonian Monte Carlo for many conditionally independent units at once.

A ragged panel is evaluated for all its subjects in one pass, but each subject accepts on its
own, and successive Gibbs blocks hand on the likelihood that they ended with. BlackJAX's kernels
take one scalar density and keep no such cache, so they would cost a further pass at every move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice.kernels.leapfrog import Particle, advanced, leapfrog
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.trees import where_units
from jaxchoice.random import normal_quantile, open_uniform

TARGET_ACCEPTANCE = 0.72
# Leapfrog is unstable from a step of 2 on a whitened normal.
LARGEST_STEP = 1.5


class Point(NamedTuple):
    """A target evaluated at one position. Every leaf has the units on its first axis."""

    log_density: Float[Array, " unit"]
    gradient: Float[Array, "unit dim"]
    cache: Any = None


class HmcState(NamedTuple):
    """Where every unit stands, and the target there."""

    position: Float[Array, "unit dim"]
    point: Point

    @classmethod
    def at_zero(cls, point: Point) -> "HmcState":
        """The state of a target whose coordinates are centred on where the units stand."""
        return cls(jnp.zeros_like(point.gradient), point)


def jittered(step_size: Float[Array, "*unit"], uniform: Float[Array, "*unit"]) -> Array:
    """Step sizes shrunk at random, so that a unit in a sharply curved region still moves."""
    return step_size * (1 - 0.8 * uniform**4)


def varied(key: PRNGKeyArray, steps: Int[Array, ""]) -> Int[Array, ""]:
    """About this many steps. A long trajectory of one length takes some directions full circle."""
    return jnp.ceil(steps * jax.random.uniform(key, minval=0.4, maxval=1.6)).astype(steps.dtype)


def _noise(
    key: PRNGKeyArray, step_size: Float[Array, " unit"], dim: int
) -> tuple[Float[Array, "unit dim"], Float[Array, "unit 1"], Float[Array, " unit"]]:
    """Momenta, step sizes, and the uniforms that decide acceptance."""
    uniform = open_uniform(key, (step_size.size, dim + 2), step_size.dtype)
    size = jittered(step_size, uniform[:, 0])
    return normal_quantile(uniform[:, 2:]), size[:, None], uniform[:, 1]


def _kinetic_loss(before: Particle, after: Particle) -> Float[Array, " unit"]:
    return (before.momentum**2 - after.momentum**2).sum(1) / 2


def step(
    key: PRNGKeyArray,
    state: HmcState,
    target: Callable[[Array], Point],
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
    approximate_gradient: Callable[[Array], Array] | None = None,
) -> tuple[HmcState, MoveInfo]:
    """Make one transition for every unit. Masses are one, so coordinates should be whitened.

    `target(position)` evaluates all the units. A proposal that is not finite is rejected.

    `approximate_gradient(position)` may stand in for the gradient between the trajectory's ends.
    Any function of the position keeps the move exact, and its errors only lower the acceptance.
    """
    momentum, size, level = _noise(key, step_size, state.position.shape[1])
    start = Particle(state.position, momentum, state.point.gradient, state.point)

    def evaluate(position: Array) -> tuple[Array, Point]:
        point = target(position)
        return point.gradient, point

    if approximate_gradient is None:
        end = leapfrog(start, evaluate, size, steps)
    else:
        # The inner steps lie between two half steps, each of which has an exact gradient.
        momentum = advanced(momentum, start.gradient, size, 0.5)
        inner = Particle(advanced(start.position, momentum, size, 0.5), momentum)
        inner = leapfrog(inner, lambda x: (approximate_gradient(x), None), size, steps - 1)
        position = advanced(inner.position, inner.momentum, size, 0.5)
        gradient, point = evaluate(position)
        end = Particle(position, advanced(inner.momentum, gradient, size, 0.5), gradient, point)
    log_ratio = end.cache.log_density - state.point.log_density + _kinetic_loss(start, end)
    acceptance = acceptance_probability(log_ratio)
    proposal = HmcState(end.position, end.cache)
    return where_units(level < acceptance, proposal, state), MoveInfo(acceptance)


def gradient_step(
    key: PRNGKeyArray,
    position: Float[Array, "unit dim"],
    log_density: Callable[[Array], Array],
    gradient: Callable[[Array], Array],
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "unit dim"], MoveInfo]:
    """`step` for a target whose gradient is much cheaper than its value.

    The log density is evaluated only at the trajectory's two ends, and no gradient is kept.
    """
    momentum, size, level = _noise(key, step_size, position.shape[1])
    start = Particle(position, momentum)
    end = leapfrog(start, lambda x: (gradient(x), None), size, steps)
    before, after = jax.lax.map(log_density, jnp.stack([position, end.position]))
    acceptance = acceptance_probability(after - before + _kinetic_loss(start, end))
    return where_units(level < acceptance, end.position, position), MoveInfo(acceptance)


def tuning_memory(progress: float) -> float:
    """The share of an old estimate of curvature to keep, `progress` of the way through warm-up."""
    return min(0.85, 4 * progress)


def adapt_step_size(
    step_size: Float[Array, " unit"],
    acceptance: Float[Array, " unit"],
    gain: Float[Array, "..."],
    target: float | Array = TARGET_ACCEPTANCE,
) -> Float[Array, " unit"]:
    """Nudge step sizes towards the target acceptance rate. A gain of zero changes nothing."""
    return jnp.minimum(step_size * jnp.exp(gain * (acceptance - target)), LARGEST_STEP)


__getattr__ = _compat.released_names(__name__)
