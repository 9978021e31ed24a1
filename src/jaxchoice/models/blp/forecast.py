"""The posterior predictive law of shares, for fitted periods and later ones."""

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Int

from jaxchoice.data import periods
from jaxchoice.data.labels import natural_order, places, spell
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.blp.labelling import Parameters, factors_at, unlabel
from jaxchoice.models.blp.paths import advanced
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.naming import intervals

MOST_DRAWS = 1000


@jax.jit
def _shares(utility: Array, roots: Array, loadings: Array, nodes: Array, present: Array) -> Array:
    return jax.lax.map(
        lambda draw: market_shares(draw[0], loadings @ draw[1] @ nodes.T, present),
        (utility, roots),
        batch_size=4,
    )


def _horizons(fitted: pd.Index, new: ShareData) -> Int[np.ndarray, " period"]:
    """How far each new period lies past the last fitted one; zero for a fitted period."""
    later = places(new.periods, fitted) < 0
    times, steady = periods.clock(fitted.append(new.periods)), periods.steady_clock(fitted)
    if times is not None and steady is not None:
        old, own = np.split(times, [len(fitted)])
        horizon, off_beat = np.divmod(own - old[-1], periods.unit(old))
        off_beat += not np.array_equal(old, steady)  # days, after a fit to months
        bad = later & ((horizon <= 0) | (off_beat > 0))
    else:
        horizon, last = np.cumsum(later), natural_order(spell(fitted[-1]))
        sortable = periods.sorts_by_time(fitted.append(new.periods))
        early = np.array([natural_order(spell(label)) < last for label in new.periods])
        bad = later & (early if sortable else not new.in_time_order)
    if bad.any():
        raise InputError(
            f"Period {new.periods[bad][0]} was not fitted, and does not follow on from the last "
            f"that was, {fitted[-1]}. Factors move, so give fitted periods or later ones."
        )
    return np.where(later, horizon, 0)


def _fitted_markets(spec: Specification, data: ShareData) -> Int[np.ndarray, " market"]:
    if data.has_markets != spec.data.has_markets:
        had = "had" if spec.data.has_markets else "had no"
        raise InputError(f"The fitted data {had} markets. Read the new data in the same way.")
    found = places(data.markets, spec.data.markets)
    if (found < 0).any():
        label = data.markets[found < 0][0]
        raise InputError(
            f"Market {label} was not fitted, and each market has its own coefficients. "
            f"{suggestion(label, spec.data.markets)}"
        )
    return found


def forecast(
    spec: Specification, posterior: xr.Dataset, data: ShareData, seed: int
) -> pd.DataFrame:
    """Each row's share, with fresh shocks and, past the last period, fresh moves of the factors."""
    rng, draws = np.random.default_rng(seed), unlabel(spec, posterior, MOST_DRAWS)
    markets, (x, loadings) = _fitted_markets(spec, data), spec.matrices(data)
    unknown = (x != 0) & np.isnan(draws.beta[0, markets[data.market]])
    if unknown.any():
        name = spec.terms.factors.names[np.argmax(unknown.any(0))]
        raise InputError(
            f"'{name}' never occurred in the market of {data.where(unknown.any(1))}, so its "
            "effect there is unknown. Remove those rows."
        )
    horizons = np.zeros(len(data.periods), int)
    if draws.paths is not None:
        horizons = _horizons(spec.data.periods, data)
    fitted = places(data.periods, spec.data.periods)
    edges = np.flatnonzero(np.diff(data.cell, prepend=-1, append=-1))
    widest, tables = np.diff(edges).max(), []
    reached: dict[int, tuple[int, np.ndarray]] = {}
    for rows in map(slice, edges, edges[1:]):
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
        utility = np.nan_to_num(factors) @ x[rows].T
        utility += np.sqrt(draws.variances.shock[:, [market]]) * rng.normal(size=utility.shape)
        tables.append(_summary(spec, draws, utility, loadings[rows], widest))
    return data.keys().join(pd.concat(tables, ignore_index=True))


def _summary(
    spec: Specification, draws: Parameters, utility: np.ndarray, loadings: np.ndarray, widest: int
) -> pd.DataFrame:
    size = len(loadings)
    shares = _shares(
        np.pad(utility, ((0, 0), (0, widest - size))),
        draws.root,
        np.pad(loadings, ((0, widest - size), (0, 0))),
        spec.nodes,
        np.arange(widest) < size,
    )
    return intervals(np.asarray(shares)[:, :size], pd.RangeIndex(size))
