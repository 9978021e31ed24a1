"""Converting bayesm's `lgtdata`, a list with an item for each subject, to a long table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.data.arrays import array_table, as_floats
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
) -> pd.DataFrame:
    """Build a long table from the list that `ChoiceData.from_lgtdata` describes."""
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
    first = next(iter(subjects.values()))["X"]
    if terms is None and hasattr(first, "dims"):  # an R matrix with names
        terms = first.coords[first.dims[-1]].values if first.dims[-1] in first.coords else None
    terms = getattr(first, "columns", None) if terms is None else terms
    counts, alts = [y.size for y in ys], xs[0].shape[1]
    labels = range(1, alts + 1) if alternatives is None else alternatives
    owner = np.repeat(list(subjects), counts)
    table = array_table(np.concatenate(xs), np.concatenate(ys), owner, None, terms, labels)
    return table.assign(occasion=np.concatenate([np.arange(n) + 1 for n in counts]).repeat(alts))
