"""The one form that every layout is read into."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data import columns
from jaxchoice.data.labels import label_index, spell
from jaxchoice.errors import InputError


class Parts(NamedTuple):
    """The fields of `ChoiceData`."""

    attributes: pd.DataFrame
    occasion: Int[np.ndarray, " row"]
    alternative: Int[np.ndarray, " row"]
    subject: Int[np.ndarray, " occasion"]
    choice: Int[np.ndarray, " occasion"] | None
    subjects: pd.Index
    occasions: pd.Index
    alternatives: pd.Index
    has_outside: bool
    has_subjects: bool


def checked_table(table: pd.DataFrame, keys: dict[str, str | None]) -> pd.DataFrame:
    """The table with text column names and unique row labels, once it has the key columns."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(table).__name__}.")
    if table.empty:
        raise InputError("The data have no rows. Check the file or the filter that made them.")
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Two columns are named '{repeated}'. Rename or remove one.")
    for role, name in keys.items():
        if name is not None:
            columns.column(table, name, f"given as {role}")
    return table if table.index.is_unique else table.reset_index(drop=True)


def outside_last(labels: pd.Index, outside: object) -> pd.Index:
    """The labels with the outside option at the end, whether or not it was among them."""
    if outside is None:
        return labels
    inside = [text for text in map(spell, labels) if text != spell(outside)]
    return label_index([*inside, spell(outside)])


def in_order(parts: Parts) -> Parts:
    """Put rows in one order, so that results do not depend on the table's."""
    if len(parts.alternatives) < 2:
        raise InputError(
            f"The data have only one alternative, '{parts.alternatives[0]}'. Check the column "
            "that names the alternatives, or name an outside option."
        )
    order = np.lexsort((parts.alternative, parts.occasion))
    return parts._replace(
        attributes=parts.attributes.iloc[order],
        occasion=parts.occasion[order],
        alternative=parts.alternative[order],
    )
