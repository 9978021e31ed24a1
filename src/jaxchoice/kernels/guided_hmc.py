"""Exact moves on a costly posterior that take most of their steps on a cheap surrogate of it.

A *leap* makes a few HMC transitions on the surrogate, and accepts where they end by one evaluation
of the posterior (Liu, 2001, section 9.4.3). It needs a close surrogate. A *trajectory* follows the
surrogate's dynamics, and is kicked at intervals by the surrogate's error in the gradient (Neal,
2011, section 5.5.1). It needs only a rough one. With any fixed surrogate, both leave the posterior
invariant. Coordinates should be whitened.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels.hmc import HmcState, Point, jittered
from jaxchoice.kernels.leapfrog import Particle, leapfrog
from jaxchoice.kernels.move import MoveInfo, acceptance_probability, divergent_share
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
    evaluations: Int[Array, ""]
    surrogate_acceptance: Float[Array, ""]  # the mean over a leap's transitions
    surrogate_divergence: Float[Array, ""]  # the share of them that diverged


def _energy(particle: Particle) -> Float[Array, ""]:
    """On the surrogate, whose log density is a particle's cache."""
    return particle.momentum @ particle.momentum / 2 - particle.cache


def _flow(surrogate: Callable, particle: Particle, time: Array, step_size: Array) -> Particle:
    steps = jnp.minimum(jnp.ceil(time / step_size), MOST_SURROGATE_STEPS).astype(int)
    return leapfrog(particle, surrogate, jnp.minimum(time / steps, step_size), steps)


def step(
    key: PRNGKeyArray,
    state: HmcState,
    posterior: Callable[[Float[Array, " dim"], Point, Bool[Array, ""]], Point],
    surrogate: Callable[[Float[Array, " dim"]], Float[Array, ""]],
    plan: Plan,
) -> tuple[HmcState, MoveInfo]:
    """Make a leap or a trajectory. The `proposal` of its info is a `Proposal`.

    `posterior(shift, previous, last)` may use the previous point's cache to save work, but not to
    change its answer. Only the `last` point's log density must be exact, and any function of the
    position may stand in for the gradient. A leap needs no gradient, which may then be NaN. A
    trajectory from such a point begins by evaluating it again. All of this shares one loop, so that
    each density is compiled only once.
    """
    key_velocity, key_uniform = jax.random.split(key)
    rounds, (origin, start) = TRANSITIONS_IN_A_LEAP, state
    velocities = jax.random.normal(key_velocity, (rounds + 1, origin.size))
    uniform = jax.random.uniform(key_uniform, (3, rounds + 1))
    lengths, jitters, levels = plan.length * (0.6 + 0.8 * uniform[0]), *uniform[1:]
    steps = jnp.minimum(jnp.ceil(lengths[-1] / plan.step_size), MOST_EVALUATIONS).astype(int)
    interval = jittered(jnp.minimum(lengths[-1] / steps, plan.step_size), jitters[-1])
    steps = jnp.where(plan.leap, 1, steps)

    def differentiated(shift: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(surrogate)(shift)[::-1]

    def on_the_surrogate(turn: Array, carry: tuple[Particle, Array]) -> tuple[Particle, Array]:
        """One of a leap's transitions, or else the flow between two kicks."""
        before, acceptances = carry
        before = before._replace(momentum=jnp.where(plan.leap, velocities[turn], before.momentum))
        time = jnp.where(plan.leap, lengths[turn], interval)
        after = _flow(
            differentiated, before, time, jittered(plan.surrogate_step_size, jitters[turn])
        )
        acceptance = acceptance_probability(_energy(before) - _energy(after))
        moves = ~plan.leap | (levels[turn] < acceptance)
        return where_all(moves, after, before), acceptances.at[turn].set(acceptance)

    def kicked(particle: Particle, point: Point, time: Array) -> Particle:
        kick = jnp.where(time > 0, time * (point.gradient - particle.gradient), 0)
        return particle._replace(momentum=particle.momentum + kick)

    def advance(number: Array, carry: Any) -> Any:
        particle, point, _ = carry
        half = jnp.where(plan.leap | (number < 0), 0, interval / 2)
        turns = jnp.where(plan.leap, rounds, number >= 0)
        begun = kicked(particle, point, half), jnp.ones(rounds)
        particle, acceptances = jax.lax.fori_loop(0, turns, on_the_surrogate, begun)
        point = posterior(particle.position, point, number == steps - 1)
        return kicked(particle, point, half), point, acceptances

    first = Particle(origin, velocities[-1], *differentiated(origin))
    again = (~plan.leap & jnp.isnan(start.gradient).any()).astype(int)
    begun = first, start, jnp.ones(rounds)
    last, end, inner = jax.lax.fori_loop(-again, steps, advance, begun)
    kinetic = (last.momentum @ last.momentum - first.momentum @ first.momentum) / 2
    correction = jnp.where(plan.leap, last.cache - first.cache, kinetic)
    acceptance = acceptance_probability(end.log_density - start.log_density - correction)
    accepted = levels[-1] < acceptance
    proposal = Proposal(
        last.position, end, accepted, again + steps, inner.mean(), divergent_share(inner)
    )
    state = where_all(accepted, HmcState(last.position, end), state)
    return state, MoveInfo(acceptance, proposal)
