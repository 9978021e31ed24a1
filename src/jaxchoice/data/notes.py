"""Notes on how a table was read: any cautions, and which columns hold ids.

The notes live in the table's `attrs`, which pandas hands on to every selection of its rows or
columns. So they reach a model that is given only part of the table, and they survive splits.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxchoice.data.labels import fold
from jaxchoice.errors import listing

ATTRIBUTE = "jaxchoice"
# The heading of the remark that lists the subjects whom a file of traits left out.
NO_TRAITS = "Subjects with no traits"


class Notes(NamedTuple):
    """A table's notes."""

    # Ways in which the table may have been misread, each with a remedy.
    cautions: Iterable[str] = ()
    # For each role, such as "subject", the column of ids that plays it.
    keys: Mapping[str, str] = {}
    # Whether the table is from a run saved in the first file format. Checks that were added since
    # are skipped for it, so that the run still loads.
    first_format: bool = False
    # Columns that could not be read, each with the error for whoever asks for it. A file is never
    # refused for a column that the model does not use.
    withheld: Mapping[str, str] = {}
    # Cautions that matter only if their column is used.
    column_cautions: Mapping[str, str] = {}
    # Lines for the data's summary, by their headings, such as how many rows a filter dropped.
    remarks: Mapping[str, str] = {}
    # For an attribute that only some alternatives have, the labels of those that lack it.
    lacking: Mapping[str, list[str]] = {}
    # For each derived column, the columns that it was computed from.
    derived: Mapping[str, list[str]] = {}
    # For each column with value labels, the code that its file stores for each label. It is JSON
    # text, since pandas copies the notes at every step and a survey has thousands of labels.
    stored_codes: str = "{}"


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


def with_entries(table: pd.DataFrame, **entries: Mapping[str, Any]) -> pd.DataFrame:
    """The table with further entries in those of its notes that are mappings."""
    notes = notes_of(table)
    changes = {field: {**getattr(notes, field), **new} for field, new in entries.items() if new}
    return with_notes(table, **changes) if changes else table


def known_columns(table: pd.DataFrame) -> set[str]:
    """The folded names of a table's columns, with those that are withheld."""
    return set(map(fold, [*table.columns, *notes_of(table).withheld]))


def without_columns(table: pd.DataFrame, errors: Mapping[str, str]) -> pd.DataFrame:
    """The table without some columns. Asking for one of them raises its error."""
    return with_entries(table.drop(columns=list(errors), errors="ignore"), withheld=errors)


class Noted:
    """Data whose table of attributes carries notes."""

    attributes: pd.DataFrame

    @property
    def cautions(self) -> list[str]:
        """Ways in which the table may have been misread, each with a remedy."""
        notes, present = notes_of(self.attributes), set(map(fold, self.attributes.columns))
        of_columns = [text for name, text in notes.column_cautions.items() if fold(name) in present]
        return list(dict.fromkeys([*notes.cautions, *of_columns]))

    def _remarks(self) -> dict[str, str]:
        """What the summary of the data should say of how they were read."""
        notes, present = notes_of(self.attributes), set(map(fold, self.attributes.columns))
        lacking = [
            f"{name} for {listing(labels)}"
            for name, labels in notes.lacking.items()
            if fold(name) in present
        ]
        return {**notes.remarks, **({"Taken as zero": "; ".join(lacking)} if lacking else {})}
