"""The Geweke-Hajivassiliou-Keane (GHK) simulator, and Gibbs draws of a probit's latent utilities.

Both concern normal vectors of which only the signs are observed. A vector is
`means + root @ shocks`, where `root` is the lower Cholesky factor of its covariance. Item by item,
a uniform picks a standard normal shock from among those that give the right sign. The probability
of those shocks, multiplied over the items, is the path's weight. The mean weight is the probability
of the signs.

A sign is 1, -1, or 0 for an item that is unconstrained. A case is one vector. Cases lie along the
last axis, which vectorises. Each is a member of one group, and has that group's covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Real

from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.reductions import fold
from jaxchoice.random import open_uniform
from jaxchoice.random.tails import UNBOUNDED, hazard, log_cdf, quantile_below

# On a GPU, a recursion over up to this many items is written out. Its size, and so the time to
# compile it, grows as the square of their number.
MOST_WRITTEN_OUT = 32


class Path(NamedTuple):
    """The shocks of each case, and the bounds at which they were truncated.

    A shock lies below its bound once it has been negated for the items whose sign is positive.
    """

    bounds: Float[Array, "item case"]
    shocks: Float[Array, "item case"]

    @property
    def log_weights(self) -> Float[Array, " case"]:
        return log_cdf(self.bounds).sum(0)


def own(member: Bool[Array, "group case"], values: Array) -> Array:
    """Pick the entry of each case's group, from values with the axes (group, ..., case or 1)."""
    mask = member.reshape(len(member), *[1] * (values.ndim - 2), -1)
    return fold(jnp.add, jnp.where(mask, values, 0))


def _bound(signs: Array, centre: Array, scale: Array | float) -> Array:
    return jnp.where(signs == 0, UNBOUNDED, signs * centre * scale)


def _facing(signs: Array, values: Array) -> Array:
    """Negate the values where the sign is positive, so that every truncation is from above."""
    return jnp.where(signs > 0, -values, values)


def _diagonals(matrices: Array) -> Array:
    return matrices.diagonal(0, 1, 2)[..., None]


def _by_item(
    work: Callable[..., tuple[Array, PyTree]],
    matrices: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    table: Float[Array, "item case"] | None,
    inputs: tuple[Array, ...],
    reverse: bool = False,
) -> tuple[Float[Array, "item case"], PyTree]:
    """Replace the rows of `table` one at a time, each by the first result of `work`.

    `work` gets that row of `matrices @ table`, for each case's group, and that row of each input.
    Its second results are stacked and returned with the table. A table of `None` starts at zero.
    """
    if on_gpu() and matrices.shape[1] <= MOST_WRITTEN_OUT:
        return _written_out(work, matrices, member, table, inputs, reverse)
    # On a CPU, XLA does not vectorise arithmetic that it has fused with a slice.
    unfused = (lambda arrays: arrays) if on_gpu() else jax.lax.optimization_barrier

    def item(table: Array, turn: tuple[Array, ...]) -> tuple[Array, PyTree]:
        number, row, *others = turn
        products, others = unfused((row @ table, others))
        new, extra = unfused(work(own(member, products), *others))
        return jax.lax.dynamic_update_index_in_dim(table, new, number, 0), extra

    table = jnp.zeros_like(inputs[0]) if table is None else table
    turns = jnp.arange(len(table)), matrices.swapaxes(0, 1), *inputs
    return jax.lax.scan(item, table, turns, reverse=reverse)


def _written_out(
    work: Callable[..., tuple[Array, PyTree]],
    matrices: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    table: Float[Array, "item case"] | None,
    inputs: tuple[Array, ...],
    reverse: bool,
) -> tuple[Float[Array, "item case"], PyTree]:
    """`_by_item` with no loop and no matrix product, so that XLA makes a few kernels of it all.

    Each of a GPU's threads then takes one case through all the items.
    """
    items, entries = range(matrices.shape[1]), own(member, matrices[..., None])
    rows, extras = {} if table is None else dict(enumerate(table)), {}
    for item in reversed(items) if reverse else items:
        terms = (entries[item, other] * row for other, row in rows.items())
        product = sum(terms, jnp.zeros_like(inputs[0][item]))
        rows[item], extras[item] = work(product, *(values[item] for values in inputs))
    results = [(rows[item], extras[item]) for item in items]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def trace(
    means: Float[Array, "item case"],
    roots: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
    uniforms: Float[Array, "item case"],
) -> Path:
    """Run the GHK recursion on uniforms that are strictly between zero and one."""

    def item(
        earlier: Array, mean: Array, scale: Array, sign: Array, uniform: Array
    ) -> tuple[Array, Array]:
        bound = _bound(sign, mean + earlier, scale)
        return _facing(sign, quantile_below(bound, uniform)), bound

    inputs = means, own(member, 1 / _diagonals(roots)), signs, uniforms
    shocks, bounds = _by_item(item, roots, member, None, inputs)
    return Path(bounds, shocks)


def uniforms_of(
    latents: Float[Array, "item case"],
    means: Float[Array, "item case"],
    inverse_roots: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
) -> Float[Array, "item case"]:
    """The uniforms that `trace` maps to these latent vectors, which must have the right signs."""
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
    """The total log weight's gradients in the means, Cholesky factors and logs of the uniforms.

    It needs only the path, so a sampler does not pay for a second `trace`, as it would under
    `jax.grad`.
    """
    slopes = signs * hazard(path.bounds) * own(member, 1 / _diagonals(roots))
    sensitivities = _facing(signs, 1 / hazard(_facing(signs, path.shocks)))

    def item(later: Array, slope: Array, sensitivity: Array) -> tuple[Array, Array]:
        return slope * (1 + sensitivity * later), sensitivity * later

    mean_gradients, uniform_gradients = _by_item(
        item, roots.mT, member, None, (slopes, sensitivities), True
    )
    # One group's overflow must not reach the others through a product with zero.
    shocks = jnp.where(jnp.isfinite(path.shocks), path.shocks, 0)
    below = jnp.tril(jnp.where(member[:, None], mean_gradients, 0) @ shocks.T, -1)
    diagonal = jnp.where(member[:, None], -mean_gradients * signs * path.bounds, 0).sum(2)
    return (
        mean_gradients,
        below + diagonal[..., None] * jnp.eye(len(slopes), dtype=below.dtype),
        uniform_gradients,
    )


def redraw_latents(
    key: PRNGKeyArray,
    latents: Float[Array, "item case"],
    means: Float[Array, "item case"],
    precisions: Float[Array, "group item item"],
    member: Bool[Array, "group case"],
    signs: Real[Array, "item case"],
) -> Float[Array, "item case"]:
    """Update a multivariate probit's latent utilities by one Gibbs scan over the items.

    Each item is drawn from its truncated normal distribution, given the other items of its case. A
    case is one normal vector, and the cases lie along the last axis.

    Args:
        key: A JAX random key.
        latents: The current latent utilities, of shape (item, case).
        means: Their means, of shape (item, case).
        precisions: The inverse of each group's covariance matrix, of shape (group, item, item).
        member: Whether each case is in each group, of shape (group, case). Each case must be in
            exactly one group.
        signs: The sign that each utility must have, of shape (item, case). It is 1 for positive, -1
            for negative, and 0 for either.

    Returns:
        The new latent utilities, of shape (item, case).

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels.ghk import redraw_latents

        key, signs = jax.random.key(0), jnp.array([[1.0, -1.0, 1.0], [-1.0, 0.0, 1.0]])
        means, member = jnp.zeros((2, 3)), jnp.ones((1, 3), bool)
        latents = redraw_latents(key, 0.5 * signs, means, jnp.eye(2)[None], member, signs)
        ```
    """

    def item(
        centre: Array, mean: Array, scale: Array, sign: Array, uniform: Array
    ) -> tuple[Array, None]:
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
    """Estimate the log probability that a normal vector has given signs, by the GHK simulator.

    Args:
        means: The vector's mean, with the items on the last axis. Any earlier axes are a batch.
        root: The lower Cholesky factor of the covariance matrix, which the whole batch shares.
        signs: The sign of each item, in the shape of `means`. It is 1 for positive, -1 for
            negative, and 0 for either.
        uniforms: Points strictly inside the unit cube, of shape (node, item), for which `halton`
            nodes serve well. With leading batch axes, each vector has nodes of its own.

    Returns:
        The log of the estimated probability, for each vector in the batch. The estimate of the
            probability is unbiased, and so its log is biased downwards.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels.ghk import ghk_log_probability
        from jaxchoice.random import halton

        cholesky = jnp.linalg.cholesky(jnp.array([[1.0, 0.5], [0.5, 1.0]]))
        nodes = halton(jax.random.key(0), count=64, dim=2)
        jnp.exp(ghk_log_probability(jnp.zeros(2), cholesky, jnp.ones(2), nodes))  # about 1/3
        ```
    """
    log_weights = log_cdf(node_bounds(means, root, signs, uniforms)).sum(0)
    return jax.nn.logmeanexp(log_weights, -1)


def node_bounds(
    means: Float[Array, "*batch item"],
    root: Float[Array, "item item"],
    signs: Real[Array, "*batch item"],
    uniforms: Float[Array, "*#batch node item"],
) -> Float[Array, "item *batch node"]:
    """The truncation bound of each item at each node, as `ghk_log_probability` uses them."""
    broadcast = jnp.broadcast_arrays(means[..., None, :], signs[..., None, :], uniforms)
    means, signs, uniforms = (x.reshape(-1, len(root)).T for x in broadcast)
    path = trace(means, root[None], jnp.ones((1, means.shape[1]), bool), signs, uniforms)
    return path.bounds.reshape(len(root), *broadcast[0].shape[:-1])
