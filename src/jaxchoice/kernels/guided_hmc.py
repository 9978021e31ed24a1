"""Exact moves on a costly posterior that take most of their steps on a cheap surrogate of it.

A *leap* makes a few HMC transitions on the surrogate, and accepts where they end by one evaluation
of the posterior (Liu, 2001, section 9.4.3). It needs a close surrogate. A *trajectory* follows the
surrogate's dynamics, and is kicked at intervals by the surrogate's error in the gradient (Neal,
2011, section 5.5.1). It needs only a rough one. With any fixed surrogate, both leave the posterior
invariant. Coordinates are whitened, and centred on the current state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels.hmc import Point, acceptance_probability, divergent_share, jittered
from jaxchoice.kernels.trees import where_all

MOST_EVALUATIONS, MOST_SURROGATE_STEPS = 100, 200
# Enough to cross a posterior that is a few times wider than its metric in some direction.
TRANSITIONS_IN_A_LEAP = 12


class Plan(NamedTuple):
    """How to make one move."""

    leap: Bool[Array, ""]
    length: Float[Array, ""]  # of a trajectory on average, on the posterior or the surrogate
    step_size: Float[Array, ""]  # between evaluations of the posterior
    surrogate_step_size: Float[Array, ""]


class Proposal(NamedTuple):
    """A move, and whether to make it."""

    shift: Float[Array, " dim"]
    end: Point
    accepted: Bool[Array, ""]
    acceptance: Float[Array, ""]
    evaluations: Int[Array, ""]
    surrogate_acceptance: Float[Array, ""]  # the mean over a leap's transitions
    surrogate_divergence: Float[Array, ""]  # the share of them that diverged


class _Particle(NamedTuple):
    shift: Array
    velocity: Array
    log_density: Array  # the surrogate's, as is the gradient
    gradient: Array

    @property
    def energy(self) -> Array:
        return self.velocity @ self.velocity / 2 - self.log_density


def _flow(surrogate: Callable, particle: _Particle, time: Array, step_size: Array) -> _Particle:
    steps = jnp.minimum(jnp.ceil(time / step_size), MOST_SURROGATE_STEPS).astype(int)
    size = jnp.minimum(time / steps, step_size)

    def leapfrog(_: Array, particle: _Particle) -> _Particle:
        velocity = particle.velocity + size / 2 * particle.gradient
        shift = particle.shift + size * velocity
        log_density, gradient = surrogate(shift)
        return _Particle(shift, velocity + size / 2 * gradient, log_density, gradient)

    return jax.lax.fori_loop(0, steps, leapfrog, particle)


def propose(
    key: PRNGKeyArray,
    posterior: Callable[[Float[Array, " dim"], Point, Bool[Array, ""]], Point],
    surrogate: Callable[[Float[Array, " dim"]], Float[Array, ""]],
    start: Point,
    plan: Plan,
) -> Proposal:
    """A leap or a trajectory from `start`, which is the posterior at a shift of zero.

    `posterior(shift, previous, last)` may use the previous point's cache to save work, but not to
    change its answer. Only the `last` point's log density must be exact, and any function of the
    position may stand in for the gradient. A leap needs no gradient, which may then be NaN. A
    trajectory from such a point begins by evaluating it again. All of this shares one loop, so that
    each density is compiled only once.
    """
    key_velocity, key_uniform = jax.random.split(key)
    rounds, still = TRANSITIONS_IN_A_LEAP, jnp.zeros_like(start.gradient)
    velocities = jax.random.normal(key_velocity, (rounds + 1, still.size))
    uniform = jax.random.uniform(key_uniform, (3, rounds + 1))
    lengths, jitters, levels = plan.length * (0.6 + 0.8 * uniform[0]), *uniform[1:]
    steps = jnp.minimum(jnp.ceil(lengths[-1] / plan.step_size), MOST_EVALUATIONS).astype(int)
    interval = jittered(jnp.minimum(lengths[-1] / steps, plan.step_size), jitters[-1])
    steps = jnp.where(plan.leap, 1, steps)
    differentiated = jax.value_and_grad(surrogate)

    def on_the_surrogate(turn: Array, carry: tuple[_Particle, Array]) -> tuple[_Particle, Array]:
        """One of a leap's transitions, or else the flow between two kicks."""
        before, acceptances = carry
        before = before._replace(velocity=jnp.where(plan.leap, velocities[turn], before.velocity))
        time = jnp.where(plan.leap, lengths[turn], interval)
        after = _flow(
            differentiated, before, time, jittered(plan.surrogate_step_size, jitters[turn])
        )
        acceptance = acceptance_probability(before.energy - after.energy)
        moves = ~plan.leap | (levels[turn] < acceptance)
        return where_all(moves, after, before), acceptances.at[turn].set(acceptance)

    def kicked(particle: _Particle, point: Point, time: Array) -> _Particle:
        kick = jnp.where(time > 0, time * (point.gradient - particle.gradient), 0)
        return particle._replace(velocity=particle.velocity + kick)

    def advance(number: Array, carry: Any) -> Any:
        particle, point, _ = carry
        half = jnp.where(plan.leap | (number < 0), 0, interval / 2)
        turns = jnp.where(plan.leap, rounds, number >= 0)
        begun = kicked(particle, point, half), jnp.ones(rounds)
        particle, acceptances = jax.lax.fori_loop(0, turns, on_the_surrogate, begun)
        point = posterior(particle.shift, point, number == steps - 1)
        return kicked(particle, point, half), point, acceptances

    first = _Particle(still, velocities[-1], *differentiated(still))
    again = (~plan.leap & jnp.isnan(start.gradient).any()).astype(int)
    begun = first, start, jnp.ones(rounds)
    last, end, inner = jax.lax.fori_loop(-again, steps, advance, begun)
    kinetic = (last.velocity @ last.velocity - first.velocity @ first.velocity) / 2
    correction = jnp.where(plan.leap, last.log_density - first.log_density, kinetic)
    acceptance = acceptance_probability(end.log_density - start.log_density - correction)
    outcome = levels[-1] < acceptance, acceptance, again + steps
    return Proposal(last.shift, end, *outcome, inner.mean(), divergent_share(inner))
