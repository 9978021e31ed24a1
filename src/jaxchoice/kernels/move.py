"""What every move reports, and the Metropolis-Hastings rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class MoveInfo(NamedTuple):
    """The diagnostics of one move. None of them is needed to make the next move.

    Attributes:
        acceptance: The acceptance probability. A move in which each unit accepts or rejects
            separately gives one for each unit.
        proposal: What was proposed, for a sampler that learns from rejected proposals too. Most
            moves leave it as None.
    """

    acceptance: Float[Array, "..."]
    proposal: PyTree = None


def acceptance_probability(log_ratio: Float[Array, "*unit"]) -> Float[Array, "*unit"]:
    """The Metropolis-Hastings acceptance probability. A ratio of NaN counts as a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def divergent_share(acceptance: Float[Array, "*unit"]) -> Float[Array, ""]:
    """The share of the trajectories that diverged, from their acceptance probabilities.

    A probability underflows to zero only if the energy is not finite, or has risen by about 700
    (in float32, about 90). No stable trajectory does that.
    """
    return (acceptance == 0).mean(dtype=acceptance.dtype)
