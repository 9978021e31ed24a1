"""Picking markets and periods out of share data. A cell is one market in one period."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxchoice.data.labels import place, places
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError


def _rows(data: ShareData, key: str, wanted: object) -> Bool[np.ndarray, " row"]:
    if key == "market" and not data.has_markets:
        raise InputError("These data have no markets. Leave out `market`.")
    listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]  # type: ignore[call-overload]
    labels = getattr(data, f"{key}s")
    if key == "period" and (unknown := [x for x in listed if places([x], labels)[0] < 0]):
        raise InputError(
            f"'{unknown[0]}' is not a period of these data, which run from {labels[0]} to "
            f"{labels[-1]}. Name one of those. Only predict and the scores reach later ones."
        )
    return np.isin(getattr(data, key), [place(x, labels, f"a {key} of these data") for x in listed])


def in_market(data: ShareData, market: object) -> ShareData:
    """The data of one market, or of the first market if `market` is `None`."""
    return data.take(data.market == 0 if market is None else _rows(data, "market", market))


def cells(data: ShareData, market: object, period: object) -> list[ShareData]:
    """The data of each named market and period. The default is each market's last period."""
    last = data.period[np.searchsorted(data.market, data.market, side="right") - 1]
    wanted = data.period == last if period is None else _rows(data, "period", period)
    if market is not None:
        wanted &= _rows(data, "market", market)
    if not wanted.any():
        raise InputError(f"Market {market} has no data in period {period}. Choose another.")
    cell = data.cell
    return [data.take(cell == number) for number in np.unique(cell[wanted])]


def in_cells_of(fitted: ShareData, data: ShareData) -> Bool[np.ndarray, " row"]:
    """Whether each row of some data is in a market and period that was fitted."""
    if data.has_markets != fitted.has_markets:
        had = "had" if fitted.has_markets else "had no"
        raise InputError(f"The fitted data {had} markets. Read the new data in the same way.")
    # An extra row and column stay false, since a label that was not fitted has the position -1.
    is_fitted = np.zeros((len(fitted.markets) + 1, len(fitted.periods) + 1), bool)
    is_fitted[fitted.market, fitted.period] = True
    markets, periods = places(data.markets, fitted.markets), places(data.periods, fitted.periods)
    return is_fitted[markets[data.market], periods[data.period]]


def as_fitted_and_as_given(fitted: ShareData, cell: ShareData) -> tuple[ShareData, ShareData]:
    """Match one market-period of the user's data to the fitted one.

    Returns:
        The fitted market-period, and a copy of it that has the attributes of `cell`.
    """
    where = f"market {cell.markets[0]}, " * cell.has_markets + f"period {cell.periods[0]}"
    if not in_cells_of(fitted, cell).all():
        raise InputError(
            f"Post-estimation starts from fitted periods, and {where} is not one. Name a "
            "fitted `period`, or forecast other periods with predict."
        )
    (observed,) = cells(fitted, cell.markets[0] if cell.has_markets else None, cell.periods[0])
    order = places(observed.products[observed.product], cell.products[cell.product])
    if (order < 0).any() or order.size != cell.product.size:
        raise InputError(
            f"In {where}, `data` has other products than were fitted. Give the same ones, and "
            "change them with `add` and `remove`."
        )
    same = cell.share is not None and np.allclose(cell.share[order], observed.shares(), 1e-4, 0)
    if not (same or (fitted.has_products and cell.has_products)):
        raise InputError(
            "With no product ids, only their shares show which rows of `data` are which, and in "
            f"{where} they are missing or differ. Give the rows in the fitted order, and read "
            "them with their fitted `share` or `sales`."
        )
    if cell.share is not None and not same:
        raise InputError(
            f"In {where}, `data` has other shares than were fitted, but only its prices and "
            "attributes can be changed. Read it without `share` or `sales`."
        )
    return observed, replace(observed, attributes=cell.attributes.iloc[order])
