"""Moves in which the latent utilities follow the parameters, through their GHK uniforms.

Given the utilities, the parameters are known far better than the answers know them, above all
where answers are predictable or rare. Given the uniforms, a subject's likelihood is its GHK weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels import ghk
from jaxchoice.kernels.ghk import Path, own
from jaxchoice.kernels.hmc import acceptance_probability, jittered, where_units
from jaxchoice.kernels.spike_slab import Slab, Table, log_odds, root_among
from jaxchoice.kernels.uniform_correlation import diagonal_df, unit_rows
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import categorical, normal_quantile, open_uniform
from jaxchoice.random.categorical import pick_index
from jaxchoice.random.tails import log, log_cdf, normal_blocks

# The logit of a uniform has a mean curvature of a third, and the answers add a little.
LOGIT_MASS = 0.4
FLIPS = 2


class Paths(NamedTuple):
    """Every subject's uniforms, and their path in its segment."""

    uniforms: Float[Array, "item subject"]
    path: Path


def _by_segment(member: Bool[Array, "segment subject"], values: Array) -> Array:
    return jnp.where(member, values, 0).sum(1)


def _where_members(accepted: Array, member: Array, new: Any, old: Any) -> Any:
    moved = (accepted[:, None] & member).any(0)
    return jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, old)


def _single(arrays: Any) -> Any:
    return jax.tree.map(lambda array: array.astype(jnp.float32), arrays)


def beta_precisions(state: State) -> Float[Array, "segment term term"]:
    """Roughly the coefficients' posterior precision. It uses nothing that these moves change."""
    information = state.counts[:, None, None] * state.tuning.beta_information
    return information + jnp.diag(1 / state.slab_variance)


def draw_segments(
    key: PRNGKeyArray, answers: Answers, state: State, uniforms: Float[Array, "item subject"]
) -> tuple[State, Paths]:
    """Each subject's segment and utilities together, in proportion to size times GHK weight."""
    everyone = jnp.ones((1, state.segment.size), bool)

    def within(segment: tuple[Array, Array]) -> tuple[Path, Array]:
        means, root = jnp.broadcast_to(segment[0], uniforms.shape), segment[1]
        path = ghk.trace(means, root[None], everyone, answers.signs, uniforms)
        return path, path.log_weights

    paths, weights = jax.lax.map(within, (answers.means_in_each(state.beta), state.roots))
    state = state._replace(segment=categorical(key, weights.T + state.log_sizes))
    return state, Paths(uniforms, Path(*(own(state.member, part) for part in paths)))


class Position(NamedTuple):
    """The coordinates of the joint move, or a momentum or a gradient in them."""

    beta: Float[Array, "segment term"]  # a whitened shift
    triangles: Float[Array, "segment item item"]  # Bartlett's, with the logs of the diagonal
    logits: Float[Array, "item subject"]  # of the uniforms


def _with_diagonal(function: Any, triangles: Array) -> Array:
    eye = np.eye(triangles.shape[1], dtype=bool)
    return jnp.where(eye, function(triangles.diagonal(0, 1, 2))[..., None], jnp.tril(triangles))


def triangle_log_prior(coordinates: Float[Array, "segment item item"]) -> Float[Array, " segment"]:
    """The density of the coordinates that makes the correlations uniform, less a constant."""
    squares = (_with_diagonal(jnp.exp, coordinates) ** 2).sum((1, 2))
    return (coordinates.diagonal(0, 1, 2) * diagonal_df(coordinates.shape[1])).sum(1) - squares / 2


def _scales(state: State, correlated: bool) -> Position:
    """The inverse square root of each coordinate's mass. Zero holds it still."""
    items, counts, tuning = state.roots.shape[1], state.counts[:, None], state.tuning
    below = (1 + counts * tuning.row_information / (items + 1)) ** -0.5
    diagonal = (2 * diagonal_df(items) + counts * tuning.scale_information) ** -0.5
    triangles = _with_diagonal(lambda _: diagonal, below[..., None] + jnp.zeros_like(state.roots))
    logits = jnp.full_like(state.latents, correlated * LOGIT_MASS**-0.5)
    return Position(jnp.ones_like(state.beta), correlated * triangles, logits)


def move_jointly(
    key: PRNGKeyArray,
    answers: Answers,
    state: State,
    paths: Paths,
    steps: Int[Array, ""],
    correlated: bool,
) -> tuple[State, Paths, Float[Array, " segment"]]:
    """HMC on each segment's included coefficients, its correlations and its members' uniforms."""
    member, (segments, items, _), dtype = state.member, state.roots.shape, state.beta.dtype
    key_uniforms, key_normals = jax.random.split(key)
    jitter, level = open_uniform(key_uniforms, (2, segments), dtype)
    shapes = state.beta.shape, state.roots.shape, state.latents.shape, (segments, items, items + 1)
    *momenta, normals = normal_blocks(key_normals, shapes, dtype)
    whiteners = jax.vmap(root_among)(beta_precisions(state), state.included)
    size = jittered(state.tuning.joint_step, jitter)
    sizes = size[:, None], size[:, None, None], own(member, size[:, None])
    strides = jax.tree.map(jnp.multiply, Position(*sizes), _scales(state, correlated))
    # Only the energy must be exact, and forces in single precision take about half the time.
    rough = _single(answers)

    def beta_at(position: Position) -> Array:
        return state.beta + jnp.einsum("kp,kpq->kq", position.beta, whiteners)

    def roots_at(triangles: Array) -> Array:
        return unit_rows(_with_diagonal(jnp.exp, triangles))

    def follow(data: Answers, beta: Array, roots: Array, logits: Array) -> Paths:
        uniforms = jnp.minimum(jax.nn.sigmoid(logits), 1 - jnp.finfo(logits.dtype).eps)
        return Paths(
            uniforms, ghk.trace(data.means(beta, member), roots, member, data.signs, uniforms)
        )

    def force(position: Position) -> Position:
        beta, (roots, pull_back) = beta_at(position), jax.vjp(roots_at, position.triangles)
        uniforms, path = follow(rough, *_single((beta, roots, position.logits)))
        means, rows, logs = ghk.gradients(path, _single(roots), member, rough.signs)
        beta = rough.gather(means, member) - beta / state.slab_variance
        prior = jax.grad(lambda at: triangle_log_prior(at).sum())(position.triangles)
        logits = ((1 + logs) * (1 - uniforms) - uniforms).astype(dtype)
        return Position(
            jnp.matvec(whiteners, beta), pull_back(rows.astype(dtype))[0] + prior, logits
        )

    def advance(values: Position, rates: Position, share: float) -> Position:
        return jax.tree.map(
            lambda x, stride, rate: x + share * stride * rate, values, strides, rates
        )

    def leapfrog(_: Array, carry: tuple[Position, Position]) -> tuple[Position, Position]:
        position = advance(*carry, 0.5)
        momentum = advance(carry[1], force(position), 1)
        return advance(position, momentum, 0.5), momentum

    def energy(position: Position, momentum: Position, at: Paths) -> Array:
        logits = momentum.logits**2 / 2 - log(at.uniforms * (1 - at.uniforms))
        total = _by_segment(member, (logits - log_cdf(at.path.bounds)).sum(0))
        total += (momentum.beta**2 + beta_at(position) ** 2 / state.slab_variance).sum(1) / 2
        return total + (momentum.triangles**2).sum((1, 2)) / 2 - triangle_log_prior(position[1])

    lengths = jnp.linalg.norm(normals, axis=2, keepdims=True)
    triangles = _with_diagonal(jnp.log, lengths * state.roots)
    logits = log(paths.uniforms / (1 - paths.uniforms))
    start = Position(jnp.zeros_like(state.beta), triangles, logits), Position(*momenta)
    end, momentum = jax.lax.fori_loop(0, steps, leapfrog, start)
    beta, roots = beta_at(end), roots_at(end.triangles)
    new = follow(answers, beta, roots, end.logits)
    acceptance = acceptance_probability(energy(*start, paths) - energy(end, momentum, new))
    accepted = level < acceptance
    beta, roots = where_units(accepted, (beta, roots), (state.beta, state.roots))
    paths = _where_members(accepted, member, new, paths)
    return state._replace(beta=beta, roots=roots), paths, acceptance


class _Flips(NamedTuple):
    """One segment's coefficients, and what a quadratic log posterior says of flipping each."""

    beta: Float[Array, " term"]
    table: Table
    log_posterior: Float[Array, ""]
    directions: Float[Array, "term term"]
    modes: Float[Array, " term"]
    precisions: Float[Array, " term"]
    log_appeal: Float[Array, " term"]

    @classmethod
    def at(cls, slab: Slab, beta: Array, table: Table, value: Array, gradient: Array) -> "_Flips":
        terms = jnp.arange(beta.size)
        directions, precisions = jax.vmap(table.line)(terms)
        modes = beta + directions @ (gradient - beta / slab.variance) / precisions
        odds = log_odds(slab, terms, modes, precisions)
        appeal = jax.nn.log_sigmoid(jnp.where(table.included, -odds, odds))
        slabs = slab.log_odds - jnp.log(slab.variance) / 2
        value += jnp.where(table.included & jnp.isfinite(slabs), slabs, 0).sum()
        value -= (beta**2 / slab.variance).sum() / 2
        return cls(beta, table, value, directions, modes, precisions, appeal)

    def propose(self, term: Array, normal: Array) -> tuple[Array, Table]:
        born = self.modes[term] + normal / jnp.sqrt(self.precisions[term])
        value = jnp.where(self.table.included[term], 0, born)
        beta = self.beta + (value - self.beta[term]) * self.directions[term]
        return beta.at[term].set(value), self.table.flip(term)

    def log_flow(self, other: "_Flips", term: Array) -> Array:
        """The density of being here and proposing the other. Each side omits the same √2π."""
        precision = self.precisions[term]
        birth = (jnp.log(precision) - precision * (other.beta[term] - self.modes[term]) ** 2) / 2
        choice = jax.nn.log_softmax(self.log_appeal)[term]
        return self.log_posterior + choice + jnp.where(self.table.included[term], 0, birth)


def flip_terms(
    key: PRNGKeyArray, answers: Answers, slab: Slab, state: State, paths: Paths
) -> tuple[State, Paths]:
    """Reversible jumps that add or drop a term, picked for its promise (Zanella 2020)."""
    member, signs, segments = state.member, answers.signs, len(state.beta)
    rough, rough_roots = _single((answers, state.roots))

    def survey(beta: Array, tables: Table) -> tuple[_Flips, Path]:
        path = ghk.trace(answers.means(beta, member), state.roots, member, signs, paths.uniforms)
        pulls = ghk.gradients(_single(path), rough_roots, member, rough.signs)[0]
        value, gradient = _by_segment(member, path.log_weights), rough.gather(pulls, member)
        return jax.vmap(_Flips.at, (None, 0, 0, 0, 0))(slab, beta, tables, value, gradient), path

    def jump(carry: tuple[_Flips, Path], turn: tuple[Array, ...]) -> tuple[Any, None]:
        (here, path), (first, pick, normal, level) = carry, turn
        term = pick_index(here.log_appeal, pick)
        proposal = jax.vmap(_Flips.propose)(here, term, normal)
        there, new = survey(*where_units(first, (here.beta, here.table), proposal))
        flow = jax.vmap(_Flips.log_flow)
        ratio = flow(there, here, term) - flow(here, there, term)
        accepted = first | (level < acceptance_probability(ratio))
        return (
            where_units(accepted, there, here),
            _where_members(accepted, member, new, path),
        ), None

    # The first turn only surveys the start, which spares compiling `survey` twice.
    tables = jax.vmap(Table.of)(beta_precisions(state), state.included)
    zeros = jnp.zeros_like(state.beta)
    blank = _Flips(state.beta, tables, zeros[:, 0], tables.swept, zeros, zeros, zeros)
    pick, normal, level = open_uniform(key, (3, 1 + FLIPS, segments), zeros.dtype)
    first = np.indices(pick.shape)[0] == 0
    turns = first, pick, normal_quantile(normal), level
    (end, path), _ = jax.lax.scan(jump, (blank, paths.path), turns)
    return state._replace(beta=end.beta, included=end.table.included), paths._replace(path=path)
