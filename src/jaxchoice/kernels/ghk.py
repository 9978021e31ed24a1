"""Normal vectors of which only the signs are seen, by the Geweke-Hajivassiliou-Keane recursion.

A vector is `means + root @ shocks`. Item by item, a uniform picks a shock from among those that
give the right sign. The mass of those shocks, multiplied over the items, is the path's weight,
and the mean weight is the probability of the signs.

A sign is 1, -1, or 0 for an item that is free. Cases lie along the last axis, which vectorises,
and each takes the lower Cholesky factor of the one group that it is a member of.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Real

from jaxchoice._xla.reductions import fold
from jaxchoice.random import open_uniform
from jaxchoice.random.tails import UNBOUNDED, hazard, log_cdf, quantile_below


class Path(NamedTuple):
    """A shock, with its sign flipped where the item is positive, lies below its bound."""

    bounds: Float[Array, "item case"]
    shocks: Float[Array, "item case"]

    @property
    def log_weights(self) -> Float[Array, " case"]:
        return log_cdf(self.bounds).sum(0)


def own(member: Bool[Array, "group case"], values: Array) -> Array:
    """Each case's entry of values with the axes (group, ..., case or 1)."""
    mask = member.reshape(len(member), *[1] * (values.ndim - 2), -1)
    return fold(jnp.add, jnp.where(mask, values, 0))


def _bound(signs: Array, centre: Array, scale: Array | float) -> Array:
    return jnp.where(signs == 0, UNBOUNDED, signs * centre * scale)


def _facing(signs: Array, values: Array) -> Array:
    return jnp.where(signs > 0, -values, values)


def _diagonals(matrices: Array) -> Array:
    return matrices.diagonal(0, 1, 2)[..., None]


def _by_item(
    work: Callable[..., tuple[Array, Any]],
    matrices: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    table: Float[Array, "item case"],
    inputs: tuple[Array, ...],
    reverse: bool = False,
) -> tuple[Float[Array, "item case"], Any]:
    """Rewrite a table row by row, from that row of the inputs and of `matrices @ table`."""

    def item(table: Array, turn: tuple[Array, ...]) -> tuple[Array, Any]:
        number, row, *others = turn
        # XLA does not vectorise arithmetic that it has fused with a slice.
        products, others = jax.lax.optimization_barrier((row @ table, others))
        new, extra = jax.lax.optimization_barrier(work(own(member, products), *others))
        return jax.lax.dynamic_update_index_in_dim(table, new, number, 0), extra

    turns = jnp.arange(len(table)), matrices.swapaxes(0, 1), *inputs
    return jax.lax.scan(item, table, turns, reverse=reverse)


def trace(
    means: Float[Array, "item case"],
    roots: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
    uniforms: Float[Array, "item case"],
) -> Path:
    """The paths that some open uniforms give."""

    def item(earlier: Array, mean: Array, scale: Array, sign: Array, uniform: Array) -> tuple:
        bound = _bound(sign, mean + earlier, scale)
        return _facing(sign, quantile_below(bound, uniform)), bound

    inputs = means, own(member, 1 / _diagonals(roots)), signs, uniforms
    shocks, bounds = _by_item(item, roots, member, jnp.zeros_like(means), inputs)
    return Path(bounds, shocks)


def uniforms_of(
    latents: Float[Array, "item case"],
    means: Float[Array, "item case"],
    inverse_roots: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
) -> Float[Array, "item case"]:
    """The uniforms whose paths lead to some vectors that have the right signs."""
    shocks = own(member, inverse_roots @ (latents - means))
    bounds = _bound(signs, latents * own(member, _diagonals(inverse_roots)) - shocks, 1.0)
    limits = jnp.finfo(means.dtype)
    uniforms = jnp.exp(log_cdf(_facing(signs, shocks)) - log_cdf(bounds))
    return uniforms.clip(limits.tiny**0.5, 1 - limits.eps)


def gradients(
    path: Path,
    roots: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
) -> tuple[Float[Array, "item case"], Float[Array, "group item item"], Float[Array, "item case"]]:
    """The total log weight's gradients in the means, the roots and the logs of the uniforms.

    It needs only the path, so a sampler pays for no second `trace`, as it would under `jax.grad`.
    """
    slopes = signs * hazard(path.bounds) * own(member, 1 / _diagonals(roots))
    reach = _facing(signs, 1 / hazard(_facing(signs, path.shocks)))

    def item(later: Array, slope: Array, reach: Array) -> tuple[Array, Array]:
        return slope * (1 + reach * later), reach * later

    pulls, later = _by_item(item, roots.mT, member, jnp.zeros_like(slopes), (slopes, reach), True)
    # One group's overflow must not reach the others through a product with zero.
    shocks = jnp.where(jnp.isfinite(path.shocks), path.shocks, 0)
    below = jnp.tril(jnp.where(member[:, None], pulls, 0) @ shocks.T, -1)
    diagonal = jnp.where(member[:, None], -pulls * signs * path.bounds, 0).sum(2)
    return pulls, below + diagonal[..., None] * jnp.eye(len(slopes), dtype=below.dtype), later


def redraw_latents(
    key: PRNGKeyArray,
    latents: Float[Array, "item case"],
    means: Float[Array, "item case"],
    precisions: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
) -> Float[Array, "item case"]:
    """A Gibbs scan that draws each item from its truncated normal, given the case's others."""

    def item(centre: Array, mean: Array, scale: Array, sign: Array, uniform: Array) -> tuple:
        shock = _facing(sign, quantile_below(_bound(sign, mean + centre, scale), uniform))
        return centre + shock / scale, None

    diagonals, eye = _diagonals(precisions), jnp.eye(len(means), dtype=means.dtype)
    inputs = means, own(member, diagonals**0.5), signs, open_uniform(key, means.shape, means.dtype)
    return means + _by_item(item, eye - precisions / diagonals, member, latents - means, inputs)[0]


def ghk_log_probability(
    means: Float[Array, "*batch item"],
    root: Float[Array, "item item"],
    signs: Real[Array, "*batch item"],
    uniforms: Float[Array, "*#batch node item"],
) -> Float[Array, "*batch"]:
    """The log probability that normal vectors with covariance `root @ root.T` have these signs.

    Its exponential is unbiased over the open `uniforms`, for which `halton` nodes serve well.
    """
    weights = log_cdf(node_bounds(means, root, signs, uniforms)).sum(0)
    return jax.nn.logmeanexp(weights, -1)


def node_bounds(
    means: Float[Array, "*batch item"],
    root: Float[Array, "item item"],
    signs: Real[Array, "*batch item"],
    uniforms: Float[Array, "*#batch node item"],
) -> Float[Array, "item *batch node"]:
    """The bounds along the paths of `ghk_log_probability`."""
    spread = jnp.broadcast_arrays(means[..., None, :], signs[..., None, :], uniforms)
    means, signs, uniforms = (x.reshape(-1, len(root)).T for x in spread)
    path = trace(means, root[None], jnp.ones((1, means.shape[1]), bool), signs, uniforms)
    return path.bounds.reshape(len(root), *spread[0].shape[:-1])
