"""The alternatives on offer in a scenario, on the axes (situation, alternative).

A situation is an occasion, a case, a pick-any subject, or one market in one period. An added
alternative stands in a column of its own, but is evaluated as the one that it is like, in a copy of
the data with other attributes. So a family never meets an alternative that it has not fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError


def alternatives_of(data: Data) -> pd.Index:
    """The labels of the alternatives, the items, the outcomes or the products."""
    return data.products if isinstance(data, ShareData) else data.alternatives


def positions(data: Data) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"] | slice]:
    """Each row's situation and alternative. A case's row belongs to every alternative."""
    if isinstance(data, ShareData):
        return data.cell, data.product
    if isinstance(data, CaseData):
        return np.arange(data.subject.size), slice(None)
    return data.occasion if isinstance(data, ChoiceData) else data.subject, data.alternative


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """Each column is the alternative `source`, with its attributes in one of the `variants`."""

    variants: list[Any]  # data that differ only in their attributes
    labels: pd.Index
    variant: Int[np.ndarray, " alt"]
    source: Int[np.ndarray, " alt"]
    offered: Bool[np.ndarray, " alt"]
    noticed: Bool[np.ndarray, " alt"]  # in every consideration set
    nudged: str | None = None  # a variable that has been moved; only utilities are then read
    # For a point on a path of prices, the nearer end. It stands in for screens on listed prices.
    nearest: "ChoiceSets | None" = None

    @classmethod
    def of(cls, data: Data) -> "ChoiceSets":
        """The data as they are."""
        labels = alternatives_of(data)
        each = np.arange(len(labels))
        return cls([data], labels, 0 * each, each, each >= 0, each < 0)

    @property
    def data(self) -> Any:
        return self.variants[0]

    def evaluated(self, evaluate: Callable[[Any], Any]) -> list[Any]:
        """A function of each variant."""
        try:
            return list(map(evaluate, self.variants))
        except InputError:
            if self.nudged is None:
                raise
            raise not_a_number(self.nudged) from None

    def dense(self, evaluate: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Rows' values on the axes (situation, alt, ...), with zeros where there is no row."""
        (situation, alternative), each = positions(self.data), self.evaluated(evaluate)
        shape = situation.max() + 1, len(alternatives_of(self.data)), *each[0].shape[1:]
        tables = np.zeros((len(each), *shape), each[0].dtype)
        for table, values in zip(tables, each, strict=True):
            table[situation, alternative] = values
        return np.ascontiguousarray(tables.swapaxes(0, 1)[:, self.variant, self.source])

    @cached_property
    def available(self) -> Bool[np.ndarray, "situation alt"]:
        """An added alternative is on offer wherever the one that it is like was."""
        if isinstance(self.data, CaseData):
            return np.tile(self.offered, (self.data.subject.size, 1))
        return self.dense(lambda data: np.ones(len(data.attributes), bool)) & self.offered


def not_a_number(variable: str) -> InputError:
    """The error for a variable that cannot move by a little."""
    return InputError(
        f"'{variable}' is categorical in this model, so nothing has a slope in it. Name a number, "
        "or ask for a counterfactual that sets its level."
    )
