"""The posterior predictive density of the shares of markets and periods that were not fitted."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.labels import places
from jaxchoice.data.share_data import ShareData
from jaxchoice.models.blp import new_data
from jaxchoice.models.blp.aiming import ROUNDS
from jaxchoice.models.blp.integration.blocks import Blocks
from jaxchoice.models.blp.integration.cells import (
    Cells,
    Solution,
    aim_cells,
    invert_cells,
    make_cells,
    starting_from,
)
from jaxchoice.models.blp.integration.roots import Roots
from jaxchoice.models.blp.labelling import Parameters, effects_at, factors_at, unlabel
from jaxchoice.models.blp.paths import expected
from jaxchoice.models.blp.specification import Specification, against_base

MOST_DRAWS = 1000
# Scoring uses this many times the fit's nodes, since one period's score has no other periods over
# which to average its integration error.
TIMES_THE_FITS = 2

_invert_cells, _aim_cells = jax.jit(invert_cells), jax.jit(aim_cells)


def _inverted(
    cells: Cells, roots: Roots
) -> tuple[Float[np.ndarray, "draw block cell product"], Float[np.ndarray, "draw block cell"]]:
    """Each draw's mean utilities, and the log determinant of their Jacobian; NaN on failure."""
    root, cells = roots.typical, jax.device_put(cells)
    start: Solution = _invert_cells(root, cells, starting_from(cells))
    for _ in range(ROUNDS if cells.aim else 0):
        aim = _aim_cells(
            root, np.zeros(len(root), bool), start.utility, cells.loadings, cells.present
        )
        cells = cells._replace(aim=aim)
        start = _invert_cells(root, cells, start)
    by_draw = []
    for root in roots.each:
        solution = _invert_cells(root, cells, start)
        by_draw.append(
            (solution.utility, jnp.where(solution.converged, solution.log_determinant, jnp.nan))
        )
    return jax.tree.map(lambda *values: np.stack(values), *by_draw)


def log_predictive(
    spec: Specification, posterior: xr.Dataset, data: ShareData, seed: int
) -> Float[np.ndarray, " cell"]:
    """The log predictive density of the shares in each market and period, given the prices."""
    rule, draws = spec.rule, unlabel(spec, posterior, MOST_DRAWS)
    if rule.shifted:
        rule = replace(rule, count=TIMES_THE_FITS * rule.count, seed=seed)
    blocks, loadings = Blocks.of(data, rule.count), against_base(data, spec.matrices(data)[1])
    cells = make_cells(rule, blocks.pad(data.shares() * ~data.is_base), blocks.pad(loadings))
    utility, log_determinant = _inverted(cells, Roots.of(np.asarray(draws.root), spec.rule.order))
    log_densities = held_out_log_density(
        spec, draws, data, np.moveaxis(utility, 0, 3)[blocks.places].T
    )
    log_densities -= np.reshape(log_determinant, (len(log_densities), -1))[
        :, : log_densities.shape[1]
    ]
    return scipy.special.logsumexp(log_densities, 0) - np.log(len(log_densities))


def _expected_shocks(
    spec: Specification, draws: Parameters, data: ShareData
) -> Float[np.ndarray, "draw row"]:
    """The shocks' means, given the first stages' errors."""
    shocks, stage = np.zeros((len(draws.beta), data.market.size)), spec.stage
    if stage is None:
        return shocks
    market = new_data.fitted_markets(spec, data)[data.market]
    instruments, price = stage.recoded(data, spec.terms, {}), stage.prices(data, spec.terms)
    new_data.refuse_unknown(data, stage.names, instruments, draws.first_stage[0, market, 0])
    for k, slope in enumerate(np.moveaxis(np.asarray(draws.variances.slope)[:, :, -1], 2, 0)):
        errors = price[:, k] - effects_at(spec, draws, data, endogenous=k)
        for column, gamma in zip(instruments.T, draws.first_stage[:, :, k].T, strict=True):
            errors -= column * np.nan_to_num(gamma).T[:, market]
        shocks += slope[:, market] * errors
    return shocks


def _normal_log_density(
    errors: Float[np.ndarray, "draw product"],
    variance: Float[np.ndarray, " draw"],
    moves: Float[np.ndarray, "product factor"],
    state_variance: Float[np.ndarray, " draw"],
    has_base: bool,
) -> Float[np.ndarray, " draw"]:
    """The normal log density with covariance `variance * I + state_variance * moves @ moves.T`.

    With a base product, it is the density of the others' differences from it.
    """
    size, constant = len(moves), 0.0
    if has_base:
        errors, moves = errors - errors.mean(1, keepdims=True), moves - moves.mean(0)
        # The differences have the covariance I + 11', whose determinant is the number of products.
        size, constant = size - 1, np.log(size)
    directions, lengths, _ = np.linalg.svd(moves, full_matrices=False)
    excess = np.outer(state_variance / variance, lengths**2)
    squares = (errors**2).sum(1) - ((errors @ directions) ** 2 * excess / (1 + excess)).sum(1)
    log_determinant = size * np.log(2 * np.pi * variance) + np.log1p(excess).sum(1) + constant
    return -(squares / variance + log_determinant) / 2


def held_out_log_density(
    spec: Specification, draws: Parameters, data: ShareData, utility: Float[np.ndarray, "draw row"]
) -> Float[np.ndarray, "draw cell"]:
    """The log density of each new cell's mean utilities given its prices, under each draw.

    Shocks, and the factors' moves since the last fitted period, are integrated out. Each cell is
    scored on its own, and learns nothing from the other new ones. A base product's utility is zero.
    """
    has_base = bool(new_data.base_rows(spec, data).any())
    markets, x = new_data.fitted_markets(spec, data)[data.market], spec.matrices(data)[0]
    new_data.refuse_unknown(data, spec.terms.factors.names, x, draws.beta[0, markets])
    horizons = np.zeros(len(data.periods), int)
    if spec.dynamic.any():
        horizons = new_data.horizons(spec.data.periods, data)
    # A later period has the place -1, which is the last fitted one.
    fitted, noise = places(data.periods, spec.data.periods), spec.movement(horizons)[1]
    shocks = utility - effects_at(spec, draws, data) - _expected_shocks(spec, draws, data)
    variance, state_variance = (
        np.asarray(draws.variances.residual),
        np.asarray(draws.variances.state),
    )
    cells = []
    for rows in new_data.rows_of_cells(data):
        market, period = markets[rows.start], data.period[rows.start]
        basis, factors = spec.basis[market], factors_at(spec, draws, market, fitted[period])
        if horizons[period]:
            factors = expected(spec, basis, factors, draws.long_run[:, market], horizons[period])
        cells.append(
            _normal_log_density(
                shocks[:, rows] - np.nan_to_num(factors) @ x[rows].T,
                variance[:, market],
                (x[rows] @ basis * np.sqrt(noise[period]))[:, spec.dynamic],
                state_variance[:, market],
                has_base,
            )
        )
    return np.column_stack(cells)
