"""Converting plain arrays of regressors and choices to a table in the long layout."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.errors import InputError, rows

KEYS: dict[str, Any] = {key: key for key in ("subject", "occasion", "alternative", "chosen")}


def _listed(
    given: Iterable[object] | None, default: Sequence[object], what: str
) -> Sequence[object]:
    names = default if given is None else list(given)
    if len(names) != len(default) or len(set(names)) < len(names):
        raise InputError(f"The arrays have {len(default)} {what}. Give that many distinct names.")
    return names


def named_by_position(names: Iterable[object], prefix: str) -> list[str]:
    """The names as text. One that is blank becomes the prefix and its position, counted from 1."""
    return [
        f"{prefix}{position}" if name is None or not str(name).strip() else str(name)
        for position, name in enumerate(names, 1)
    ]


def as_floats(values: object, what: str) -> np.ndarray:
    """The values as an array of floats. Masked values, as R's NA can be, become NaN."""
    try:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a regular array of numbers. Convert it to one.") from None


def array_table(
    x: Any,
    choice: Any = None,
    subject: Any = None,
    available: Any = None,
    terms: Iterable[object] | None = None,
    alternatives: Iterable[object] | None = None,
) -> pd.DataFrame:
    """Build a long table from the arrays that `ChoiceData.from_arrays` describes."""
    x = as_floats(x, "x")
    if x.ndim != 3:
        raise InputError(
            f"x has the shape {x.shape}. Give it the axes (occasion, alternative, term)."
        )
    occasions, alts, width = x.shape
    expected = {"choice": (occasions,), "subject": (occasions,), "available": (occasions, alts)}
    for name, given in zip(expected, (choice, subject, available), strict=True):
        if given is not None and np.shape(given) != expected[name]:
            raise InputError(f"{name} has the shape {np.shape(given)}. Give it {expected[name]}.")
    names = list(map(str, _listed(terms, [f"x{k + 1}" for k in range(width)], "terms")))
    if taken := set(names) & {*KEYS, "available"}:
        raise InputError(f"A term cannot be named '{taken.pop()}'. Rename it.")
    labels = _listed(alternatives, list(range(alts)), "alternatives")
    occasion, option = np.divmod(np.arange(occasions * alts), alts)
    table = pd.DataFrame(x.reshape(occasions * alts, width), columns=names)
    table["occasion"], table["alternative"] = occasion, pd.Categorical.from_codes(option, labels)
    if subject is not None:
        table["subject"] = np.asarray(subject)[occasion]
    if available is not None:
        table["available"] = np.ravel(available)
    if choice is not None:
        choice = as_floats(choice, "choice")
        if (bad := ~np.isin(choice, np.arange(alts))).any():
            raise InputError(
                f"choice is {choice[bad][0]:g} in {rows(np.flatnonzero(bad))}. Give positions from "
                f"0 to {alts - 1}; if yours count from 1, subtract 1."
            )
        table["chosen"] = choice[occasion] == option
    return table
