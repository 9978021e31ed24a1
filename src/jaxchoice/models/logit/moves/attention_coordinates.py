"""Coordinates in which every attention probability q has a posterior sd of about a half.

The information about the logit of q varies as q does, by orders of magnitude. That about the square
root of its *hazard*, -log(1 - q), hardly varies. So a coordinate follows that root, and bends to
follow its log near zero, where the root would meet a boundary.

A probability's *weight of evidence* is the sum of its beta prior's shapes, and of the number of its
cluster's members who would choose the alternative if they considered it.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxchoice._xla.reductions import unfused

Table = Float[Array, "cluster inside"]


def _log_softplus(x: Array) -> Array:
    deep = math.log(jnp.finfo(x.dtype).eps)  # below this, a softplus is an exponential
    return jnp.where(x < deep, x, jnp.log(jax.nn.softplus(jnp.maximum(x, deep))))


def _log_softplus_inverse(y: Array) -> Array:
    deep = math.log(jnp.finfo(y.dtype).eps)
    value = jnp.exp(jnp.maximum(y, deep))
    return jnp.where(y < deep, y, value + jnp.log(-jnp.expm1(-value)))


def coordinates_of(logits: Table, log_evidence: Table) -> Table:
    """The coordinates of these attention logits, given the logs of their weights of evidence."""
    return _log_softplus_inverse((_log_softplus(logits) + log_evidence) / 2)


@jax.custom_jvp
def attention_at(coordinates: Table, log_evidence: Table) -> tuple[Table, Table, Table]:
    """The logits at these coordinates, their hazards, and the log Jacobian of each hazard."""
    log_roots = _log_softplus(coordinates)
    log_hazards = 2 * log_roots - log_evidence
    log_jacobians = math.log(2) + log_hazards - log_roots + jax.nn.log_sigmoid(coordinates)
    return _log_softplus_inverse(log_hazards), jnp.exp(log_hazards), log_jacobians


@attention_at.defjvp
def _derivatives(primals: tuple[Table, Table], tangents: tuple[Table, Table]) -> tuple:
    """In the coordinates alone. Automatic differentiation would take many more exponentials."""
    coordinates, log_evidence = primals
    logits, hazards, log_jacobians = results = attention_at(*primals)
    log_hazards = 2 * _log_softplus(coordinates) - log_evidence
    of_log_hazards = jnp.exp(log_jacobians - log_hazards)
    slopes = unfused(
        (
            jnp.exp(log_jacobians + hazards - logits),
            of_log_hazards * hazards,
            of_log_hazards / 2 + jax.nn.sigmoid(-coordinates),
        )
    )
    return results, tuple(slope * tangents[0] for slope in slopes)
