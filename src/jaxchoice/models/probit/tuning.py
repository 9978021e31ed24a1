"""The curvature of the GHK weights, measured during warm-up.

Segments' labels differ between chains, so each chain is measured for itself. For a CPU's few chains
NumPy is quicker than compiling would be. A GPU's hundreds are measured together on the card.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Array, Float

from jaxchoice._xla.compiling import GPU_OPTIONS
from jaxchoice._xla.linalg import inverse_root, solve_stack
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels.ghk import own
from jaxchoice.models.probit.state import Answers, State, Tuning
from jaxchoice.random.tails import UNBOUNDED, hazard

# A segment's information is measured on a sample of its members, whose size times the square of the
# number of items is about this at most.
MOST_CELLS = 400_000
CHAINS_AT_ONCE = 32


def _hazard(bound: np.ndarray) -> np.ndarray:
    return (2 / np.pi) ** 0.5 / scipy.special.erfcx(-np.minimum(bound, 30) / 2**0.5)


def _information(
    x: Float[np.ndarray, "subject item term"],
    signs: Float[np.ndarray, "item subject"],
    latents: Float[np.ndarray, "item subject"],
    beta: Float[np.ndarray, " term"],
    root: Float[np.ndarray, "item item"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One segment's Gauss-Newton information for each member. See `Tuning`."""
    shocks = scipy.linalg.solve_triangular(root, latents - (x @ beta).T, lower=True)
    bounds = np.where(signs == 0, UNBOUNDED, signs * (latents / root.diagonal()[:, None] - shocks))
    slope = _hazard(bounds)
    curvature, follows = slope * (slope + bounds), slope / _hazard(-signs * shocks)
    # How each item's bound, and then its shock, responds to each item's mean.
    of_bounds, of_shocks = np.zeros((2, *signs.shape, len(root)))
    for item, row in enumerate(root):
        of_bounds[item] = np.tensordot(row[:item], of_shocks[:item], 1)
        of_bounds[item, :, item] += 1
        of_bounds[item] /= row[item]
        of_shocks[item] = -follows[item, :, None] * of_bounds[item]
    scaled = (np.sqrt(curvature.clip(0))[..., None] * of_bounds).swapaxes(0, 1)
    in_beta, members = (scaled @ x).reshape(-1, beta.size), signs.shape[1]
    in_means = (scaled**2).sum(1).T
    in_scale = (in_means * (root.diagonal()[:, None] * bounds) ** 2).mean(1)
    return in_beta.T @ in_beta / members, in_means.mean(1), in_scale


def _retune_on_host(answers: Answers, state: State, memory: float) -> Tuning:
    """A chain's tuning, with a share `memory` of the old. All arrays are NumPy's."""
    fields = [np.array(field) for field in state.tuning]
    most = max(MOST_CELLS // len(answers.signs) ** 2, 100)
    for segment in np.unique(state.segment):
        members = np.flatnonzero(state.segment == segment)
        members = members[:: -(-members.size // most)]
        x = np.asarray(answers.x if answers.shared else answers.x[members])
        arrays = answers.signs[:, members], state.latents[:, members]
        information = _information(
            x, *map(np.asarray, (*arrays, state.beta[segment], state.roots[segment]))
        )
        for field, value in zip(fields, information, strict=False):
            field[segment] = value + memory * (field[segment] - value)
    return Tuning._make(fields)


def _retune_on_device(answers: Answers, memory: Float[Array, ""], state: State) -> Tuning:
    """`_retune_on_host` for all the segments at once, from one sample of all the subjects."""
    (segments, items, _), subjects = state.roots.shape, state.segment.size
    most = segments * max(MOST_CELLS // items**2, 100)
    sample = slice(None, None, -(-subjects // most))
    member, signs, latents = (x[:, sample] for x in (state.member, answers.signs, state.latents))
    x, roots = answers.x[sample], state.roots[state.segment[sample]]
    errors = latents - Answers(x, signs).means(state.beta, member)
    shocks = own(member, inverse_root(state.roots @ state.roots.mT) @ errors)
    diagonal = roots.diagonal(0, 1, 2).T
    bounds = jnp.where(signs == 0, UNBOUNDED, signs * (latents / diagonal - shocks))
    slope = hazard(jnp.minimum(bounds, 30))
    curvature, follows = slope * (slope + bounds), slope / hazard(jnp.minimum(-signs * shocks, 30))
    identity = jnp.broadcast_to(jnp.eye(items), roots.shape)
    of_bounds = solve_stack(jnp.where(identity, roots, roots * follows.T[:, None]), identity)
    scaled = jnp.sqrt(curvature.clip(0)).T[..., None] * of_bounds
    in_beta, in_means = scaled @ x, (scaled**2).sum(1)
    of_subjects = in_beta.mT @ in_beta, in_means, in_means * (diagonal * bounds).T ** 2
    counts = member.sum(1)

    def averaged(old: Array, values: Array) -> Array:
        new = jnp.tensordot(member / counts.clip(1)[:, None], values, 1)
        return jnp.where(counts > 0, (new + memory * (old - new)).T, old.T).T

    return Tuning._make([*map(averaged, state.tuning[:3], of_subjects), *state.tuning[3:]])


@partial(jax.jit, compiler_options=GPU_OPTIONS)
def _retune_all_on_device(answers: Answers, memory: Float[Array, ""], states: State) -> Tuning:
    retune_one = partial(_retune_on_device, answers, memory)
    return jax.lax.map(retune_one, states, batch_size=CHAINS_AT_ONCE)


def retuned(answers: Answers, states: list[State], memory: float) -> list[State]:
    """The chains with their tuning measured again, which keeps a share `memory` of the old."""
    if not on_gpu():
        answers = jax.device_get(answers)
        return [state._replace(tuning=_retune_on_host(answers, state, memory)) for state in states]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    fields = jax.device_get(_retune_all_on_device(answers, memory, stacked))
    return [
        state._replace(tuning=Tuning._make(field[chain] for field in fields))
        for chain, state in enumerate(states)
    ]
