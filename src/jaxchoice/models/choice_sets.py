"""The alternatives on offer in a scenario, and their attributes, in each choice situation."""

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
    """Each row's situation and alternative. A row of `CaseData` belongs to every alternative."""
    if isinstance(data, ShareData):
        return data.cell, data.product
    if isinstance(data, CaseData):
        return np.arange(data.subject.size), slice(None)
    return data.occasion if isinstance(data, ChoiceData) else data.subject, data.alternative


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """The alternatives on offer in one scenario, and their attributes, in each choice situation.

    A choice situation is an occasion of `ChoiceData`, a case of `CaseData`, a subject of
    `PickAnyData`, or one market in one period of `ShareData`. Arrays have the axes (situation,
    alt), and an entry of the second axis is called a column. Most models need only `dense`, for
    their regressors, and `available`.

    An alternative that the scenario adds has a column of its own. It is evaluated as the existing
    alternative that it is like, in a copy of the data that holds its attributes. So a model never
    meets the label of an added alternative in the data. A removed alternative keeps its column, but
    is not `offered`.

    Attributes:
        variants: Copies of the data that differ only in their attributes. The first describes the
            existing alternatives, and there is one more for each added alternative.
        labels: The label of each column.
        variant: For each column, the position in `variants` of the data that hold its attributes.
        source: For each column, the position among the data's alternatives of the one that it is
            evaluated as. A `ChoiceProblem` always meets the fitted alternatives in their order, so
            it can look up parameters such as constants by this. Any other must match the labels.
        offered: For each column, whether the alternative is on offer in this scenario.
        noticed: For each column, whether the alternative is forced into every consideration set.
        nudged: The name of a variable that has been moved to find how utility responds to it, or
            `None`. Only the utilities of such a scenario are read, so a model with screens can
            leave them as they were.
        nearest: For a scenario on the path between two sets of prices, the nearer end of the path.
            A model that screens on listed price levels uses it for prices between those levels.
    """

    variants: list[Any]
    labels: pd.Index
    variant: Int[np.ndarray, " alt"]
    source: Int[np.ndarray, " alt"]
    offered: Bool[np.ndarray, " alt"]
    noticed: Bool[np.ndarray, " alt"]
    nudged: str | None = None
    nearest: "ChoiceSets | None" = None

    @classmethod
    def of(cls, data: Data) -> "ChoiceSets":
        """The choice sets of some data as they are, with nothing changed, added or removed.

        Args:
            data: Data of any kind.

        Returns:
            Choice sets with a column for each of the data's alternatives, in the same order.
        """
        labels = alternatives_of(data)
        columns = np.arange(len(labels))
        return cls([data], labels, 0 * columns, columns, columns >= 0, columns < 0)

    @property
    def data(self) -> Any:
        """The scenario's data for the existing alternatives, which is the first of `variants`."""
        return self.variants[0]

    def evaluated(self, evaluate: Callable[[Any], Any]) -> list[Any]:
        """Apply a function to each of the `variants`.

        Args:
            evaluate: A function of the data.

        Returns:
            A list with the function's result for each variant.

        Raises:
            InputError: If the function raises it. When a variable is `nudged`, the message then
                says that this variable is categorical, and so has no slope.
        """
        try:
            return list(map(evaluate, self.variants))
        except InputError:
            if self.nudged is None:
                raise
            raise not_a_number(self.nudged) from None

    def dense(self, evaluate: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Compute values for each row of the data, and arrange them by situation and alternative.

        Args:
            evaluate: A function that takes data and returns an array whose first axis is their
                rows, such as a design matrix. It is called once for each of the `variants`.

        Returns:
            An array with the axes (situation, alt), followed by any further axes of the function's
                result. It is zero where the data have no row. An alternative that is not `offered`
                keeps its values, so use `available` to exclude it.
        """
        (situation, alternative), by_variant = positions(self.data), self.evaluated(evaluate)
        shape = situation.max() + 1, len(alternatives_of(self.data)), *by_variant[0].shape[1:]
        tables = np.zeros((len(by_variant), *shape), by_variant[0].dtype)
        for table, values in zip(tables, by_variant, strict=True):
            table[situation, alternative] = values
        return np.ascontiguousarray(tables.swapaxes(0, 1)[:, self.variant, self.source])

    @cached_property
    def available(self) -> Bool[np.ndarray, "situation alt"]:
        """Whether each alternative can be chosen in each situation, with the axes (situation, alt).

        An added alternative is available wherever the one that it is like was.
        """
        if isinstance(self.data, CaseData):
            return np.tile(self.offered, (self.data.subject.size, 1))
        return self.dense(lambda data: np.ones(len(data.attributes), bool)) & self.offered


def not_a_number(variable: str) -> InputError:
    """The error for a categorical variable, which has no derivative."""
    return InputError(
        f"'{variable}' is categorical in this model, so nothing has a slope in it. Name a number, "
        "or ask for a counterfactual that sets its level."
    )
