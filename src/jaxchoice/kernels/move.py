"""What every move reports, and the Metropolis-Hastings rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class MoveInfo(NamedTuple):
    """How a move went. None of it is needed to make the next one."""

    acceptance: Float[Array, "..."]  # the probability, for each unit that accepts on its own
    proposal: PyTree = None  # for a sampler that learns from rejected proposals too


def acceptance_probability(log_ratio: Float[Array, "*unit"]) -> Float[Array, "*unit"]:
    """The Metropolis-Hastings probability, with a NaN ratio counted as a rejection."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def divergent_share(acceptance: Float[Array, "*unit"]) -> Float[Array, ""]:
    """The share of the trajectories that diverged, from their acceptance probabilities.

    A probability underflows to zero only if the energy is not finite, or has risen by about 700
    (in float32, about 90). No stable trajectory does that.
    """
    return (acceptance == 0).mean(dtype=acceptance.dtype)
