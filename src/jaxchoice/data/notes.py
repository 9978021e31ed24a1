"""Notes on how a table was read: any cautions, and which columns hold ids.

The notes live in the table's `attrs`, which pandas hands on to every selection of its rows or
columns. So they reach a model that is given only part of the table, and they survive splits.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

ATTRIBUTE = "jaxchoice"


class Notes(NamedTuple):
    """A table's notes."""

    # Ways in which the table may have been misread, each with a remedy.
    cautions: Iterable[str] = ()
    # For each role, such as "subject", the column of ids that plays it.
    keys: Mapping[str, str] = {}
    # Whether the table is from a run saved in the first file format. Checks that were added since
    # are skipped for it, so that the run still loads.
    first_format: bool = False


def notes_of(table: pd.DataFrame | pd.Series) -> Notes:
    """The notes of a table, or of one of its columns."""
    return Notes(**table.attrs.get(ATTRIBUTE, {}))


def with_notes(table: pd.DataFrame, **changes: Any) -> pd.DataFrame:
    """A shallow copy of the table, with some of its notes replaced."""
    table = table.copy(deep=False)
    # A plain dict, since pandas writes `attrs` into Parquet files as JSON.
    table.attrs = {**table.attrs, ATTRIBUTE: notes_of(table)._replace(**changes)._asdict()}
    return table


def with_cautions(table: pd.DataFrame, cautions: Iterable[str]) -> pd.DataFrame:
    """The table with these cautions added to its notes."""
    if not (added := list(cautions)):
        return table
    return with_notes(table, cautions=list(dict.fromkeys([*notes_of(table).cautions, *added])))


class Noted:
    """Data whose table of attributes carries notes."""

    attributes: pd.DataFrame

    @property
    def cautions(self) -> list[str]:
        """Ways in which the table may have been misread, each with a remedy."""
        return list(notes_of(self.attributes).cautions)
