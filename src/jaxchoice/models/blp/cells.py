"""Inverting the shares of every cell, which is one market in one period.

Cells are taken in blocks, so the only arrays with an axis of nodes are one block's.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxchoice.kernels.blocks import map_blocks
from jaxchoice.models.blp.inversion import Equations, logit_utility, solve
from jaxchoice.models.blp.nodes import Rule, make_nodes
from jaxchoice.models.blp.shares import probabilities


class Cells(NamedTuple):
    """What an inversion needs. Products and cells are padded with absent ones."""

    shares: Float[Array, "block cell product"]
    present: Bool[Array, "block cell product"]
    loadings: Float[Array, "block cell product random"]
    nodes: Float[Array, "node random"]


class Solution(NamedTuple):
    """Every cell's inversion. Give it to the next one, as a warm start."""

    utility: Float[Array, "block cell product"]
    inverse: Float[Array, "block cell product product"]  # of the Jacobian; NaN if not known
    log_determinant: Float[Array, "block cell"]
    converged: Bool[Array, "block cell"]


def make_cells(
    rule: Rule,
    shares: Float[np.ndarray, "block cell product"],
    loadings: Float[np.ndarray, "block cell product random"],
) -> Cells:
    """Cells under a rule, from arrays that are zero for absent products."""
    arrays: Any = (
        shares,
        shares > 0,
        loadings,
        make_nodes(rule.seed, rule.count, loadings.shape[-1]),
    )
    return Cells(*arrays)


def starting_from(cells: Cells, utility: Array | None = None) -> Solution:
    """A start at some mean utilities, or else at the plain logit's."""
    if utility is None:
        utility = jax.vmap(jax.vmap(logit_utility))(cells.shares, cells.present)
    unknown = jnp.full((*utility.shape, utility.shape[-1]), jnp.nan, utility.dtype)
    return Solution(utility, unknown, unknown[..., 0, 0], jnp.zeros(utility.shape[:2], bool))


def solve_cells(
    root: Float[Array, "random random"], cells: Cells, start: Solution, method: str
) -> Solution:
    """Invert every cell for tastes with covariance `root @ root.T`, by a method of `solve`."""

    def cell(tastes: Array, own: Any) -> Solution:
        shares, present, loadings, utility, inverse = own
        equations = Equations.about(utility, shares, loadings @ tastes, present)
        guess, solved = solve(equations, method, inverse if method == "all" else None)
        inverse, log_determinant = equations.curvature(guess)
        # The Jacobian is to hand, so a last Newton step is free, and makes the start irrelevant.
        utility += guess.shift + equations.step(guess, inverse)
        return Solution(utility, inverse, log_determinant, solved & jnp.isfinite(log_determinant))

    return map_blocks(jax.vmap(cell, (None, 0)), root @ cells.nodes.T, (*cells[:3], *start[:2]))


@jax.custom_vjp
def invert_cells(root: Float[Array, "random random"], cells: Cells, start: Solution) -> Solution:
    """`solve_cells` by Newton's method, with the utilities' and log determinants' gradient in
    `root`. Nothing else has a gradient.
    """
    return solve_cells(root, cells, start, "all")


def _invert_forward(root: Array, cells: Cells, start: Solution) -> tuple[Solution, Any]:
    solution = solve_cells(root, cells, start, "all")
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


def _invert_backward(saved: Any, cotangent: Solution) -> tuple[Array, None, None]:
    root, cells, solution = saved

    def in_root(shared: Any, block: Any) -> Array:
        tastes, nodes = shared
        by_deviations = jax.vmap(partial(_pull_back, tastes))(*block)
        return jnp.einsum("cjr,cjh->rh", block[1], by_deviations) @ nodes

    blocks = *cells[1:3], *solution[:2], cotangent.utility, cotangent.log_determinant
    parts = map_blocks(in_root, (root @ cells.nodes.T, cells.nodes), blocks)
    return parts.sum(0) / len(cells.nodes), None, None


invert_cells.defvjp(_invert_forward, _invert_backward)
