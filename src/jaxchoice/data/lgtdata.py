"""bayesm's lists of subjects, and plain arrays, as long tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.errors import InputError, rows

KEYS: dict[str, Any] = {key: key for key in ("subject", "occasion", "alternative", "chosen")}


def _subjects(lgtdata: Any) -> Mapping[Any, Any]:
    return lgtdata if isinstance(lgtdata, Mapping) else dict(enumerate(lgtdata, 1))


def is_lgtdata(value: object) -> bool:
    """Whether this is a list, named or not, whose every item has `y` and `X`."""
    if not isinstance(value, list | tuple | Mapping) or not value:
        return False
    return all(isinstance(x, Mapping) and {"y", "X"} <= set(x) for x in _subjects(value).values())


def _listed(given: Iterable[object] | None, default: list[Any], what: str) -> list[Any]:
    names = default if given is None else list(given)
    if len(names) != len(default) or len(set(names)) < len(names):
        raise InputError(f"The arrays have {len(default)} {what}. Give that many distinct names.")
    return names


def _numbers(values: Any, what: str) -> np.ndarray:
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
    """See `ChoiceData.from_arrays`. Each row is labelled with its occasion's place in `x`."""
    x = _numbers(x, "x")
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
        choice = _numbers(choice, "choice")
        if (bad := ~np.isin(choice, np.arange(alts))).any():
            raise InputError(
                f"choice is {choice[bad][0]:g} in {rows(np.flatnonzero(bad))}. Give positions from "
                f"0 to {alts - 1}; if yours count from 1, subtract 1."
            )
        table["chosen"] = choice[occasion] == option
    return table


def lgtdata_table(
    lgtdata: Any,
    terms: Iterable[object] | None = None,
    alternatives: Iterable[object] | None = None,
) -> pd.DataFrame:
    """See `ChoiceData.from_lgtdata`."""
    if not is_lgtdata(lgtdata):
        raise InputError(
            "lgtdata must be a list with a y and an X for each subject. Pass that list."
        )
    xs: list[np.ndarray] = []
    subjects, ys = _subjects(lgtdata), []
    for label, own in subjects.items():
        x, y = _numbers(own["X"], f"Subject {label}'s X"), _numbers(own["y"], "y").ravel()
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
