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


def hmc_step(
    key: PRNGKeyArray,
    target: Callable[[Array], Point],
    start: Point,
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
    rough: Callable[[Array], Array] | None = None,
) -> tuple[Float[Array, "unit dim"], Point, Float[Array, " unit"]]:
    """Make one transition for every unit, in whitened coordinates centred on the current state.

    `target(shift)` evaluates all units at a shift from where they stand, and `start` is
    `target(0)`. Returns the shifts (zero where rejected), the target there, and the acceptance
    probabilities. A proposal that is not finite is rejected.

    `rough(shift)` may stand in for the gradient between the trajectory's ends. Any function of the
    position keeps the move exact, and its errors only lower the acceptance rate.
    """
    momentum, size, level = _noise(key, step_size, start.gradient.shape[1])

    def leapfrog(_: Array, carry: tuple[Array, Array, Point]) -> tuple[Array, Array, Point]:
        shift, velocity, point = carry
        velocity += size / 2 * point.gradient
        shift += size * velocity
        point = target(shift)
        return shift, velocity + size / 2 * point.gradient, point

    still = jnp.zeros_like(momentum)
    if rough is None:
        shift, velocity, end = jax.lax.fori_loop(0, steps, leapfrog, (still, momentum, start))
    else:

        def inner(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = carry[0] + size * carry[1]
            return shift, carry[1] + size * rough(shift)

        first = still, momentum + size / 2 * start.gradient
        shift, velocity = jax.lax.fori_loop(1, steps, inner, first)
        shift += size * velocity
        end = target(shift)
        velocity += size / 2 * end.gradient
    log_ratio = end.log_density - start.log_density + (momentum**2 - velocity**2).sum(1) / 2
    acceptance = acceptance_probability(log_ratio)
    shift, end = where_units(level < acceptance, (shift, end), (still, start))
    return shift, end, acceptance


def hmc_step_by_force(
    key: PRNGKeyArray,
    log_density: Callable[[Array], Array],
    force: Callable[[Array], Array],
    dim: int,
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "unit dim"], Float[Array, " unit"]]:
    """`hmc_step` for a target whose gradient is much cheaper than its value.

    `force(shift)` is the gradient of `log_density(shift)`. The leapfrog here drifts, kicks and
    drifts, so it needs no gradient at the start. Returns the shifts and acceptance probabilities.
    """
    momentum, size, level = _noise(key, step_size, dim)

    def leapfrog(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, velocity = carry
        shift += size / 2 * velocity
        velocity += size * force(shift)
        return shift + size / 2 * velocity, velocity

    still = jnp.zeros_like(momentum)
    shift, velocity = jax.lax.fori_loop(0, steps, leapfrog, (still, momentum))
    before, after = jax.lax.map(log_density, jnp.stack([still, shift]))
    acceptance = acceptance_probability(after - before + (momentum**2 - velocity**2).sum(1) / 2)
    return jnp.where((level < acceptance)[:, None], shift, 0), acceptance


def acceptance_probability(log_ratio: Float[Array, "*unit"]) -> Float[Array, "*unit"]:
    """The Metropolis-Hastings probability, with a NaN ratio counted as a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def divergent_share(acceptance: Float[Array, "*unit"]) -> Float[Array, ""]:
    """The share of the trajectories that diverged, from their acceptance probabilities.

    A probability underflows to zero only if the energy is not finite, or has risen by about 700
    (in float32, about 90). No stable trajectory does that.
    """
    return (acceptance == 0).mean(dtype=acceptance.dtype)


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
