"""The posterior predictive density of the shares of cells that were not fitted."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.share_data import ShareData
from jaxchoice.models.blp.aiming import ROUNDS
from jaxchoice.models.blp.blocks import Blocks
from jaxchoice.models.blp.cells import Cells, aim_cells, invert_cells, make_cells, starting_from
from jaxchoice.models.blp.held_out import held_out_log_density
from jaxchoice.models.blp.labelling import unlabel
from jaxchoice.models.blp.roots import Roots
from jaxchoice.models.blp.specification import Specification, against_base

MOST_DRAWS = 1000
# A score has no other periods over which to average its integration error.
TIMES_THE_FITS = 2

_invert_cells, _aim_cells = jax.jit(invert_cells), jax.jit(aim_cells)


def _inverted(
    cells: Cells, roots: Roots
) -> tuple[Float[np.ndarray, "draw block cell product"], Float[np.ndarray, "draw block cell"]]:
    """Each draw's mean utilities, and the log determinant of their Jacobian; NaN on failure."""
    root, cells = roots.typical, jax.device_put(cells)
    start: Any = _invert_cells(root, cells, starting_from(cells))
    for _ in range(ROUNDS if cells.aim else 0):
        aim = _aim_cells(
            root, np.zeros(len(root), bool), start.utility, cells.loadings, cells.present
        )
        cells = cells._replace(aim=aim)
        start = _invert_cells(root, cells, start)
    each = []
    for root in roots.each:
        solution = _invert_cells(root, cells, start)
        each.append(
            (solution.utility, jnp.where(solution.converged, solution.log_determinant, jnp.nan))
        )
    return jax.tree.map(lambda *values: np.stack(values), *each)


def log_predictive(
    spec: Specification, posterior: xr.Dataset, data: ShareData, seed: int
) -> Float[np.ndarray, " cell"]:
    """The log of the mean over draws of each cell's density, given its prices."""
    rule, draws = spec.rule, unlabel(spec, posterior, MOST_DRAWS)
    if rule.shifted:
        rule = replace(rule, count=TIMES_THE_FITS * rule.count, seed=seed)
    blocks, loadings = Blocks.of(data, rule.count), against_base(data, spec.matrices(data)[1])
    cells = make_cells(rule, blocks.pad(data.shares() * ~data.is_base), blocks.pad(loadings))
    utility, log_determinant = _inverted(cells, Roots.of(np.asarray(draws.root), spec.rule.order))
    each = held_out_log_density(spec, draws, data, np.moveaxis(utility, 0, 3)[blocks.places].T)
    each -= np.reshape(log_determinant, (len(each), -1))[:, : each.shape[1]]
    return scipy.special.logsumexp(each, 0) - np.log(len(each))
