"""Converting any supported kind of table to a pandas one, and checking its key columns."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.files.tables import read_leniently
from jaxchoice.data.labels import spell
from jaxchoice.data.notes import without_columns
from jaxchoice.errors import InputError

MOST_ROWS = 200_000_000
# A pandas or polars frame, an Arrow table, a dict of columns, a structured array, or a file's path.
Table = Any
# These key columns hold amounts, not labels, so a file's reader converts them to numbers.
NUMERIC_KEYS = {"share", "sales", "size"}


def _as_pandas(table: Table, keys: list[str]) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        # Panels are often indexed by their keys.
        named = [name for name in table.index.names if name in keys and name not in table.columns]
        return table.reset_index(named) if named else table
    if isinstance(table, str | os.PathLike):
        return read_leniently(Path(table), keys=keys)
    if hasattr(table, "collect_schema"):  # polars, lazy or not
        table = table.lazy().collect()
    if hasattr(table, "to_pandas") and isinstance(frame := table.to_pandas(), pd.DataFrame):
        # polars and Arrow list levels in order of appearance, which must not decide the base level.
        factors = [k for k, x in frame.select_dtypes("category").items() if not x.cat.ordered]
        return frame.astype(dict.fromkeys(factors, "str"))
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping):
        return _from_columns(table)
    raise InputError(
        f"The data cannot be a {type(table).__name__}. Give a pandas or polars frame, a dict of "
        "columns or a file's path; or see ChoiceData.from_arrays and from_lgtdata."
    )


def _from_columns(table: Mapping[Any, Any]) -> pd.DataFrame:
    by_name: dict[Any, Any] = {}
    for name, values in table.items():
        if not isinstance(values, list | pd.Categorical):
            values = np.asarray(values)
            # PyBLP keeps every column as a matrix, and numbers the columns of wider ones.
            if values.ndim == 2 and values.shape[1] != 1:
                by_name |= {f"{name}{k}": column for k, column in enumerate(values.T)}
                continue
            values = values.ravel()
        by_name[name] = values
    if len(lengths := {len(values): name for name, values in by_name.items()}) > 1:
        sizes = ", ".join(f"'{name}' has {length:,}" for length, name in lengths.items())
        raise InputError(f"The columns differ in length: {sizes}. Give each a value for every row.")
    return pd.DataFrame(by_name)


def checked_table(table: Table, keys: Mapping[str, str | None]) -> pd.DataFrame:
    """A pandas table with unique row labels, whose key columns are spelt as they were given."""
    given = {role: name for role, name in keys.items() if name is not None}
    table = _as_pandas(table, [name for role, name in given.items() if role not in NUMERIC_KEYS])
    if table.empty:
        raise InputError("The data have no rows. Check the file or the filter that made them.")
    if len(table) > MOST_ROWS:
        raise InputError(f"The data have over {MOST_ROWS:,} rows, the limit. Fit a sample of them.")
    table = table.rename(columns=spell)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()]
        faults = {
            name: f"Two columns are named '{name}'. Rename or remove one." for name in repeated
        }
        table = without_columns(table, faults)
    for role, name in given.items():
        columns.column(table, name, f"given as {role}")
    table = columns.spelt_as(table, given.values())
    table = table if table.index.is_unique else table.reset_index(drop=True)
    blank = table.index[table[list(given.values())].isna().all(axis=1)] if given else []
    empty = table.loc[blank].isna().all(axis=1)
    return (
        table.drop(index=empty.index[empty]) if empty.any() and len(empty) < len(table) else table
    )
