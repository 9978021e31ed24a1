"""The posterior predictive distribution of shares, for fitted periods and later ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jaxchoice.data.labels import places
from jaxchoice.data.share_data import ShareData
from jaxchoice.models.blp import new_data
from jaxchoice.models.blp.integration import shifted
from jaxchoice.models.blp.integration.nodes import fresh_nodes
from jaxchoice.models.blp.integration.roots import Roots
from jaxchoice.models.blp.labelling import effects_at, factors_at, unlabel
from jaxchoice.models.blp.paths import advanced
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.models.blp.specification import Specification
from jaxchoice.summaries.naming import intervals

MOST_DRAWS = 1000
# The draws take turns with this many sets of shifted nodes, so that their errors average out.
NODE_SETS = 16


@jax.jit
def _plain(utility: Array, roots: Array, loadings: Array, present: Array, nodes: Array) -> Array:
    def shares(draw: tuple[Array, Array]) -> Array:
        inside = market_shares(draw[0], loadings @ draw[1] @ nodes.T, present)
        return jnp.append(1 - inside.sum(), inside)

    return jax.lax.map(shares, (utility, roots), batch_size=4)


@jax.jit
def _shifted(
    utility: Array, roots: Array, loadings: Array, present: Array, rule: tuple[Array, Array]
) -> Array:
    root, nodes = rule
    shifts, axes = shifted.aim(utility.mean(0), loadings @ root, present)

    def shares(draw: tuple[Array, ...]) -> Array:
        turned_nodes = axes @ nodes[draw[2] % len(nodes)]
        return shifted.Integral.at(
            draw[0], loadings @ draw[1], turned_nodes, shifts, present
        ).shares(present)

    return jax.lax.map(shares, (utility, roots, np.arange(len(roots))), batch_size=4)


def _integrator(
    spec: Specification, cholesky: np.ndarray, widest: int, seed: int
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]:
    """A function that gives the shares of one market and period under each draw.

    Products are padded to the `widest` cell, so that one compilation serves every cell.
    """
    nodes: Any
    typical, roots = Roots.of(cholesky, spec.rule.order)
    if spec.rule.shifted:
        sets = fresh_nodes(seed, NODE_SETS, spec.rule.count, roots.shape[1])
        integrate, nodes = _shifted, (typical, sets)
    else:
        integrate, nodes = _plain, spec.nodes

    def shares(
        utility: Float[np.ndarray, "draw product"], loadings: np.ndarray, is_base: np.ndarray
    ) -> Float[np.ndarray, "draw product"]:
        spare = 0, widest - is_base.size
        padded = np.pad(utility, ((0, 0), spare)), roots, np.pad(loadings, (spare, (0, 0)))
        options = np.asarray(integrate(*padded, np.pad(~is_base, spare), nodes))
        return np.where(is_base, options[:, :1], options[:, 1 : 1 + is_base.size])

    return shares


def forecast(
    spec: Specification, posterior: xr.Dataset, data: ShareData, seed: int
) -> pd.DataFrame:
    """Each row's share, with fresh shocks and, past the last period, fresh moves of the factors."""
    rng, draws = np.random.default_rng(seed), unlabel(spec, posterior, MOST_DRAWS)
    markets, (x, loadings) = new_data.fitted_markets(spec, data), spec.matrices(data)
    new_data.refuse_unknown(data, spec.terms.factors.names, x, draws.beta[0, markets[data.market]])
    effects, bases = effects_at(spec, draws, data), new_data.base_rows(spec, data)
    horizons = np.zeros(len(data.periods), int)
    if draws.paths is not None:
        horizons = new_data.horizons(spec.data.periods, data)
    fitted = places(data.periods, spec.data.periods)
    widest = np.bincount(data.cell).max()
    shares, tables = _integrator(spec, np.asarray(draws.root), widest, seed), []
    reached: dict[int, tuple[int, np.ndarray]] = {}
    for rows in new_data.rows_of_cells(data):
        market, period = markets[data.market[rows.start]], data.period[rows.start]
        factors = factors_at(spec, draws, market, fitted[period])
        if horizon := horizons[period]:
            since, factors = reached.get(market, (0, factors))
            long_run = draws.long_run[:, market]
            variance = np.asarray(draws.variances.state[:, market])
            factors = advanced(
                rng, spec, spec.basis[market], factors, long_run, variance, horizon - since
            )
            reached = {market: (horizon, factors)}
        utility = np.nan_to_num(factors) @ x[rows].T + effects[:, rows]
        utility += np.sqrt(draws.variances.shock[:, [market]]) * rng.normal(size=utility.shape)
        is_base = bases[rows]
        utility -= utility[:, is_base].sum(1, keepdims=True)
        relative_loadings = loadings[rows] - loadings[rows][is_base].sum(0)
        tables.append(
            intervals(shares(utility, relative_loadings, is_base), pd.RangeIndex(is_base.size))
        )
    return data.keys().join(pd.concat(tables, ignore_index=True))
