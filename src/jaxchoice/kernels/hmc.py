"""Hamiltonian Monte Carlo (HMC) for many conditionally independent units at once.

A unit is usually a subject. An unbalanced panel is evaluated for all its subjects in one pass, but
each subject accepts or rejects separately, and each Gibbs block hands the likelihood that it ended
with to the next. BlackJAX's kernels take one scalar density and keep no such cache, so they would
cost a further pass at every move.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxchoice import _compat
from jaxchoice._xla import across_chains
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels.leapfrog import Particle, advanced, leapfrog
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.trees import where_units
from jaxchoice.random import normal_quantile, open_uniform

TARGET_ACCEPTANCE = 0.72
# On a standard normal target, the leapfrog integrator is unstable at step sizes of 2 or more.
LARGEST_STEP = 1.5
# A trajectory that is less likely than this to be accepted may be a sign that its chain is stuck.
HOPELESS = 0.02
MOST_MEASURED = 8


class Point(NamedTuple):
    """A target density, evaluated at one position of every unit.

    Attributes:
        log_density: Each unit's log density, up to a constant, of shape (unit,).
        gradient: Its gradient with respect to that unit's position, of shape (unit, dim).
        cache: Any pytree of other results to keep with the position. Each of its leaves must have
            the units on its first axis.
    """

    log_density: Float[Array, " unit"]
    gradient: Float[Array, "unit dim"]
    cache: PyTree = None


class HmcState(NamedTuple):
    """Every unit's position, and the target density there.

    Attributes:
        position: The positions, of shape (unit, dim).
        point: The target evaluated at `position`. It must be evaluated again whenever another Gibbs
            block changes the target.
    """

    position: Float[Array, "unit dim"]
    point: Point

    @classmethod
    def at_zero(cls, point: Point) -> "HmcState":
        """Make the state of a target whose coordinates are shifts from the current positions.

        Args:
            point: The target evaluated at a shift of zero.

        Returns:
            A state whose positions are all zero, in the shape of `point.gradient`.
        """
        return cls(jnp.zeros_like(point.gradient), point)


def jittered(step_size: Float[Array, "*unit"], uniform: Float[Array, "*unit"]) -> Array:
    """Step sizes shrunk at random, so that a unit in a sharply curved region still moves."""
    return step_size * (1 - 0.8 * uniform**4)


def varied(key: PRNGKeyArray, steps: Int[Array, ""]) -> Int[Array, ""]:
    """A random number of leapfrog steps, between about 0.4 and 1.6 times `steps`.

    If every trajectory had the same length, some directions would always end where they began.
    Chains that are vectorised on a GPU share the number, so that none waits for another.
    """
    factor = across_chains.first(jax.random.uniform(key, minval=0.4, maxval=1.6))
    return jnp.ceil(steps * factor).astype(steps.dtype)


def _noise(
    key: PRNGKeyArray, step_size: Float[Array, " unit"], dim: int
) -> tuple[Float[Array, "unit dim"], Float[Array, "unit 1"], Float[Array, " unit"]]:
    """Momenta, step sizes, and the uniforms that decide acceptance."""
    uniform = open_uniform(key, (step_size.size, dim + 2), step_size.dtype)
    jittered_size = jittered(step_size, uniform[:, 0])
    return normal_quantile(uniform[:, 2:]), jittered_size[:, None], uniform[:, 1]


def _kinetic_loss(before: Particle, after: Particle) -> Float[Array, " unit"]:
    return (before.momentum**2 - after.momentum**2).sum(1) / 2


def _at_both_ends(
    function: Callable[[Array], PyTree], first: Array, last: Array
) -> tuple[PyTree, PyTree]:
    """A function's results at two positions, with the function compiled only once."""
    ends = jnp.stack([first, last])
    both = jax.vmap(function)(ends) if on_gpu() else jax.lax.map(function, ends)
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def _in_blocks(
    particle: Particle,
    evaluate: Callable[[Array], tuple[Array, PyTree]],
    step_size: Float[Array, "unit 1"],
    steps: Int[Array, ""] | int,
    block: int,
) -> Particle:
    """`leapfrog` for any number of steps. A GPU takes whole blocks of them, and then the rest."""
    if on_gpu() and block > 1:
        particle = leapfrog(particle, evaluate, step_size, steps - steps % block, block)
        steps = steps % block
    return leapfrog(particle, evaluate, step_size, steps)


def step(
    key: PRNGKeyArray,
    state: HmcState,
    target: Callable[[Array], Point],
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
    approximate_gradient: Callable[[Array], Array] | None = None,
    block: int = 1,
) -> tuple[HmcState, MoveInfo]:
    """Make one Hamiltonian Monte Carlo transition for every unit.

    Each unit accepts or rejects separately, and a proposal whose log density is NaN or minus
    infinity is rejected. The mass matrix is the identity, so the coordinates should be whitened:
    scaled so that the target is close to a standard normal.

    Args:
        key: A JAX random key.
        state: The units' positions, and the target evaluated there.
        target: A function from positions of shape (unit, dim) to their `Point`. A unit's log
            density must not depend on any other unit's position.
        step_size: Each unit's leapfrog step size. Each transition shrinks it at random.
        steps: The number of leapfrog steps, which is at least one.
        approximate_gradient: A cheaper function from the positions to the gradients, to use between
            the trajectory's two ends. Any function of the position keeps the move exact, and its
            errors only lower the acceptance probability.
        block: On a GPU, how many steps to take between two tests of the loop, for each of which the
            host must wait. More than one suits a long trajectory, and does not change the result.

    Returns:
        The new `HmcState`, and a `MoveInfo` with each unit's acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hmc

        def target(position):
            return hmc.Point(-(position**2).sum(1) / 2, -position)

        state = hmc.HmcState.at_zero(target(jnp.zeros((3, 2))))
        state, info = hmc.step(jax.random.key(0), state, target, jnp.full(3, 0.5), steps=4)
        ```
    """
    momentum, jittered_size, uniform = _noise(key, step_size, state.position.shape[1])
    start = Particle(state.position, momentum, state.point.gradient, state.point)

    def evaluate(position: Array) -> tuple[Array, Point]:
        point = target(position)
        return point.gradient, point

    if approximate_gradient is None:
        end = _in_blocks(start, evaluate, jittered_size, steps, block)
    else:
        # The inner steps lie between two half steps, each of which has an exact gradient.
        momentum = advanced(momentum, start.gradient, jittered_size, 0.5)
        inner = Particle(advanced(start.position, momentum, jittered_size, 0.5), momentum)
        inner = _in_blocks(
            inner, lambda x: (approximate_gradient(x), None), jittered_size, steps - 1, block
        )
        position = advanced(inner.position, inner.momentum, jittered_size, 0.5)
        gradient, point = evaluate(position)
        end = Particle(
            position, advanced(inner.momentum, gradient, jittered_size, 0.5), gradient, point
        )
    log_ratio = end.cache.log_density - state.point.log_density + _kinetic_loss(start, end)
    acceptance = acceptance_probability(log_ratio)
    proposal = HmcState(end.position, end.cache)
    return where_units(uniform < acceptance, proposal, state), MoveInfo(acceptance)


def gradient_step(
    key: PRNGKeyArray,
    position: Float[Array, "unit dim"],
    log_density: Callable[[Array], Array],
    gradient: Callable[[Array], Array],
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "unit dim"], MoveInfo]:
    """Make an HMC transition like `step`, where the gradient is much cheaper than the density.

    The log density is evaluated only at the trajectory's two ends, and no gradient is kept from one
    transition to the next.

    Args:
        key: A JAX random key.
        position: The units' positions, of shape (unit, dim), in whitened coordinates.
        log_density: A function from the positions to each unit's log density, up to a constant.
        gradient: A function from the positions to the gradients, of shape (unit, dim).
        step_size: Each unit's leapfrog step size. Each transition shrinks it at random.
        steps: The number of leapfrog steps.

    Returns:
        The new positions, and a `MoveInfo` with each unit's acceptance probability.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import hmc

        key, position, step_size = jax.random.key(0), jnp.zeros((3, 2)), jnp.full(3, 0.5)
        position, info = hmc.gradient_step(
            key, position, lambda x: -(x**2).sum(1) / 2, lambda x: -x, step_size, steps=4
        )
        ```
    """
    momentum, jittered_size, uniform = _noise(key, step_size, position.shape[1])
    start = Particle(position, momentum)
    end = leapfrog(start, lambda x: (gradient(x), None), jittered_size, steps)
    before, after = _at_both_ends(log_density, position, end.position)
    acceptance = acceptance_probability(after - before + _kinetic_loss(start, end))
    return where_units(uniform < acceptance, end.position, position), MoveInfo(acceptance)


def shift_step(
    key: PRNGKeyArray,
    start: tuple[Float[Array, " unit"], PyTree] | None,
    evaluate: Callable[[Array], tuple[Array, PyTree]],
    gradient: Callable[[Array], Array],
    step_size: Float[Array, " unit"],
    steps: Int[Array, ""] | int,
    dim: int,
    block: int = 1,
) -> tuple[PyTree, MoveInfo]:
    """`gradient_step` in `dim` coordinates that are shifts from the current position.

    `evaluate` gives each unit's log density at a shift, and a pytree of what to keep from there,
    with the units on its leaves' first axis. `start` is the same at no shift, if that is already
    known. Either way, `evaluate` is compiled just once. `gradient` may be any approximation that
    depends on the position alone. Returns what was kept from the end or from the start.
    """
    momentum, jittered_size, uniform = _noise(key, step_size, dim)
    first = Particle(jnp.zeros_like(momentum), momentum)
    last = _in_blocks(first, lambda x: (gradient(x), None), jittered_size, steps, block)
    if start is None:
        start, end = _at_both_ends(evaluate, first.position, last.position)
    else:
        end = evaluate(last.position)
    acceptance = acceptance_probability(end[0] - start[0] + _kinetic_loss(first, last))
    return where_units(uniform < acceptance, end[1], start[1]), MoveInfo(acceptance)


def whole_shift_step(
    key: PRNGKeyArray,
    start: tuple[Float[Array, ""], PyTree] | None,
    evaluate: Callable[[Array], tuple[Array, PyTree]],
    gradient: Callable[[Array], Array],
    step_size: Float[Array, "1"],
    steps: Int[Array, ""] | int,
    dim: int,
    block: int = 1,
) -> tuple[PyTree, MoveInfo]:
    """`shift_step` for a single unit. Its shift is a vector, and its log density a scalar."""

    def as_unit(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], tree)

    functions = (lambda x: as_unit(evaluate(x[0]))), (lambda x: as_unit(gradient(x[0])))
    kept, info = shift_step(key, as_unit(start), *functions, step_size, steps, dim, block)
    return jax.tree.map(lambda leaf: leaf[0], kept), info


def measured_chains(states: Sequence[PyTree]) -> Sequence[PyTree]:
    """The chains at which warm-up measures curvature, so that hundreds cost no more than a few."""
    return states[:MOST_MEASURED]


def tuning_memory(progress: float) -> float:
    """The weight that the old estimate of curvature keeps when a new one is averaged in.

    `progress` is the share of the warm-up that has been done.
    """
    return min(0.85, 4 * progress)


def adapt_step_size(
    step_size: Float[Array, " unit"],
    acceptance: Float[Array, " unit"],
    gain: Float[Array, "..."],
    target: float | Array = TARGET_ACCEPTANCE,
) -> Float[Array, " unit"]:
    """Move step sizes towards a target acceptance rate, during warm-up.

    Args:
        step_size: Each unit's current step size.
        acceptance: Each unit's latest acceptance probability.
        gain: The adaptation rate, as a scalar array or with one entry for each unit. Zero turns the
            adaptation off.
        target: The acceptance rate to aim for.

    Returns:
        The step sizes multiplied by `exp(gain * (acceptance - target))`, and capped at 1.5.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.kernels import hmc

        acceptance = jnp.array([0.3, 0.95])
        step_size = hmc.adapt_step_size(jnp.full(2, 0.5), acceptance, gain=jnp.array(0.1))
        ```
    """
    return jnp.minimum(step_size * jnp.exp(gain * (acceptance - target)), LARGEST_STEP)


def adapt_pooled_step_size(
    step_size: Float[Array, " unit"],
    acceptance: Float[Array, " unit"],
    gain: Float[Array, "..."],
    target: float | Array = TARGET_ACCEPTANCE,
) -> Float[Array, " unit"]:
    """`adapt_step_size`, where a unit's step size means the same in every chain.

    Chains that are vectorised on a GPU adapt to their mean acceptance rate, which is far less noisy
    than one chain's, and their step sizes are drawn together. A chain in a sharply curved region
    might never move at the others' step size. So after a hopeless trajectory, a chain shrinks its
    own step size and takes nothing from the others.
    """
    if not across_chains.together():
        return adapt_step_size(step_size, acceptance, gain, target)
    moving, log_size = acceptance > HOPELESS, jnp.log(step_size)
    share, rates, log_sizes = across_chains.mean(
        jnp.where(moving, jnp.stack([jnp.ones_like(acceptance), acceptance, log_size]), 0)
    )
    pooled = rates / share + log_sizes / share - log_size
    return adapt_step_size(step_size, jnp.where(moving, pooled, acceptance), gain, target)


__getattr__ = _compat.released_names(__name__)
