"""Where the rows of new data stand among the fitted markets and periods."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import periods
from jaxchoice.data.labels import natural_order, places, spell
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.blp.specification import Specification


def horizons(fitted: pd.Index, new: ShareData) -> Int[np.ndarray, " period"]:
    """How far each new period lies past the last fitted one; zero for a fitted period."""
    later = places(new.periods, fitted) < 0
    times, steady = periods.clock(fitted.append(new.periods)), periods.steady_clock(fitted)
    if times is not None and steady is not None:
        old, new_times = np.split(times, [len(fitted)])
        horizon, off_beat = np.divmod(new_times - old[-1], periods.unit(old))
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


def fitted_markets(spec: Specification, data: ShareData) -> Int[np.ndarray, " market"]:
    """Each market's number in the fitted data."""
    if data.has_markets != spec.data.has_markets:
        had = "had" if spec.data.has_markets else "had no"
        raise InputError(f"The fitted data {had} markets. Read the new data in the same way.")
    numbers = places(data.markets, spec.data.markets)
    if (numbers < 0).any():
        label = data.markets[numbers < 0][0]
        raise InputError(
            f"Market {label} was not fitted, and each market has its own coefficients. "
            f"{suggestion(label, spec.data.markets)}"
        )
    return numbers


def base_rows(spec: Specification, data: ShareData) -> Bool[np.ndarray, " row"]:
    """The rows that stand in for an outside good, if the fitted data had none.

    Any product serves, so data that are only to be forecast need not name one.
    """
    if data.has_outside_good == spec.data.has_outside_good:
        return data.is_base
    if data.has_outside_good and data.share is None:
        return np.diff(data.cell, prepend=-1) > 0
    had = "an outside good" if spec.data.has_outside_good else f"the base product {spec.data.base}"
    raise InputError(f"The fitted data had {had}. Read the new data in the same way.")


def rows_of_cells(data: ShareData) -> list[slice]:
    """The rows of each cell (one market in one period), which lie together."""
    edges = np.flatnonzero(np.diff(data.cell, prepend=-1, append=-1))
    return list(map(slice, edges, edges[1:]))


def refuse_unknown(
    data: ShareData,
    names: list[str],
    matrix: Float[np.ndarray, "row column"],
    coefficients: Float[np.ndarray, "row column"],
) -> None:
    """Refuse rows that need a coefficient that their market lacks, which is NaN."""
    if (unknown := (matrix != 0) & np.isnan(coefficients)).any():
        raise InputError(
            f"'{names[np.argmax(unknown.any(0))]}' never occurred in the market of "
            f"{data.where(unknown.any(1))}, so its effect there is unknown. Remove those rows."
        )
