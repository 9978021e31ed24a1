"""The codes that a Stata or SPSS file stores under a column's value labels."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxchoice.data.labels import encode, fold, spell
from jaxchoice.data.notes import notes_of, with_notes

# A column with more value labels than this is one of ids, and its codes would swell the notes.
MOST_STORED_CODES = 5_000


def with_stored_codes(
    table: pd.DataFrame, codes: Mapping[str, Mapping[str, float]]
) -> pd.DataFrame:
    """The table with a note of the code that its file stores for each label of some columns."""
    kept = {
        name: by_label for name, by_label in codes.items() if len(by_label) <= MOST_STORED_CODES
    }
    return with_notes(table, stored_codes=json.dumps(kept)) if kept else table


def codes_by_label(values: pd.Series) -> dict[str, float]:
    """The stored code of each of a column's value labels. It is empty if there are none."""
    if pd.api.types.is_numeric_dtype(values):  # the user has since replaced the labels
        return {}
    by_column = json.loads(notes_of(values).stored_codes)
    alike = [name for name in by_column if fold(name) == fold(values.name)]
    return by_column.get(alike[0] if len(alike) == 1 else values.name, {})


def codes_for(labels: pd.Index, by_label: Mapping[str, float]) -> Float[np.ndarray, " label"]:
    """Each label's code. A value that has no label is its own code, and any other text is NaN."""
    codes = pd.Series([by_label.get(spell(label), label) for label in labels], dtype=object)
    return pd.to_numeric(codes, errors="coerce").to_numpy(float)


def stored_codes(values: pd.Series) -> Float[np.ndarray, " row"] | None:
    """The number that a Stata or SPSS file stores in each row of a column with value labels.

    A missing value is NaN. The result is `None` for any other column, and for one whose labels have
    been changed since it was read.
    """
    if not (by_label := codes_by_label(values)):
        return None
    positions, labels = encode(values)
    codes = codes_for(labels, by_label)
    return None if np.isnan(codes).any() else np.append(codes, np.nan)[positions]


def as_codes(values: pd.Series) -> pd.Series:
    """A column's stored codes if it has value labels, and otherwise the column itself."""
    codes = stored_codes(values)
    return values if codes is None else pd.Series(codes, values.index, name=values.name)


def stacked_codes(table: pd.DataFrame, attributes: Mapping[str, Mapping[str, str]]) -> str:
    """The table's note of stored codes, with each attribute whose columns are labelled alike."""
    by_column = json.loads(notes_of(table).stored_codes)
    for attribute, by_label in attributes.items():
        first, *others = (by_column.get(name) for name in by_label.values())
        if first and all(other == first for other in others):
            by_column[attribute] = first
    return json.dumps(by_column)
