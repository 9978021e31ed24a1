"""The shares layout: a row for each product in each market and period."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import columns, periods
from jaxchoice.data.dates import Dates, time_ids
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import label_index
from jaxchoice.data.spelling import with_keys
from jaxchoice.errors import InputError, listing, rows

# Below this, rounding in the shares swamps the outside good's.
SMALLEST_OUTSIDE = 1e-6
MOST_PRODUCTS = 5000


class ShareRows(NamedTuple):
    """The fields of `ShareData`."""

    attributes: pd.DataFrame
    market: Int[np.ndarray, " row"]
    period: Int[np.ndarray, " row"]
    product: Int[np.ndarray, " row"]
    share: Float[np.ndarray, " row"] | None
    markets: pd.Index
    periods: pd.Index
    products: pd.Index
    has_markets: bool
    in_time_order: bool
    zeros: int

    def take(self, index: np.ndarray) -> "ShareRows":
        """Some rows, by mask or by number, with only the labels that they use."""
        fields = {"attributes": self.attributes.iloc[index]}
        for name in ("market", "period", "product"):
            used, fields[name] = np.unique(getattr(self, name)[index], return_inverse=True)
            fields[f"{name}s"] = getattr(self, f"{name}s")[used]
        return self._replace(share=None if self.share is None else self.share[index], **fields)

    def cell(self) -> Int[np.ndarray, " row"]:
        """Each row's market-period, numbered in order. Rows must be sorted."""
        return np.cumsum(np.diff(self.market * len(self.periods) + self.period, prepend=-1) > 0) - 1

    def place(self, row: int, product: bool = True) -> str:
        """'market north, period 3, product a'."""
        parts = [f"market {self.markets[self.market[row]]}"] if self.has_markets else []
        parts.append(f"period {self.periods[self.period[row]]}")
        return ", ".join(parts + [f"product {self.products[self.product[row]]}"] * product)

    def where(self, bad: Bool[np.ndarray, " row"]) -> str:
        """The first few flagged rows, by their keys and by their place in the source."""
        flagged = np.flatnonzero(bad)
        more = f" and {flagged.size - 3} more" if flagged.size > 3 else ""
        first = "; ".join(self.place(row) for row in flagged[:3])
        return f"{first}{more} ({rows(self.attributes.index[flagged])})"


def _amounts(found: ShareRows, name: str) -> Float[np.ndarray, " row"]:
    values = columns.regressor(found.attributes[name], name)
    if isinstance(values, pd.Categorical):
        raise InputError(
            f"Column '{name}' holds words, such as '{values[0]}'. Name one of numbers."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"Column '{name}' is missing, negative or infinite for {found.where(bad)}. Correct it, "
            "or remove the row if the product was not on sale."
        )
    return values


def _from_sales(found: ShareRows, sales: str, size: str | float) -> Float[np.ndarray, " row"]:
    sold = _amounts(found, sales)
    sizes = _amounts(found, size) if isinstance(size, str) else np.full(sold.size, float(size))
    cell = found.cell()
    if (bad := ~(sizes > 0) | (sizes != sizes[np.searchsorted(cell, cell)])).any():
        raise InputError(
            f"The size {size!r} is not positive, or differs from that of the period's other "
            f"products, for {found.where(bad)}. Give the number of all potential buyers."
        )
    return sold / sizes


def _without_zeros(found: ShareRows, share: np.ndarray, zeros: str | float) -> ShareRows:
    zero = share == 0
    if zeros == "refuse" and zero.any():
        raise InputError(
            f"The share is zero for {found.where(zero)}, and no finite utility gives that. If "
            'the product was not on sale, set zeros = "drop". If it was, set zeros to a small '
            "share that stands in, as in zeros = 1e-6."
        )
    if zero.all():
        raise InputError("Every share is zero. Check which column holds the shares or the sales.")
    found = found._replace(share=share, zeros=int(zero.sum()))
    if isinstance(zeros, str):
        return found.take(~zero)
    return found._replace(share=np.where(zero, zeros, share))


def _refuse_full_markets(found: ShareRows) -> None:
    cell = found.cell()
    totals = np.bincount(cell, found.share)
    if (full := np.flatnonzero(totals > 1 - SMALLEST_OUTSIDE)).size:
        own = np.flatnonzero(cell == full[0])
        others = f", as in {full.size - 1} more periods" if full.size > 1 else ""
        raise InputError(
            f"Shares sum to {totals[full[0]]:.6g} in {found.place(own[0], product=False)} "
            f"(products {listing(found.products[found.product[own]])}; "
            f"{rows(found.attributes.index[own])}){others}. That leaves no outside good. Give "
            "shares as fractions of all potential buyers, not of sales and not in per cent; or "
            "give sales and size."
        )


def parse_shares(
    table: Table,
    keys: dict[str, str | None],
    size: str | float | None,
    zeros: str | float,
    dates: Dates | None,
) -> ShareRows:
    """See `ShareData.from_long`. `keys` names the market, period, product, share and sales."""
    if (keys["sales"] is None) != (size is None) or None not in (keys["share"], keys["sales"]):
        raise InputError("Give either share, or both sales and size.")
    if zeros not in ("refuse", "drop") and not (isinstance(zeros, float) and 0 < zeros < 1):
        raise InputError(
            f'zeros cannot be {zeros!r}. Write "refuse", "drop", or a small share such as 1e-6.'
        )
    table = checked_table(table, keys | {"size": size if isinstance(size, str) else None})
    (market, markets), (period, labels), (product, products) = (
        (np.zeros(len(table), int), label_index(["all"]))
        if (name := keys[role]) is None
        else time_ids(table, name, role, dates if role == "period" else "none")
        for role in ("market", "period", "product")
    )
    if keys["market"] is not None:
        event = period * len(products) + product
        columns.refuse_respellings(table[keys["market"]], market, markets, event)
    event = market * len(labels) + period
    columns.refuse_respellings(table[keys["product"]], product, products, event)
    ids = {"market": (market, markets), "period": (period, labels), "product": (product, products)}
    table = with_keys(table, keys, ids)
    ordered = isinstance(table[keys["period"]].dtype, pd.CategoricalDtype)
    found = ShareRows(
        *(table, market, period, product, None, markets, labels, products),
        has_markets=keys["market"] is not None,
        in_time_order=ordered or periods.sorts_by_time(labels),
        zeros=0,
    ).take(np.lexsort((product, period, market)))
    cell = found.cell()
    if (repeated := pd.Index(cell * len(products) + found.product).duplicated(keep=False)).any():
        hint = "" if found.has_markets else " If they belong to different markets, name `market`."
        raise InputError(
            f"There is more than one row for {found.place(int(np.argmax(repeated)))} "
            f"({rows(found.attributes.index[repeated])}). Add them up, or remove the copies.{hint}"
        )
    if (most := np.bincount(cell).max()) > MOST_PRODUCTS:
        raise InputError(
            f"A period has {most:,} products, and the limit is {MOST_PRODUCTS:,}. Check the "
            "columns that name the market and the period."
        )
    if keys["share"] is not None:
        found = _without_zeros(found, _amounts(found, keys["share"]), zeros)
    elif keys["sales"] is not None and size is not None:
        found = _without_zeros(found, _from_sales(found, keys["sales"], size), zeros)
    else:
        return found
    _refuse_full_markets(found)
    return found
