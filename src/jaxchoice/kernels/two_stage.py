"""A two-stage integrator for Hamiltonian moves in very many dimensions.

It spaces its gradients unevenly, so as to minimise the leading terms of its error (McLachlan 1995).
For the same number of gradients, its error in the energy is less than the leapfrog's. The flow
between the gradients is the caller's, so it can follow a part of the density exactly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

# The time from the start of a double step, which lasts for two, to its first gradient.
FIRST_STAGE = 2 * 0.1931833


def integrate(
    particle: PyTree,
    flow: Callable[[PyTree, Float[Array, ""] | float], PyTree],
    kick: Callable[[PyTree], PyTree],
    steps: Int[Array, ""],
    block: int = 2,
) -> PyTree:
    """Follow Hamilton's equations for about `steps` steps, at the cost of one `kick` each.

    `flow(particle, time)` moves the particle freely for a time that is counted in steps, and
    `kick(particle)` adds one step's force to its momentum.

    The steps are rounded to a multiple of `block`, which must be even. The loop is tested once for
    each block, which matters on a GPU, where the host must wait for every test.
    """

    def one_block(number: Array, particle: PyTree) -> PyTree:
        def stage(turn: Array, particle: PyTree) -> PyTree:
            across = jnp.where((number == 0) & (turn == 0), FIRST_STAGE, 2 * FIRST_STAGE)
            return kick(flow(particle, jnp.where(turn % 2, 2 - 2 * FIRST_STAGE, across)))

        return jax.lax.fori_loop(0, block, stage, particle)

    blocks = jnp.maximum((steps + block // 2) // block, 1)
    return flow(jax.lax.fori_loop(0, blocks, one_block, particle), FIRST_STAGE)
