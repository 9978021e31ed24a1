"""The leapfrog integrator, which every Hamiltonian move uses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Int, PyTree


class Particle(NamedTuple):
    """A position and a momentum, with the log density's gradient there if that is known."""

    position: PyTree
    momentum: PyTree
    gradient: PyTree = None
    cache: PyTree = None  # whatever else came with the gradient, such as the log density


def advanced(values: PyTree, rates: PyTree, step_size: PyTree, steps: float) -> PyTree:
    """`values + steps * step_size * rates`, leaf by leaf.

    It moves positions by their momenta, or momenta by the gradient, for a whole or a half step.
    """
    return jax.tree.map(lambda x, rate, size: x + steps * size * rate, values, rates, step_size)


def leapfrog(
    particle: Particle,
    evaluate: Callable[[PyTree], tuple[PyTree, PyTree]],
    step_size: PyTree,
    steps: Int[Array, ""] | int,
    block: int = 1,
) -> Particle:
    """Follow Hamilton's equations with unit masses, at the cost of one evaluation a step.

    `evaluate(position)` gives the gradient and a cache. `step_size` has the position's structure.
    A particle that comes with its gradient is evaluated at the end of each step, and leaves with
    the last gradient and cache. One that comes without is evaluated in the middle of each step,
    which saves an evaluation at the start.

    `steps` must be a multiple of `block`. The loop is tested once for each block, which matters on
    a GPU, where the host must wait for every test.
    """

    def at_the_end(_: Array, particle: Particle) -> Particle:
        momentum = advanced(particle.momentum, particle.gradient, step_size, 0.5)
        position = advanced(particle.position, momentum, step_size, 1.0)
        gradient, cache = evaluate(position)
        return Particle(position, advanced(momentum, gradient, step_size, 0.5), gradient, cache)

    def in_the_middle(_: Array, particle: Particle) -> Particle:
        position = advanced(particle.position, particle.momentum, step_size, 0.5)
        momentum = advanced(particle.momentum, evaluate(position)[0], step_size, 1.0)
        return Particle(advanced(position, momentum, step_size, 0.5), momentum)

    one_step = in_the_middle if particle.gradient is None else at_the_end
    if block == 1:
        return jax.lax.fori_loop(0, steps, one_step, particle)

    def one_block(_: Array, particle: Particle) -> Particle:
        return jax.lax.fori_loop(0, block, one_step, particle)

    return jax.lax.fori_loop(0, steps // block, one_block, particle)
