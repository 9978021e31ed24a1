"""One HMC move of each segment's coefficients, correlations and GHK uniforms together."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla.linalg import diagonals, inverse_root
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import ghk, two_stage
from jaxchoice.kernels.ghk import own
from jaxchoice.kernels.hmc import jittered
from jaxchoice.kernels.leapfrog import advanced
from jaxchoice.kernels.move import acceptance_probability
from jaxchoice.kernels.spike_slab import root_among
from jaxchoice.kernels.trees import single, where_units
from jaxchoice.kernels.uniform_correlation import (
    diagonal_df,
    margins_gradient,
    margins_log_prior,
    unit_rows,
)
from jaxchoice.models.probit.moves.uncentred import Paths, by_segment, where_members
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import open_uniform
from jaxchoice.random.tails import UNBOUNDED, hazard, log_cdf, normal_blocks, quantile_below

# No normal score lies this far out, and its density is still positive in single precision.
FURTHEST_SCORE = 12.0
# A trajectory may have dozens of steps, which a GPU takes in blocks of this many.
STEPS_IN_A_BLOCK = 4


class Position(NamedTuple):
    """The coordinates of the joint move, or a momentum or a gradient in them."""

    beta: Float[Array, "segment term"]  # a whitened shift
    triangles: Float[Array, "segment item item"]  # Bartlett's, with the logs of the diagonal
    scores: Float[Array, "item subject"]  # the uniforms' standard normal quantiles


# A position and its momentum.
Particle = tuple[Position, Position]


def _with_diagonal(function: Callable[[Array], Array], triangles: Array) -> Array:
    eye = np.eye(triangles.shape[1], dtype=bool)
    return jnp.where(eye, function(diagonals(triangles))[..., None], jnp.tril(triangles))


def triangle_log_prior(coordinates: Float[Array, "segment item item"]) -> Float[Array, " segment"]:
    """The density of the coordinates that makes the matrices jointly uniform, less a constant."""
    squares = (_with_diagonal(jnp.exp, coordinates) ** 2).sum((1, 2))
    return (diagonals(coordinates) * diagonal_df(coordinates.shape[1])).sum(1) - squares / 2


def _scales(state: State, uniform_margins: bool) -> Position:
    """The inverse square root of each coordinate's mass."""
    items, counts, tuning = state.roots.shape[1], state.counts[:, None], state.tuning
    below = (1 + counts * tuning.row_information / (items + 1)) ** -0.5
    prior_df = items + 1 if uniform_margins else diagonal_df(items)
    diagonal = (2 * prior_df + counts * tuning.scale_information) ** -0.5
    triangles = _with_diagonal(lambda _: diagonal, below[..., None] + jnp.zeros_like(state.roots))
    return Position(jnp.ones_like(state.beta), triangles, jnp.ones_like(state.latents[:1]))


def _uniforms_at(scores: Float[Array, "item subject"]) -> tuple[Array, Array]:
    """The uniforms with these normal scores, and the derivatives of their logs."""
    scores = scores.clip(-FURTHEST_SCORE, FURTHEST_SCORE)
    slopes = hazard(scores)
    uniforms = jnp.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * slopes)
    return jnp.minimum(uniforms, 1 - jnp.finfo(scores.dtype).eps), slopes


def move_jointly(
    key: PRNGKeyArray,
    answers: Answers,
    precisions: Float[Array, "segment term term"],
    state: State,
    paths: Paths,
    steps: Int[Array, ""],
    uniform_margins: bool,
) -> tuple[State, Paths, Float[Array, " segment"]]:
    """HMC on each segment's included coefficients, its correlations and its members' uniforms."""
    member, (segments, items, _), dtype = state.member, state.roots.shape, state.beta.dtype
    key_uniforms, key_normals = jax.random.split(key)
    jitter, level = open_uniform(key_uniforms, (2, segments), dtype)
    shapes = state.beta.shape, state.roots.shape, state.latents.shape, (segments, items, items + 1)
    *momenta, normals = normal_blocks(key_normals, shapes, dtype)
    whiteners = jax.vmap(root_among)(precisions, state.included)
    size = jittered(state.tuning.joint_step, jitter)
    sizes = size[:, None], size[:, None, None], own(member, size[:, None])
    strides = jax.tree.map(jnp.multiply, Position(*sizes), _scales(state, uniform_margins))
    # Only the energy must be exact, and gradients in single precision take about half the time.
    answers_float32 = single(answers)

    def beta_at(position: Position) -> Array:
        return state.beta + jnp.einsum("kp,kpq->kq", position.beta, whiteners)

    def roots_at(triangles: Array) -> Array:
        return unit_rows(_with_diagonal(jnp.exp, triangles))

    def follow(data: Answers, beta: Array, roots: Array, uniforms: Array) -> Paths:
        return Paths(
            uniforms, ghk.trace(data.means(beta, member), roots, member, data.signs, uniforms)
        )

    def gradient_at(position: Position) -> Position:
        """The gradient of the log posterior, less the scores' prior."""
        beta, (roots, pull_back) = beta_at(position), jax.vjp(roots_at, position.triangles)
        uniforms, slopes = _uniforms_at(single(position.scores))
        path = follow(answers_float32, single(beta), single(roots), uniforms).path
        means, rows, logs = ghk.gradients(path, single(roots), member, answers_float32.signs)
        beta = answers_float32.gather(means, member) - beta / state.slab_variance
        prior = jax.grad(lambda coordinates: triangle_log_prior(coordinates).sum())(
            position.triangles
        )
        rows = rows.astype(dtype)
        if uniform_margins:
            rows += 2 * jax.vmap(margins_gradient)(inverse_root(roots @ roots.mT)) @ roots
        return Position(jnp.matvec(whiteners, beta), pull_back(rows)[0] + prior, logs * slopes)

    def flow(particle: Particle, time: Float[Array, ""] | float) -> Particle:
        """The scores are so many that errors in following their prior would set the step size.

        That prior is standard normal, so a rotation follows it exactly.
        """
        (position, momentum), angle = particle, time * size[:, None]
        cosine, sine = own(member, jnp.cos(angle)), own(member, jnp.sin(angle))
        moved = advanced(position, momentum, jax.tree.map(lambda x: time * x, strides), 1.0)
        return (
            moved._replace(scores=cosine * position.scores + sine * momentum.scores),
            momentum._replace(scores=cosine * momentum.scores - sine * position.scores),
        )

    def kick(particle: Particle) -> Particle:
        position, momentum = particle
        return position, advanced(momentum, gradient_at(position), strides, 1.0)

    def energy(position: Position, momentum: Position, traced: Paths) -> Array:
        scores = (momentum.scores**2 + position.scores**2) / 2
        total = by_segment(member, (scores - log_cdf(traced.path.bounds)).sum(0))
        total += (momentum.beta**2 + beta_at(position) ** 2 / state.slab_variance).sum(1) / 2
        if uniform_margins:
            roots = roots_at(position.triangles)
            total -= jax.vmap(margins_log_prior)(inverse_root(roots @ roots.mT))
        return total + (momentum.triangles**2).sum((1, 2)) / 2 - triangle_log_prior(position[1])

    lengths = jnp.linalg.norm(normals, axis=2, keepdims=True)
    triangles = _with_diagonal(jnp.log, lengths * state.roots)
    scores = quantile_below(jnp.full_like(paths.uniforms, UNBOUNDED), paths.uniforms)
    start = Position(jnp.zeros_like(state.beta), triangles, scores), Position(*momenta)
    block = STEPS_IN_A_BLOCK if on_gpu() else 2
    end, momentum = two_stage.integrate(start, flow, kick, steps, block)
    beta, roots = beta_at(end), roots_at(end.triangles)
    new = follow(answers, beta, roots, _uniforms_at(end.scores)[0])
    acceptance = acceptance_probability(energy(*start, paths) - energy(end, momentum, new))
    accepted = level < acceptance
    beta, roots = where_units(accepted, (beta, roots), (state.beta, state.roots))
    paths = where_members(accepted, member, new, paths)
    return state._replace(beta=beta, roots=roots), paths, acceptance
