"""The shares layout: a row for each product in each market and period."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import columns, periods
from jaxchoice.data.dates import Dates, time_ids
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import label_index, place, places
from jaxchoice.data.notes import with_cautions
from jaxchoice.data.spelling import with_keys
from jaxchoice.errors import InputError, listing, rows

# Below this, rounding in the shares swamps the outside good's.
SMALLEST_OUTSIDE = 1e-6
MOST_PRODUCTS = 5000
# Shares that should sum to one may miss it by what their rounding explains, within these bounds.
LEAST_ROUNDING, MOST_ROUNDING = 0.005, 0.05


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
    has_products: bool = True
    base: str | int | None = None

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

    def is_base(self) -> Bool[np.ndarray, " row"]:
        """Whether each row is the base product's."""
        if self.base is None:
            return np.zeros(self.product.size, bool)
        return self.product == places([self.base], self.products)[0]

    def place(self, row: int, product: bool = True) -> str:
        """A row's keys in words, such as 'market north, period 3, product a'."""
        parts = [f"market {self.markets[self.market[row]]}"] if self.has_markets else []
        parts.append(f"period {self.periods[self.period[row]]}")
        return ", ".join(parts + [f"product {self.products[self.product[row]]}"] * product)

    def where(self, bad: Bool[np.ndarray, " row"]) -> str:
        """The first few flagged rows, by their keys and by their place in the source."""
        flagged = np.flatnonzero(bad)
        others_note = f" and {flagged.size - 3} more" if flagged.size > 3 else ""
        first = "; ".join(self.place(row) for row in flagged[:3])
        return f"{first}{others_note} ({rows(self.attributes.index[flagged])})"


def _first_period(share_rows: ShareRows, flagged: Bool[np.ndarray, " cell"]) -> str:
    """The first flagged market-period with its products and rows, and how many more there are."""
    period_rows = np.flatnonzero(share_rows.cell() == np.argmax(flagged))
    others = f", as in {flagged.sum() - 1} more periods" if flagged.sum() > 1 else ""
    return (
        f"{share_rows.place(period_rows[0], product=False)} "
        f"(products {listing(share_rows.products[share_rows.product[period_rows]])}; "
        f"{rows(share_rows.attributes.index[period_rows])}){others}"
    )


def _amounts(share_rows: ShareRows, name: str) -> Float[np.ndarray, " row"]:
    values = columns.regressor(share_rows.attributes[name], name)
    if isinstance(values, pd.Categorical):
        raise InputError(
            f"Column '{name}' holds words, such as '{values[0]}'. Name one of numbers."
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"Column '{name}' is missing, negative or infinite for {share_rows.where(bad)}. "
            "Correct it, or remove the row if the product was not on sale."
        )
    return values


def _from_sales(
    share_rows: ShareRows, sales: str, size: str | float | None
) -> Float[np.ndarray, " row"]:
    sold, cell = _amounts(share_rows, sales), share_rows.cell()
    if size is None:
        totals = np.bincount(cell, sold)
        if (totals == 0).any():
            raise InputError(
                f"Nothing was sold in {_first_period(share_rows, totals == 0)}, so there are no "
                "shares of sales. Remove those rows."
            )
        return sold / totals[cell]
    sizes = _amounts(share_rows, size) if isinstance(size, str) else np.full(sold.size, float(size))
    if (bad := ~(sizes > 0) | (sizes != sizes[np.searchsorted(cell, cell)])).any():
        raise InputError(
            f"The size {size!r} is not positive, or differs from that of the period's other "
            f"products, for {share_rows.where(bad)}. Give the number of all potential buyers."
        )
    return sold / sizes


def _without_zeros(share_rows: ShareRows, share: np.ndarray, zeros: str | float) -> ShareRows:
    zero = share == 0
    if zeros == "refuse" and zero.any():
        raise InputError(
            f"The share is zero for {share_rows.where(zero)}, and no finite utility gives that. If "
            'the product was not on sale, set zeros = "drop". If it was, set zeros to a small '
            "share that stands in, as in zeros = 1e-6."
        )
    if zero.all():
        raise InputError("Every share is zero. Check which column holds the shares or the sales.")
    share_rows = share_rows._replace(share=share, zeros=int(zero.sum()))
    if isinstance(zeros, str):
        return share_rows.take(~zero)
    return share_rows._replace(share=np.where(zero, zeros, share))


def _refuse_full_markets(share_rows: ShareRows) -> None:
    totals = np.bincount(share_rows.cell(), share_rows.share)
    if (full := totals > 1 - SMALLEST_OUTSIDE).any():
        named = "" if share_rows.has_products else "name the `product` column, and "
        raise InputError(
            f"Shares sum to {totals[full][0]:.6g} in {_first_period(share_rows, full)}. That "
            "leaves no outside good. Give shares as fractions of all potential buyers, not of "
            "sales and not in per cent; or give sales and size. If there is no outside good, "
            f"{named}take one product as the base, as in base = {_most_often_on_sale(share_rows)}."
        )


def _most_often_on_sale(share_rows: ShareRows) -> str:
    """A product that could be the base, as a config would write it."""
    return (
        f'"{share_rows.products[np.bincount(share_rows.product).argmax()]}"'
        if share_rows.has_products
        else '"a"'
    )


def _refuse_other_totals(share_rows: ShareRows, share: Float[np.ndarray, " row"]) -> None:
    """With a base product, each period's shares must sum to one but for their rounding."""
    cell = share_rows.cell()
    totals = np.bincount(cell, share)
    decimals = next((k for k in range(2, 7) if np.allclose(share, share.round(k), 0, 1e-9)), 7)
    rounding = np.clip(np.bincount(cell) * 0.5 / 10**decimals, LEAST_ROUNDING, MOST_ROUNDING)
    if not (wrong := np.abs(totals - 1) > rounding + 1e-9).any():
        return
    total = totals[wrong][0]
    if abs(total / 100 - 1) <= MOST_ROUNDING:
        remedy = "They seem to be in per cent. Divide them by 100, or name their column as `sales`."
    elif total < 1:
        remedy = (
            "If the rest is an outside good, leave `base` out. To model only the choice among "
            "these products, name the column as `sales`, with no `size`."
        )
    else:
        remedy = "Look for repeated products. If these are sales, name the column as `sales`."
    raise InputError(
        f"Shares sum to {total:.6g} in {_first_period(share_rows, wrong)}, but with a base "
        f"product they must sum to one. {remedy}"
    )


def refuse_periods_without_comparison(found: ShareRows) -> None:
    """Any base product must be on sale in every market and period, beside some other product."""
    if found.base is None:
        return
    cell = found.cell()
    if (lacking := np.bincount(cell, found.is_base()) == 0).any():
        raise InputError(
            f"The base product '{found.base}' has no row, or no sales, in "
            f"{_first_period(found, lacking)}. Take as the base a product that is always on sale, "
            "or remove those periods."
        )
    if (alone := np.bincount(cell) == 1).any():
        raise InputError(
            f"Only the base product is on sale in {_first_period(found, alone)}, so its share "
            "there says nothing. Remove those periods."
        )


def renormalised(found: ShareRows, changed: Bool[np.ndarray, " row"]) -> ShareRows:
    """Divide the flagged rows' shares by the total of their market and period."""
    if found.share is None:
        return found
    totals = np.bincount(cell := found.cell(), found.share)
    return found._replace(share=np.where(changed, found.share / totals[cell], found.share))


def _copied_row_cautions(table: pd.DataFrame) -> list[str]:
    """Without product ids, a row that was pasted twice would pass for one more product."""
    # An unused column may hold lists or the like, which can be compared only as text.
    as_text = {name: str for name, kind in table.dtypes.items() if kind == np.dtype(object)}
    if not (is_copy := table.astype(as_text).duplicated().to_numpy()).any():
        return []
    return [
        f"An earlier row is repeated exactly in {rows(table.index[is_copy])}. With no `product` "
        "column, each row is read as another product. Remove the copies, or name `product`."
    ]


def _check_keys(
    keys: dict[str, str | None], size: str | float | None, zeros: str | float, base: object
) -> None:
    lacks_size = keys["sales"] is not None and size is None and base is None
    lacks_sales = keys["sales"] is None and size is not None
    if lacks_size or lacks_sales or None not in (keys["share"], keys["sales"]):
        raise InputError(
            "Give either share, or both sales and size. If there is no outside good, sales need "
            "no size: name one product as the `base`."
        )
    if base is not None and keys["product"] is None:
        raise InputError("`base` names a product, so name the `product` column too.")
    if zeros not in ("refuse", "drop") and not (isinstance(zeros, float) and 0 < zeros < 1):
        raise InputError(
            f'zeros cannot be {zeros!r}. Write "refuse", "drop", or a small share such as 1e-6.'
        )


def parse_shares(
    table: Table,
    keys: dict[str, str | None],
    size: str | float | None,
    zeros: str | float,
    dates: Dates | None,
    base: str | int | None,
) -> ShareRows:
    """See `ShareData.from_long`. `keys` names the market, period, product, share and sales."""
    _check_keys(keys, size, zeros, base)
    table = checked_table(table, keys | {"size": size if isinstance(size, str) else None})
    (market, markets), (period, labels), (product, products) = (
        (np.zeros(len(table), int), label_index(["all"]))
        if (name := keys[role]) is None
        else time_ids(table, name, role, dates if role == "period" else "none")
        for role in ("market", "period", "product")
    )
    if keys["market"] is not None:
        # Markets that list the same product in one period are distinct, however alike their names.
        # Without product ids nothing can show that, so each row counts as a product of its own.
        event = period * len(products) + product if keys["product"] else np.arange(len(table))
        columns.refuse_respellings(table[keys["market"]], market, markets, event)
    event = market * len(labels) + period
    if keys["product"] is None:
        product = pd.Series(event).groupby(event).cumcount().to_numpy()
        products = pd.Index(np.arange(1, product.max() + 2))
    else:
        columns.refuse_respellings(table[keys["product"]], product, products, event)
    if base is not None:
        base = products.tolist()[place(base, products, "a product, so it cannot be the base")]
    ids = {"market": (market, markets), "period": (period, labels), "product": (product, products)}
    table = with_keys(table, keys, ids, [] if base is None else [base])
    if keys["product"] is None and (keys["share"] or keys["sales"]):
        table = with_cautions(table, _copied_row_cautions(table))
    ordered = isinstance(table[keys["period"]].dtype, pd.CategoricalDtype)
    share_rows = ShareRows(
        *(table, market, period, product, None, markets, labels, products),
        has_markets=keys["market"] is not None,
        in_time_order=ordered or periods.sorts_by_time(labels),
        zeros=0,
        has_products=keys["product"] is not None,
        base=base,
    ).take(np.lexsort((product, period, market)))
    cell = share_rows.cell()
    if (
        repeated := pd.Index(cell * len(products) + share_rows.product).duplicated(keep=False)
    ).any():
        hint = (
            "" if share_rows.has_markets else " If they belong to different markets, name `market`."
        )
        raise InputError(
            f"There is more than one row for {share_rows.place(int(np.argmax(repeated)))} "
            f"({rows(share_rows.attributes.index[repeated])}). Add them up, or remove the "
            f"copies.{hint}"
        )
    if (most := np.bincount(cell).max()) > MOST_PRODUCTS:
        raise InputError(
            f"A period has {most:,} products, and the limit is {MOST_PRODUCTS:,}. Check the "
            "columns that name the market and the period."
        )
    if keys["share"] is not None:
        share = _amounts(share_rows, keys["share"])
    elif keys["sales"] is not None:
        share = _from_sales(share_rows, keys["sales"], size)
    else:
        refuse_periods_without_comparison(share_rows)
        return share_rows
    if base is not None:
        _refuse_other_totals(share_rows, share)
        share_rows = _without_zeros(share_rows, share, zeros)
        refuse_periods_without_comparison(share_rows)
        return renormalised(share_rows, np.ones(share_rows.product.size, bool))
    share_rows = _without_zeros(share_rows, share, zeros)
    _refuse_full_markets(share_rows)
    return share_rows
