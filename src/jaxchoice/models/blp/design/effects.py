"""Absorbed fixed effects: one for each level of a categorical term, in each market.

They have flat priors, so integrating them out is a projection. Shares with no outside good say
nothing of the level of utility in any cell (one market in one period), so each cell then has such
an effect too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import columns
from jaxchoice.data.doubts import numbers_the_alternatives, refuse_respelt_levels
from jaxchoice.data.expressions import Expression
from jaxchoice.data.formula import MOST_LEVELS, Formula, Term
from jaxchoice.data.labels import spell
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp.projection import Projection, make_projection

# Limits on the dense matrices that solve for all terms but the largest: the rows of one matrix, and
# the elements of them all.
MOST_SOLVED, MOST_ELEMENTS = 5000, 2 * 10**8
# Values closer than this share of their column's largest differ only by rounding, as zero does
# from a centred value that was at the mean.
ROUNDING = 1e-9


def _categories(factor: Expression, data: ShareData) -> pd.Categorical:
    """A factor's levels. Whole numbers are taken for ids, and long ones keep every digit."""
    table = data.attributes
    values = factor.as_categories(table) if factor.is_bare else factor.evaluate(table)
    if not isinstance(values, pd.Categorical):
        values = columns.categories(pd.Series(values))
    numbers = np.array(pd.to_numeric(values.categories, errors="coerce"), float)
    if not factor.text.startswith("C(") and np.isfinite(numbers).all() and (numbers % 1).any():
        raise InputError(
            f"[model] absorb takes categories or ids, but '{factor.text}' holds fractions. "
            f"Put it in the utility, or write C({factor.text}) for an effect of each value."
        )
    if (missing := np.asarray(values.isna())).any():
        raise InputError(
            f"Column '{factor.name}', whose effects are absorbed, is missing for "
            f"{data.where(missing)}. Fill in the values."
        )
    return values


def _keys(factors: list[Expression], data: ShareData, market: np.ndarray) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([market, *(_categories(factor, data) for factor in factors)])


def too_many_levels(utility: Formula, data: ShareData) -> list[Term]:
    """The utility's categorical terms that have too many levels for a column each."""

    def is_large(text: str) -> bool:
        factor = utility.factors[text]
        values = factor.evaluate(data.attributes)
        if not isinstance(values, pd.Categorical) and numbers_the_alternatives(factor, data):
            values = factor.as_categories(data.attributes)
        return isinstance(values, pd.Categorical) and len(factor.levels(values)) > MOST_LEVELS

    return [term for term in utility.terms if len(term) == 1 and is_large(*term)]


@dataclass(frozen=True, eq=False)
class Effects:
    """The absorbed effects, numbered term by term. Any for cells' utility levels come last."""

    terms: list[list[Expression]]
    automatic: list[str]  # the terms that were in the utility, with too many levels
    keys: list[pd.MultiIndex]  # of each term's effects: the market's number, and the levels
    effect: Int[np.ndarray, "row term"]
    market: Int[np.ndarray, " effect"]
    projection: Projection
    slot: Int[np.ndarray, " effect"]
    rank: Int[np.ndarray, " market"]

    @classmethod
    def build(cls, data: ShareData, utility: Formula, absorb: Formula) -> Self | None:
        """The effects for these data, or `None` if there is nothing to absorb."""
        large = too_many_levels(utility.without(absorb.terms), data)
        terms = [[absorb.factors[text] for text in sorted(term)] for term in absorb.terms]
        terms += [[utility.factors[text] for text in term] for term in large]
        keys, codes, markets = [], [], []
        for factors in terms:
            row_keys = _keys(factors, data, data.market)
            for name in (factor.name for factor in factors if factor.columns == [factor.name]):
                refuse_respelt_levels(data, name)
            keys.append(row_keys.unique().sort_values())
            codes.append(keys[-1].get_indexer(row_keys))
            markets.append(keys[-1].get_level_values(0).to_numpy())
        if not data.has_outside_good:
            codes.append(data.cell)
            markets.append(data.market[np.flatnonzero(np.diff(data.cell, prepend=-1))])
        if not codes:
            return None
        sizes = np.array([term_markets.size for term_markets in markets])
        order = np.argsort(-sizes, kind="stable")
        _refuse_too_many([markets[k] for k in order[1:]])
        effect, market = np.column_stack(codes) + sizes.cumsum() - sizes, np.concatenate(markets)
        automatic = [text for term in large for text in term]
        return cls(
            terms, automatic, keys, effect, market, *make_projection(effect[:, order], market)
        )

    @property
    def names(self) -> list[str]:
        """The absorbed terms, as a formula has them."""
        return [":".join(factor.text for factor in factors) for factors in self.terms]

    @property
    def columns(self) -> list[str]:
        return [column for factors in self.terms for factor in factors for column in factor.columns]

    @property
    def count(self) -> int:
        """How many effects belong to the terms, and so are reported."""
        return sum(map(len, self.keys))

    @property
    def term(self) -> Int[np.ndarray, " effect"]:
        """Each effect's term."""
        term = np.zeros_like(self.market)
        term[self.effect] = np.arange(self.effect.shape[1])
        return term

    def labels(self, data: ShareData) -> list[str]:
        """As in "north,product=a", for the fitted data."""
        prefixes = [f"{spell(label)}," * data.has_markets for label in data.markets]
        return [
            prefixes[market] + ":".join(map("{0.name}={1}".format, factors, levels))
            for factors, keys in zip(self.terms, self.keys, strict=True)
            for market, *levels in keys
        ]

    def within_cells(self, data: ShareData) -> Bool[np.ndarray, " term"]:
        """Whether each term's effects all belong to one period, as a period's own does."""
        cell = np.zeros_like(self.market)
        cell[self.effect] = data.cell[:, None]
        return np.asarray((cell[self.effect] == data.cell[:, None]).all(0)[: len(self.terms)])

    def residuals(self, matrix: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
        """The fitted rows' columns with the effects projected out, and rounding errors zeroed."""
        remainder = self.projection.residuals(matrix)
        return np.where(np.abs(remainder) > ROUNDING * np.abs(matrix).max(0), remainder, 0)

    def centred(
        self, values: Float[np.ndarray, "*draw effect"]
    ) -> Float[np.ndarray, "*draw effect"]:
        """The same effects, with each term's averaging zero over each market's rows.

        Only the sum of the terms' averages is identified. The first term keeps that sum, unless
        the cells' effects can take it. It is zero if the market has an intercept of its own.
        """
        terms, term = self.effect.shape[1], self.term[: self.count]
        if terms == 1 or not self.count:
            return values
        rows, market = np.bincount(self.effect.ravel())[: self.count], self.market[: self.count]
        group = market * terms + term
        totals = np.zeros((self.rank.size * terms, *values.shape[-2::-1]))
        np.add.at(totals, group, (values * rows / np.bincount(group, rows)[group]).T)
        means = totals.T.reshape(*values.shape[:-1], -1, terms)
        if terms == len(self.terms):
            means[..., 0] -= means.sum(-1)
        return values - means[..., market, term]

    def of_rows(
        self, data: ShareData, market: Int[np.ndarray, " row"]
    ) -> Int[np.ndarray, "row term"]:
        """The effects of any rows, given the numbers of their markets in the fitted data."""
        effects, first = np.zeros((market.size, len(self.terms)), int), 0
        for number, (factors, keys) in enumerate(zip(self.terms, self.keys, strict=True)):
            positions = keys.get_indexer(_keys(factors, data, market))
            if (positions < 0).any():
                raise InputError(
                    f"The absorbed effect of '{self.names[number]}' is unknown for "
                    f"{data.where(positions < 0)}, since the fitted data lacked that level"
                    f"{' in that market' * data.has_markets}. Remove those rows, or fit a model "
                    "without that term: a new product needs characteristics in place of product "
                    "effects, and a new period a dynamic intercept in place of period effects."
                )
            effects[:, number], first = first + positions, first + len(keys)
        return effects


def _refuse_too_many(markets: list[Int[np.ndarray, " effect"]]) -> None:
    counts = np.bincount(np.concatenate([np.zeros(0, int), *markets]), minlength=1)
    if counts.max() > MOST_SOLVED or counts.size * counts.max() ** 2 > MOST_ELEMENTS:
        most = min(MOST_SOLVED, int((MOST_ELEMENTS / counts.size) ** 0.5))
        raise InputError(
            f"Beside its largest term, [model] absorb has {counts.max():,} effects in a market, "
            f"and the limit for these data is {most:,}. Absorb fewer terms, or group their levels."
        )
