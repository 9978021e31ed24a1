"""Inverting the shares of every cell, which is one market in one period.

Cells are taken in blocks, so the only arrays with an axis of nodes are one block's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxchoice._xla.block_size import cells_in_a_block
from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.sharding import map_blocks, sharing_devices
from jaxchoice.kernels.metric import Values
from jaxchoice.models.blp.integration import shifted
from jaxchoice.models.blp.integration.inversion import (
    NEWTON_TOLERANCE,
    Equations,
    PlainEquations,
    logit_utility,
    solve,
)
from jaxchoice.models.blp.integration.nodes import Rule, fresh_nodes, make_nodes
from jaxchoice.models.blp.shares import probabilities

# Newton's tolerance in `invert_in_low_precision`, whose float32 cannot reach the usual one.
LOW_PRECISION_TOLERANCE = 1e-3


class Cells(NamedTuple):
    """What an inversion needs. Products and cells are padded with absent ones.

    Plain nodes are common to all cells, and have no aim. Shifted nodes are each cell's own.
    """

    shares: Float[Array, "block cell product"]
    present: Bool[Array, "block cell product"]
    loadings: Float[Array, "block cell product random"]
    nodes: Float[Array, "node random"] | Float[Array, "block cell random node"]
    aim: shifted.FollowingAim | None = None  # with the axes (block, cell, ...)

    @property
    def node_count(self) -> int:
        return self.nodes.shape[0 if self.aim is None else -1]

    def without_nodes(self) -> "Cells":
        """These cells with no nodes, so that work which needs none compiles only once."""
        return self._replace(nodes=jnp.zeros(0), aim=None)


class Solution(NamedTuple):
    """Every cell's inversion. Give it to the next one, as a warm start."""

    utility: Float[Array, "block cell product"]
    inverse: Float[Array, "block cell product product"]  # of the Jacobian; NaN if not known
    log_determinant: Float[Array, "block cell"]
    converged: Bool[Array, "block cell"]


def make_cells(
    rule: Rule,
    shares: Float[Values, "block cell product"],
    loadings: Float[Values, "block cell product random"],
) -> Cells:
    """Cells under a rule, from arrays that are zero for absent products. No node is aimed yet."""
    blocks, size, products, dim = loadings.shape
    arrays: Any = shares, np.asarray(shares) > 0, loadings
    if not rule.shifted:
        return Cells(*arrays, make_nodes(rule.seed, rule.count, dim))  # type: ignore[call-arg]
    # Padding depends on the device, so it must not use up any scrambles.
    nodes, has_products = np.zeros((blocks, size, dim, rule.count)), arrays[1].any(2)
    nodes[has_products] = fresh_nodes(rule.seed, int(has_products.sum()), rule.count, dim)
    no_shifts, axes = (
        np.zeros((blocks, size, products + 1, dim)),
        np.tile(np.eye(dim), (blocks, size, 1, 1)),
    )
    unaimed: Any = no_shifts, no_shifts, axes
    return Cells(*arrays, nodes, shifted.FollowingAim(*unaimed))  # type: ignore[call-arg]


def _map_cells(
    work: Callable[[PyTree, PyTree], PyTree], shared: PyTree, cells: Cells, arrays: PyTree
) -> PyTree:
    """`work(shared, block)` over blocks.

    They are cut smaller if nodes or chains have since been added. A GPU that has all the blocks to
    itself joins as many as its budget allows.
    """
    blocks, size, products = cells.shares.shape
    most = cells_in_a_block(products, cells.node_count)
    divided = blocks * size if on_gpu() and sharing_devices() == 1 else size
    at_once = max(n for n in range(1, min(divided, most * 2) + 1) if divided % n == 0)
    smaller = jax.tree.map(
        lambda x: x.reshape(blocks * size // at_once, at_once, *x.shape[2:]), arrays
    )
    results = map_blocks(work, shared, smaller)

    def by_block(values: Array) -> Array:
        joined = values.shape[0] * values.shape[1] % blocks  # true only of sums over joined blocks
        return values if joined else values.reshape(blocks, -1, *values.shape[2:])

    return jax.tree.map(by_block, results)


def aim_cells(
    root: Float[Array, "random random"],
    follows: Bool[Array, " random"],
    utility: Float[Array, "block cell product"],
    loadings: Float[Array, "block cell product random"],
    present: Bool[Array, "block cell product"],
) -> shifted.FollowingAim:
    """`shifted.following_aim` for every cell."""

    def block(shared: tuple[Array, Array], arrays: tuple[Array, ...]) -> shifted.FollowingAim:
        return jax.vmap(partial(shifted.following_aim, *shared))(*arrays)

    return map_blocks(block, (root, follows), (utility, loadings, present))


def starting_from(cells: Cells, utility: Array | None = None) -> Solution:
    """A start at some mean utilities, or else at the plain logit's."""
    if utility is None:
        utility = jax.vmap(jax.vmap(logit_utility))(cells.shares, cells.present)
    unknown = jnp.full((*utility.shape, utility.shape[-1]), jnp.nan, utility.dtype)
    return Solution(utility, unknown, unknown[..., 0, 0], jnp.zeros(utility.shape[:2], bool))


def _solution(equations: Equations, utility: Array, inverse: Array, method: str) -> Solution:
    tolerance = LOW_PRECISION_TOLERANCE if utility.dtype == jnp.float32 else NEWTON_TOLERANCE
    nearby = None if method == "contraction" else inverse
    guess, solved = solve(equations, method, nearby, tolerance)
    inverse, log_determinant = equations.curvature(guess)
    # The Jacobian is to hand, so a last Newton step is free, and makes the start irrelevant.
    utility += guess.shift + equations.step(guess, inverse)
    return Solution(utility, inverse, log_determinant, solved & jnp.isfinite(log_determinant))


def solve_cells(
    root: Float[Array, "random random"], cells: Cells, start: Solution, method: str
) -> Solution:
    """Invert every cell for tastes with covariance `root @ root.T`, by a method of `solve`."""

    def plain_cell(tastes: Array, cell: tuple[Array, ...]) -> Solution:
        shares, present, loadings, utility, inverse = cell
        equations = PlainEquations.about(utility, shares, loadings @ tastes, present)
        return _solution(equations, utility, inverse, method)

    def shifted_cell(root: Array, cell: PyTree) -> Solution:
        shares, present, loadings, nodes, aim, utility, inverse = cell
        shifts, axes = aim.at(root)
        integral = shifted.Integral.at(utility, loadings @ root, axes @ nodes, shifts, present)
        equations = shifted.ShiftedEquations.of(shares, present, integral)
        return _solution(equations, utility, inverse, method)

    if cells.aim is None:
        tastes = root @ cells.nodes.T
        return _map_cells(jax.vmap(plain_cell, (None, 0)), tastes, cells, (*cells[:3], *start[:2]))
    return _map_cells(jax.vmap(shifted_cell, (None, 0)), root, cells, (*cells, *start[:2]))


@jax.custom_vjp
def invert_cells(root: Float[Array, "random random"], cells: Cells, start: Solution) -> Solution:
    """`solve_cells` by Newton's method, with a hand-written gradient.

    Only the utilities and the log determinants can be differentiated, and only in `root`.
    """
    if not root.size:  # consumers are all alike
        log_shares = jnp.log(jnp.where(cells.present, cells.shares, 1)).sum(2)
        return starting_from(cells)._replace(
            log_determinant=log_shares + jnp.log1p(-cells.shares.sum(2)),
            converged=jnp.ones(log_shares.shape, bool),
            inverse=start.inverse,
        )
    # Log odds are so nearly linear in utility that where Newton's method fails on them, the shares
    # have overflowed. The fallbacks would then only take thousands of steps to fail too.
    return solve_cells(root, cells, start, "all" if cells.aim is None else "newton")


def _invert_forward(
    root: Array, cells: Cells, start: Solution
) -> tuple[Solution, tuple[Array, Cells, Solution]]:
    solution = invert_cells.fun(root, cells, start)
    return solution, (root, cells, solution)


def _pull_back(
    tastes: Array,
    present: Array,
    loadings: Array,
    utility: Array,
    inverse: Array,
    by_utility: Array,
    by_determinant: Array,
) -> Array:
    """One cell's gradient in its deviations, times the number of nodes."""
    p = probabilities(utility, loadings @ tastes, present)
    # The log determinant's gradient in the utilities is `direct - p * total`. Sums are written as
    # products with ones, which XLA runs several times faster on CPU.
    direct = p * (by_determinant * (jnp.diag(inverse)[:, None] - 2 * (inverse @ p)))
    total = jnp.ones_like(utility) @ direct
    by_mean = (direct @ jnp.ones_like(total) - p @ total) / total.size
    # Mean utilities move so as to hold the shares fixed.
    held = inverse @ (jnp.where(present, by_utility, 0) + by_mean)
    return direct - p * (held[:, None] + (total - held @ p))


def _plain_gradient(
    shared: tuple[Array, Array], block: tuple[Array, ...]
) -> Float[Array, "1 random random"]:
    tastes, nodes = shared
    by_deviations = jax.vmap(partial(_pull_back, tastes))(*block)
    return (jnp.einsum("cjr,cjh->rh", block[1], by_deviations) @ nodes / len(nodes))[None]


def _shifted_gradient(root: Array, block: PyTree) -> Float[Array, "1 random random"]:
    def cell(
        nodes: Array,
        aim: shifted.FollowingAim,
        present: Array,
        loadings: Array,
        utility: Array,
        *inverse_and_cotangents: Array,
    ) -> Array:
        arguments = loadings @ root, aim.axes @ nodes, aim.at(root).shifts, present
        by_slopes, by_shifts = shifted.gradients(
            shifted.Integral.at(utility, *arguments), *arguments, *inverse_and_cotangents
        )
        return loadings.T @ by_slopes + aim.following.T @ by_shifts

    return jax.vmap(cell)(*block).sum(0, keepdims=True)


def _invert_backward(
    saved: tuple[Array, Cells, Solution], cotangent: Solution
) -> tuple[Array, None, None]:
    root, cells, solution = saved
    if not root.size:
        return root, None, None
    blocks = *cells[1:3], *solution[:2], cotangent.utility, cotangent.log_determinant
    if cells.aim is None:
        parts = _map_cells(_plain_gradient, (root @ cells.nodes.T, cells.nodes), cells, blocks)
    else:
        parts = _map_cells(_shifted_gradient, root, cells, (cells.nodes, cells.aim, *blocks))
    return parts.sum((0, 1)), None, None


invert_cells.defvjp(_invert_forward, _invert_backward)


def invert_in_low_precision(
    root: Float[Array, "random random"], cells: Cells, start: Solution
) -> Solution:
    """`invert_cells` in float32, which takes half the time, and overflows far sooner."""

    def cast(tree: PyTree, dtype: jax.typing.DTypeLike) -> PyTree:
        return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), tree)

    return cast(invert_cells(*cast((root, cells, start), jnp.float32)), root.dtype)
