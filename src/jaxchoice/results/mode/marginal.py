"""The posterior of what all subjects share, with their own effects integrated out.

A hierarchy's joint mode is no estimate: its sds run off to wherever the subjects' effects fit best.
So each subject's integral is taken by importance sampling, on nodes that are placed by a normal
approximation to that subject's posterior (Pinheiro and Bates 1995). The nodes follow the shared
unknowns linearly. That keeps them apt as those move, and any placing gives a valid integral.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxchoice.models.density import NOISE, SUBJECTS, Density
from jaxchoice.models.records import on_host
from jaxchoice.random.halton import scrambled_sets
from jaxchoice.results.mode.optimising import climb, slopes, value_and_gradient

NODES = 128
# A subject's posterior has heavier tails than its curvature suggests, so the nodes are wider.
WIDENING = 1.1
# The prior's curvature is one. Where the likelihood takes some away, this much is kept.
SMALLEST_CURVATURE = 0.5
MOST_ITERATIONS = 100

Shared = Float[np.ndarray, " shared"]


class Nodes(NamedTuple):
    """Each subject's nodes, for shared unknowns near an `anchor`."""

    anchor: Float[Array, " shared"]
    modes: Float[Array, "subject effect"]
    following: Float[Array, "shared subject effect"]
    offsets: Float[Array, "node subject effect"]
    log_weights: Float[Array, "node subject"]  # minus the log density of the nodes' distribution


def block_shape(density: Density, name: str) -> tuple[int, ...]:
    """The shape of a special block, which is empty if the density lacks it."""
    return density.shapes().get(name, (0, 0))


def shared_size(density: Density) -> int:
    """How many of a position's first coordinates are neither the subjects' own nor noise."""
    return density.size - sum(math.prod(block_shape(density, name)) for name in (SUBJECTS, NOISE))


def position_of(density: Density, shared: Array | np.ndarray, effects: Array | np.ndarray) -> Array:
    """A whole position, with any noise at zero."""
    position = jnp.concatenate([shared, effects.ravel()])
    return jnp.pad(position, (0, density.size - position.size))


@jax.jit
def weighted_nodes(
    density: Density, nodes: Nodes, shared: Array
) -> tuple[Float[Array, "node subject effect"], Float[Array, "node subject"]]:
    """The nodes at some shared unknowns, and the logs of their importance weights."""
    points = nodes.modes + jnp.tensordot(shared - nodes.anchor, nodes.following, 1) + nodes.offsets

    @jax.checkpoint  # so that the gradient's memory does not grow with the nodes
    def log_joint(effects: Array) -> Array:
        unknowns = density.unknowns(position_of(density, shared, effects))
        return density.log_likelihood(unknowns) - (effects**2).sum(1) / 2

    return points, jax.lax.map(log_joint, points) + nodes.log_weights


def log_posterior(fixed: tuple[Density, Nodes | None], shared: Array) -> Float[Array, ""]:
    """Of the shared unknowns, up to a constant. With no subjects' effects there are no nodes."""
    density, nodes = fixed
    position = position_of(density, shared, jnp.zeros(0))
    if nodes is None:
        return density.log_density(position)
    integrals = jax.nn.logsumexp(weighted_nodes(density, nodes, shared)[1], 0)
    return density.log_prior(density.unknowns(position)) + integrals.sum()


def _given_shared(fixed: tuple[Density, Array], effects: Array) -> Array:
    return fixed[0].log_density(position_of(*fixed, effects))


def standard_nodes(rng: np.random.Generator, density: Density) -> np.ndarray:
    """Standard normal nodes in opposite pairs, with the axes (node, subject, effect)."""
    subjects, effects = block_shape(density, SUBJECTS)
    half = scipy.special.ndtri(scrambled_sets(rng, subjects, NODES // 2, effects))
    return np.concatenate([half, -half], 2).transpose(2, 0, 1)


def placed_nodes(
    density: Density,
    shared: Shared,
    start: Float[np.ndarray, "subject effect"],
    normals: np.ndarray,
) -> Nodes:
    """Nodes about each subject's mode given these shared unknowns, which is sought from `start`."""
    subjects, effects = start.shape
    modes, _ = climb(_given_shared, (density, shared), start.ravel(), MOST_ITERATIONS)

    def gradient(shared: Shared, modes: np.ndarray) -> np.ndarray:
        values = value_and_gradient(_given_shared, (density, shared), modes)[1]
        return np.asarray(values).reshape(subjects, effects)

    # Subjects are independent given the shared unknowns, so one nudge serves them all.
    nudges = np.tile(np.eye(effects), subjects)
    curvature = -slopes(lambda x: gradient(shared, x), modes, nudges).transpose(1, 0, 2)
    values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    root = vectors / np.sqrt(values.clip(SMALLEST_CURVATURE))[:, None]
    pulls = slopes(lambda x: gradient(x, modes), shared, np.eye(shared.size))
    return on_host(
        Nodes,
        shared,
        modes.reshape(start.shape),
        np.matvec(root @ root.mT, pulls),
        # The symmetric root changes smoothly from one placing to the next, as the vectors need not.
        np.matvec(WIDENING * root @ vectors.mT, normals),
        (normals**2).sum(2) / 2,
    )
