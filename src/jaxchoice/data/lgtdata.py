"""Converting bayesm's `lgtdata`, a list with an item for each subject, to a long table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.data.arrays import array_table, as_floats, named_by_position
from jaxchoice.data.labels import fold
from jaxchoice.data.notes import notes_of, with_entries, without_columns
from jaxchoice.errors import InputError


def _subjects(lgtdata: Any) -> Mapping[Any, Any]:
    return lgtdata if isinstance(lgtdata, Mapping) else dict(enumerate(lgtdata, 1))


def is_lgtdata(value: object) -> bool:
    """Whether this is a list, named or not, whose every item has `y` and `X`."""
    if not isinstance(value, list | tuple | Mapping) or not value:
        return False
    return all(isinstance(x, Mapping) and {"y", "X"} <= set(x) for x in _subjects(value).values())


def lgtdata_table(
    lgtdata: Any,
    terms: Iterable[object] | None = None,
    alternatives: Iterable[object] | None = None,
    z: Any = None,
) -> pd.DataFrame:
    """Build a long table from the list that `ChoiceData.from_lgtdata` describes.

    `z` is bayesm's Z: an array, a data frame or a dict of columns, with a row for each subject in
    the order of the list. Its columns join the table, and unnamed ones are called z1, z2 and so on.
    """
    if not is_lgtdata(lgtdata):
        raise InputError(
            "lgtdata must be a list with a y and an X for each subject. Pass that list."
        )
    xs: list[np.ndarray] = []
    subjects, ys = _subjects(lgtdata), []
    for label, record in subjects.items():
        x, y = as_floats(record["X"], f"Subject {label}'s X"), as_floats(record["y"], "y").ravel()
        x = x[:, None] if x.ndim == 1 else x
        if (
            not y.size
            or len(x) % y.size
            or (xs and (len(x) // y.size, x.shape[1]) != xs[0].shape[1:])
        ):
            raise InputError(
                f"Subject {label} has {y.size} choices and an X of shape {x.shape}. Give X a row "
                "for each alternative on each occasion, and every subject the same columns."
            )
        xs.append(x.reshape(y.size, -1, x.shape[1]))
        if (bad := ~np.isin(y, 1 + np.arange(xs[0].shape[1]))).any():
            raise InputError(
                f"Subject {label} has y = {y[bad][0]:g}. Number the choices from 1 to "
                f"{xs[0].shape[1]}."
            )
        ys.append(y - 1)
    regressors, errors = np.concatenate(xs), {}
    if terms is None:
        names = pd.Index(_column_names(next(iter(subjects.values()))["X"], xs[0].shape[2], "x"))
        repeated = names.duplicated(keep=False)
        errors = {
            name: f"Two columns of X are named '{name}'. Rename or remove one."
            for name in names[repeated]
        }
        regressors, terms = regressors[..., ~repeated], names[~repeated]
    counts, alts = [y.size for y in ys], xs[0].shape[1]
    labels = range(1, alts + 1) if alternatives is None else alternatives
    owner = np.repeat(list(subjects), counts)
    table = array_table(regressors, np.concatenate(ys), owner, None, terms, labels)
    table = table.assign(occasion=np.concatenate([np.arange(n) + 1 for n in counts]).repeat(alts))
    table = without_columns(table, errors)
    return table if z is None else _with_z(table, z, alts * np.array(counts))


def _column_names(matrix: Any, width: int, prefix: str) -> list[str]:
    """The column names of a data frame or an R matrix. Any that it lacks go by position."""
    if hasattr(matrix, "dims"):  # rdata gives an R matrix with names as an xarray
        named = len(matrix.dims) == 2 and matrix.dims[1] in matrix.coords
        names = matrix.coords[matrix.dims[1]].values if named else [""] * width
    else:
        names = getattr(matrix, "columns", [""] * width)
    return named_by_position(names, prefix)


def _z_columns(z: Any) -> list[tuple[str, pd.Series]]:
    if isinstance(z, pd.Series):
        z = {z.name: z}
    if isinstance(z, pd.DataFrame) and isinstance(z.columns, pd.RangeIndex):
        z = z.set_axis([""] * z.shape[1], axis=1)
    if isinstance(z, Mapping | pd.DataFrame):
        names, columns = named_by_position(z.keys(), "z"), [values for _, values in z.items()]
    elif hasattr(z, "to_pandas") and hasattr(z, "columns"):  # polars or Arrow
        return _z_columns(z.to_pandas())
    else:
        matrix = as_floats(z, "Z")
        columns = list(matrix.T) if matrix.ndim == 2 else [matrix]
        names = _column_names(z, len(columns), "z")
    if any(np.ndim(values) != 1 for values in columns):
        raise InputError(
            "Z must be a matrix, a data frame or a dict of columns. Give it a row for each subject."
        )
    return list(zip(names, map(pd.Series, columns), strict=True))


def _with_z(table: pd.DataFrame, z: Any, rows_per_subject: np.ndarray) -> pd.DataFrame:
    """The long table with Z's columns. A fault in one of them matters only if it is used."""
    subjects, taken = len(rows_per_subject), set(map(fold, table.columns))
    owner = np.repeat(np.arange(subjects), rows_per_subject)
    unread = notes_of(z).withheld if isinstance(z, pd.DataFrame) else {}
    errors = {name: error for name, error in unread.items() if fold(name) not in taken}
    added, renamed = {}, []
    for name, values in _z_columns(z):
        if fold(name) in taken:
            renamed.append(f"{name} is z_{name}")
            name = f"z_{name}"
        if name in added or fold(name) in taken:
            errors[name] = f"Two columns of X and Z are named '{name}'. Rename or remove one."
        elif len(values) != subjects:
            errors[name] = (
                f"Column '{name}' of Z has {len(values):,} rows, but lgtdata has {subjects:,} "
                "subjects. Give Z one row for each subject, in the same order."
            )
        else:
            added[name] = values.array.take(owner)
    joined = pd.concat([table, pd.DataFrame(added, table.index)], axis=1)
    joined.attrs = table.attrs
    remarks = {"Renamed in Z": "; ".join(renamed)} if renamed else {}
    return with_entries(without_columns(joined, errors), remarks=remarks)
