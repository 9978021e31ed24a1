"""Exact moves on a costly posterior that take most of their steps on a cheap surrogate of it.

There are two kinds. A *leap* makes a few HMC transitions on the surrogate, and accepts or rejects
their end point by one evaluation of the posterior (Liu, 2001, section 9.4.3). It needs an accurate
surrogate. A *trajectory* follows the surrogate's dynamics, and at intervals its momentum gets a
*kick*, which corrects for the difference between the posterior's gradient and the surrogate's
(Neal, 2011, section 5.5.1). It tolerates a less accurate surrogate. With any fixed surrogate, both
leave the posterior invariant. Coordinates should be whitened.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla import across_chains
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels.hmc import HmcState, Point, jittered
from jaxchoice.kernels.leapfrog import Particle, leapfrog
from jaxchoice.kernels.move import MoveInfo, acceptance_probability, divergent_share
from jaxchoice.kernels.trees import where_all

MOST_EVALUATIONS, MOST_SURROGATE_STEPS = 100, 200
# Enough to cross a posterior that is a few times wider than its metric in some direction.
TRANSITIONS_IN_A_LEAP = 12
# A GPU takes the surrogate's steps in whole blocks, since the host must wait to test the loop.
GPU_BLOCK = 8


class Plan(NamedTuple):
    """The tuning of one move: whether it is a leap or a trajectory, and its step sizes."""

    leap: Bool[Array, ""]
    length: Float[Array, ""]  # the mean integration time, on the posterior or the surrogate
    step_size: Float[Array, ""]  # between evaluations of the posterior
    surrogate_step_size: Float[Array, ""]


class Proposal(NamedTuple):
    """The point that a move proposed, whether it was accepted, and what it cost."""

    shift: Float[Array, " dim"]
    end: Point
    accepted: Bool[Array, ""]
    evaluations: Int[Array, ""]  # of the posterior
    surrogate_acceptance: Float[Array, ""]  # the mean over a leap's transitions
    surrogate_divergence: Float[Array, ""]  # the share of them that diverged


def _energy(particle: Particle) -> Float[Array, ""]:
    """The Hamiltonian on the surrogate, whose log density the particle keeps in its cache."""
    return particle.momentum @ particle.momentum / 2 - particle.cache


def _flow(
    surrogate: Callable[[Array], tuple[Array, Array]],
    particle: Particle,
    time: Array,
    step_size: Array,
) -> Particle:
    """Follow the surrogate's dynamics for this time, or as much of it as the step limit allows."""
    steps = jnp.minimum(jnp.ceil(time / step_size), MOST_SURROGATE_STEPS).astype(int)
    block = GPU_BLOCK if on_gpu() else 1
    steps += -steps % block
    return leapfrog(particle, surrogate, jnp.minimum(time / steps, step_size), steps, block)


def step(
    key: PRNGKeyArray,
    state: HmcState,
    posterior: Callable[[Float[Array, " dim"], Point, Bool[Array, ""]], Point],
    surrogate: Callable[[Float[Array, " dim"]], Float[Array, ""]],
    plan: Plan,
) -> tuple[HmcState, MoveInfo]:
    """Make a leap or a trajectory, as `plan` says. The `MoveInfo` holds a `Proposal`.

    `posterior(shift, previous, last)` evaluates the posterior at the position `shift`. It may use
    the cache of the `previous` point to save work, but not to change its answer. The log density
    must be exact only where `last` is true, and any function of the position may stand in for the
    gradient. A leap needs no gradient, so there it may be NaN. A trajectory that starts from such a
    point begins by evaluating it again. Both kinds of move share one loop, so that each density is
    compiled only once.
    """
    key_velocity, key_uniform = jax.random.split(key)
    rounds, (origin, start) = TRANSITIONS_IN_A_LEAP, state
    velocities = jax.random.normal(key_velocity, (rounds + 1, origin.size))
    uniform = jax.random.uniform(key_uniform, (3, rounds + 1))
    # Chains that are vectorised on a GPU share their numbers of steps, so none waits for another.
    stretches, jitters = across_chains.first(uniform[:2])
    lengths, accept_uniforms = plan.length * (0.6 + 0.8 * stretches), uniform[2]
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
        moves = ~plan.leap | (accept_uniforms[turn] < acceptance)
        return where_all(moves, after, before), acceptances.at[turn].set(acceptance)

    def kicked(particle: Particle, point: Point, time: Array) -> Particle:
        kick = jnp.where(time > 0, time * (point.gradient - particle.gradient), 0)
        return particle._replace(momentum=particle.momentum + kick)

    def advance(
        number: Array, carry: tuple[Particle, Point, Array]
    ) -> tuple[Particle, Point, Array]:
        particle, point, _ = carry
        half = jnp.where(plan.leap | (number < 0), 0, interval / 2)
        turns = jnp.where(plan.leap, rounds, number >= 0)
        initial = kicked(particle, point, half), jnp.ones(rounds)
        particle, acceptances = jax.lax.fori_loop(0, turns, on_the_surrogate, initial)
        point = posterior(particle.position, point, number == steps - 1)
        return kicked(particle, point, half), point, acceptances

    first = Particle(origin, velocities[-1], *differentiated(origin))
    lacks_gradient = ~plan.leap & jnp.isnan(start.gradient).any()
    reevaluations = across_chains.any_chain(lacks_gradient).astype(int)
    initial = first, start, jnp.ones(rounds)
    last, end, surrogate_acceptances = jax.lax.fori_loop(-reevaluations, steps, advance, initial)
    kinetic = (last.momentum @ last.momentum - first.momentum @ first.momentum) / 2
    correction = jnp.where(plan.leap, last.cache - first.cache, kinetic)
    acceptance = acceptance_probability(end.log_density - start.log_density - correction)
    accepted = accept_uniforms[-1] < acceptance
    proposal = Proposal(
        last.position,
        end,
        accepted,
        reevaluations + steps,
        surrogate_acceptances.mean(),
        divergent_share(surrogate_acceptances),
    )
    state = where_all(accepted, HmcState(last.position, end), state)
    return state, MoveInfo(acceptance, proposal)
