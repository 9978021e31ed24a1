"""Market shares of products, by market and period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import periods as time
from jaxchoice.data.columns import beside
from jaxchoice.data.dates import Dates
from jaxchoice.data.frames import Table
from jaxchoice.data.layouts.shares import (
    ShareRows,
    parse_shares,
    refuse_periods_without_comparison,
    renormalised,
)
from jaxchoice.data.notes import Noted
from jaxchoice.errors import InputError, span


@dataclass(frozen=True, eq=False, repr=False)
class ShareData(Noted):
    """Validated shares. Build one with `from_long`.

    Rows are sorted by market, period and product. A "cell" is one market in one period.
    """

    attributes: pd.DataFrame  # indexed by the source's row labels, for messages
    market: Int[np.ndarray, " row"]
    period: Int[np.ndarray, " row"]
    product: Int[np.ndarray, " row"]
    share: Float[np.ndarray, " row"] | None
    markets: pd.Index
    periods: pd.Index
    products: pd.Index
    has_markets: bool  # if not, there is one market, which results do not name
    in_time_order: bool  # whether the periods' order can be trusted
    zeros: int  # how many zero shares were dropped or replaced
    # If not, `product` only numbers the rows of each cell, and means nothing between cells.
    has_products: bool = True
    base: str | int | None = None  # the product that stands in for an outside good

    @classmethod
    def from_long(
        cls,
        table: Table,
        *,
        period: str,
        product: str | None = None,
        market: str | None = None,
        share: str | None = None,
        sales: str | None = None,
        size: str | float | None = None,
        zeros: str | float = "refuse",
        dates: Dates | None = None,
        base: str | int | None = None,
    ) -> "ShareData":
        """Read a table with a row for each product on sale in each market and period.

        The arguments name columns. Give `share`, as a fraction of all potential buyers, or `sales`
        and `size`, which may also be one number; or neither, for data that are only to be
        forecast. A zero share is refused, unless `zeros` is "drop" or a share to put in its place.
        `dates` is "day_first" or "month_first", for periods such as 03/04/2020.

        Data with no outside good name one product as the `base`, which must always be on sale.
        Each period's shares then sum to one, and `sales` need no `size`. Without `product`, the
        rows of each period are numbered from one, in the table's order.
        """
        keys = {"market": market, "period": period, "product": product}
        return cls(
            *parse_shares(table, keys | {"share": share, "sales": sales}, size, zeros, dates, base)
        )

    @property
    def _rows(self) -> ShareRows:
        return ShareRows(*(getattr(self, name) for name in ShareRows._fields))

    @property
    def cell(self) -> Int[np.ndarray, " row"]:
        """Each row's cell, numbered in order."""
        return self._rows.cell()

    @property
    def has_outside_good(self) -> bool:
        """Whether consumers may buy none of the products. They may unless there is a `base`."""
        return self.base is None

    @property
    def is_base(self) -> Bool[np.ndarray, " row"]:
        """Whether each row is the base product's. None is, if there is an outside good."""
        return self._rows.is_base()

    def where(self, flagged: Bool[np.ndarray, " row"]) -> str:
        """The first few flagged rows, in words."""
        return self._rows.where(flagged)

    def shares(self) -> Float[np.ndarray, " row"]:
        """Each row's share, for uses that cannot do without it."""
        if self.share is None:
            raise InputError("These data hold no shares. Name `share`, or `sales` and `size`.")
        return self.share

    def keys(self) -> pd.DataFrame:
        """Each row's market (if there are markets), period, product and share."""
        keys = {"market": self.markets[self.market]} if self.has_markets else {}
        keys |= {"period": self.periods[self.period], "product": self.products[self.product]}
        return pd.DataFrame(keys if self.share is None else keys | {"share": self.share})

    def to_long(self) -> pd.DataFrame:
        """The keys and the attributes, as a long table. Numbered rows are given no product."""
        keys = self.keys()
        return beside(keys if self.has_products else keys.drop(columns="product"), self.attributes)

    def take(self, keep: Bool[np.ndarray, " row"]) -> "ShareData":
        """The flagged rows. What the others sold passes to the outside good.

        With a base product, which must be kept, shares become fractions of what is left.
        """
        if not keep.any():
            raise InputError("That selection leaves no rows. Keep at least one.")
        kept = self._rows.take(keep)
        if not self.has_outside_good:
            refuse_periods_without_comparison(kept)
            cell = self.cell
            kept = renormalised(kept, np.isin(cell[keep], cell[~keep]))
        return ShareData(*kept)

    def split_last(self, periods: int = 1) -> tuple["ShareData", "ShareData"]:
        """Hold out the last periods, but never a market's first: (training, held out)."""
        first = self.period[np.searchsorted(self.market, self.market)]
        held_out = (self.period >= len(self.periods) - periods) & (self.period > first)
        return self.take(~held_out), self.take(held_out)

    def describe(self) -> dict[str, str]:
        """Sizes and the range of the shares, as labelled lines of text."""
        outside = 1 - np.bincount(self.cell, self.shares())
        skipped = (time.elapsed(self.periods) - 1).sum()
        each = f"{span(np.bincount(self.cell))} a period"
        lines = {
            "Markets": f"{len(self.markets):,}",
            "Periods": f"{len(self.periods):,}, from {self.periods[0]} to {self.periods[-1]}"
            + (f", and {skipped:,} between them with no data" if skipped else ""),
            "Products": f"{len(self.products):,} ({each})"
            if self.has_products
            else f"{each}, with no ids; each period's rows are numbered from 1",
            "Shares": f"{self.shares().min():.3g} to {self.shares().max():.3g}",
            "Outside good": f"{outside.min():.3g} to {outside.max():.3g}"
            if self.has_outside_good
            else f"none; the base product is {self.base}",
        }
        return lines | (
            {"Zero shares": f"{self.zeros:,} dropped or replaced"} if self.zeros else {}
        )

    def __repr__(self) -> str:
        products = f"{len(self.products)} products"
        if not self.has_products:
            products = f"up to {products} a period"
        return f"ShareData({len(self.markets)} markets, {len(self.periods)} periods, {products})"
