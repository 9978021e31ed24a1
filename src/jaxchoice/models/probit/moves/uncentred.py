"""Moves in which the latent utilities follow the parameters, through their GHK uniforms.

Given the utilities, the parameters are known far better than the answers know them, above all
where answers are predictable or rare. Given the uniforms, a subject's likelihood is its GHK weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import ghk
from jaxchoice.kernels.ghk import Path, own
from jaxchoice.kernels.trees import single, where_all
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import categorical


class Paths(NamedTuple):
    """Every subject's uniforms, and their path in its segment."""

    uniforms: Float[Array, "item subject"]
    path: Path


def item_order(signs: Int[np.ndarray, "item subject"]) -> Int[np.ndarray, " item"]:
    """The order in which GHK should take the items: those whose answers are most divided first.

    A weight depends on the uniforms through the later items' probabilities. Those of an item that
    nearly all answer alike are nearly one, so with such items last the uniforms matter least.
    """
    answered = np.abs(signs).sum(1)
    return np.argsort(np.abs(signs.sum(1)) / np.maximum(answered, 1), kind="stable")


def by_segment(member: Bool[Array, "segment subject"], values: Array) -> Array:
    """Each segment's total over its members."""
    return jnp.where(member, values, 0).sum(1)


def where_members(accepted: Array, member: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` for the members of the segments that accepted, and `old` for the rest."""
    return where_all((accepted[:, None] & member).any(0), new, old)


def beta_precisions(state: State) -> Float[Array, "segment term term"]:
    """Roughly the coefficients' posterior precision. It uses nothing that these moves change."""
    information = state.counts[:, None, None] * state.tuning.beta_information
    return information + jnp.diag(1 / state.slab_variance)


def likelihood(
    answers: Answers,
    state: State,
    uniforms: Float[Array, "item subject"],
    beta: Float[Array, "segment term"],
) -> tuple[Float[Array, " segment"], Float[Array, "segment term"], Path]:
    """Each segment's log weight at other coefficients, its approximate gradient, and the path."""
    member, rounded = state.member, single(answers)
    path = ghk.trace(answers.means(beta, member), state.roots, member, answers.signs, uniforms)
    pulls = ghk.gradients(single(path), single(state.roots), member, rounded.signs)[0]
    return by_segment(member, path.log_weights), rounded.gather(pulls, member), path


def draw_segments(
    key: PRNGKeyArray, answers: Answers, state: State, uniforms: Float[Array, "item subject"]
) -> tuple[State, Paths]:
    """Each subject's segment and utilities together, in proportion to size times GHK weight."""
    everyone = jnp.ones((1, state.segment.size), bool)

    def within(segment: tuple[Array, Array]) -> tuple[Path, Array]:
        means, root = jnp.broadcast_to(segment[0], uniforms.shape), segment[1]
        path = ghk.trace(means, root[None], everyone, answers.signs, uniforms)
        return path, path.log_weights

    segments = answers.means_in_each(state.beta), state.roots
    paths, weights = jax.vmap(within)(segments) if on_gpu() else jax.lax.map(within, segments)
    state = state._replace(segment=categorical(key, weights.T + state.log_sizes))
    return state, Paths(uniforms, Path(*(own(state.member, part) for part in paths)))
