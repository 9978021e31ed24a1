"""Turning columns of attributes into aspects for elimination, or levels for screening."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import columns
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.labels import spell
from jaxchoice.errors import InputError, rows

# The end that people prefer, or the levels from best to worst.
Order = Literal["low", "high"] | list[str | int | float]
MOST_LEVELS = 50
MOST_COLUMNS = 300


def inside_rows(data: ChoiceData) -> Bool[np.ndarray, " row"]:
    """The rows that have attributes, which are all but the outside option's."""
    return data.alternative < len(data.inside)


def _texts(numbers: Iterable[float]) -> dict[float, str]:
    """A label for each number. Fractions get six digits, unless those cannot tell them apart."""
    short = {
        number: f"{float(f'{number:.6g}') if number % 1 else number:.12g}" for number in numbers
    }
    return short if len(set(short.values())) == len(short) else {x: repr(float(x)) for x in short}


def _values(table: pd.DataFrame, name: str, numeric: bool) -> np.ndarray | pd.Categorical:
    raw = columns.column(table, name, "named as an attribute")
    values = columns.regressor(raw, name) if numeric else columns.categories(raw)
    if numeric and isinstance(values, pd.Categorical):
        raise InputError(
            f"Column '{name}' holds categories, so it has no low and high end and cannot be "
            f'binned. To order it, list its levels, as in ordinal = {{{name} = ["best", "worst"]}}.'
        )
    if (bad := ~np.isfinite(values) if numeric else pd.isna(values)).any():
        raise InputError(
            f"Column '{name}' is missing or not finite in {rows(table.index[bad])}. Fill in the "
            "values. Where an attribute was not shown, write a level that says so."
        )
    return values


def _edges(values: np.ndarray, name: str, bins: int | list[float]) -> Float[np.ndarray, " edge"]:
    """The inner edges of a column's bins, from a number of equally full bins or a list of edges."""
    if isinstance(bins, int):
        edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="inverted_cdf"))
        return edges[edges < values.max()]
    edges = np.unique(bins)
    if not np.bincount(np.searchsorted(edges, values), minlength=edges.size + 1).all():
        raise InputError(
            f"[model] bins leaves an empty bin for '{name}', which runs from {values.min():g} to "
            f"{values.max():g}. List only inner edges that have values on both sides."
        )
    return edges


class Attribute(NamedTuple):
    """One attribute. It has `levels`, which are labels or numbers, or else the `edges` of bins."""

    name: str
    order: Order | None
    levels: list  # best first, if there is an order
    edges: Float[np.ndarray, " edge"] | None

    @classmethod
    def of(
        cls, table: pd.DataFrame, name: str, order: Order | None, bins: int | list[float] | None
    ) -> "Attribute":
        values = _values(table, name, isinstance(order, str) or bins is not None)
        edges = None if bins is None else _edges(np.asarray(values), name, bins)
        levels: list = []
        if isinstance(order, list):
            levels = list(dict.fromkeys(map(spell, order)))
        elif isinstance(values, pd.Categorical):
            levels = list(values.remove_unused_categories().categories)
        elif edges is None:
            levels = np.unique(values)[:: 1 if order == "low" else -1].tolist()
        count = len(levels) if edges is None else edges.size + 1
        if count > MOST_LEVELS:
            raise InputError(
                f"Column '{name}' has {count:,} distinct values, and an attribute may have "
                f"{MOST_LEVELS}. Bin it, as in bins = {{{name} = 4}}, or group its values."
            )
        if isinstance(values, pd.Categorical):  # for this check, each row is a separate choice set
            columns.refuse_respellings(
                columns.column(table, name, "an attribute"),
                values.codes,
                values.categories,
                np.arange(len(table)),
            )
        if count < 2:
            raise InputError(f"Column '{name}' has only one level. Take it out of attributes.")
        return cls(name, order, levels, edges)

    def _codes(self, table: pd.DataFrame) -> Int[np.ndarray, " row"]:
        values = pd.Categorical(_values(table, self.name, False))
        codes = np.asarray(values.set_categories(self.levels).codes)
        if (new := codes < 0).any():
            lack = "[model] ordinal does not list" if self.order else "the fitted data lacked"
            raise InputError(
                f"Column '{self.name}' has the value '{values[new][0]}', which {lack}, in "
                f"{rows(table.index[new])}. Recode or remove those rows."
            )
        return codes

    def absent_levels(self, table: pd.DataFrame) -> list[str]:
        """The levels that the order lists, but no row has."""
        if not isinstance(self.order, list):
            return []
        present = set(self._codes(table))
        return [level for code, level in enumerate(self.levels) if code not in present]

    def columns(self, table: pd.DataFrame, screens: bool) -> dict[str, Bool[np.ndarray, " row"]]:
        """Which rows have each aspect, or with `screens` each level that can be screened.

        Those of an ordinal attribute run from best to worst.
        """
        name = self.name
        if self.edges is None and not isinstance(self.order, str):
            codes, numbered = self._codes(table), list(enumerate(self.levels))
            if self.order is None:
                return {f"{name}={level}": codes == k for k, level in numbered}
            if screens:
                return {f"{name}={level} or worse": codes >= k for k, level in numbered[1:]}
            return {f"{name}={level} or better": codes <= k for k, level in numbered[:-1]}
        x, upper = np.asarray(_values(table, name, True)), screens == (self.order == "low")
        text = _texts(self.levels if self.edges is None else self.edges)
        if self.edges is None:
            cuts = self.levels[1:] if screens else self.levels[:-1]
            sign, compare = (">=", np.greater_equal) if upper else ("<=", np.less_equal)
            return {f"{name}{sign}{text[cut]}": compare(x, cut) for cut in cuts}
        below = [(f"{name}<={text[edge]}", x <= edge) for edge in self.edges]
        above = [(f"{name}>{text[edge]}", x > edge) for edge in self.edges]
        if self.order is not None:
            return dict((above if upper else below)[:: 1 if self.order == "low" else -1])
        between = [
            (f"{text[a]}<{name}<={text[b]}", (a < x) & (x <= b)) for a, b in pairwise(self.edges)
        ]
        return dict([below[0], *between, above[-1]])


@dataclass(frozen=True, eq=False)
class Levels:
    """The aspects, or the levels that can be screened, of all attributes and yes/no columns."""

    attributes: list[Attribute]
    flags: list[str]  # the yes/no columns
    screens: bool  # whether these are levels to screen, rather than aspects to seek
    names: list[str]
    attribute: Int[np.ndarray, " level"]  # a yes/no column counts as an attribute of its own

    @classmethod
    def of(
        cls,
        data: ChoiceData,
        names: list[str],
        ordinal: dict[str, Order],
        bins: dict[str, int | list[float]],
        flags: list[str],
        screens: bool,
    ) -> Self:
        table = data.attributes[inside_rows(data)]
        attributes = [
            Attribute.of(table, name, ordinal.get(name), bins.get(name)) for name in names
        ]
        groups = [list(a.columns(table[:1], screens)) for a in attributes] + [
            [flag] for flag in flags
        ]
        if (count := sum(map(len, groups))) > MOST_COLUMNS:
            raise InputError(
                f"The attributes have {count} levels in all, and the limit is {MOST_COLUMNS}. "
                "Bin or group the largest."
            )
        attribute = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        return cls(
            attributes, flags, screens, [name for group in groups for name in group], attribute
        )

    @property
    def columns(self) -> list[str]:
        return [attribute.name for attribute in self.attributes] + self.flags

    @property
    def bins(self) -> dict[str, list[float]]:
        return {a.name: a.edges.tolist() for a in self.attributes if a.edges is not None}

    @property
    def implies(self) -> Bool[np.ndarray, "level level"]:
        """Whether screening the row's level screens the column's too, as a lower price cap does."""
        ordered = np.array([a.order is not None for a in self.attributes])[self.attribute]
        together = (self.attribute == self.attribute[:, None]) & ordered
        return np.triu(together) | np.eye(ordered.size, dtype=bool)

    def matrix(self, data: ChoiceData) -> Bool[np.ndarray, "row level"]:
        """Which levels each row has. The outside option has none."""
        inside, has = inside_rows(data), np.zeros((len(data.attributes), len(self.names)), bool)
        table = data.attributes[inside]
        values = [v for a in self.attributes for v in a.columns(table, self.screens).values()]
        values += [columns.flags(table, flag, "an aspect") for flag in self.flags]
        has[inside] = np.column_stack(values)
        return has

    def describe(self) -> dict[str, str]:
        """Each attribute's levels, as labelled lines of text."""
        names = np.array(self.names)
        return {
            f"Attribute {column}": ", ".join(names[self.attribute == k])
            for k, column in enumerate(self.columns)
        }
