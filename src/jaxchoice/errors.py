"""The error and the warning that users see, and help in wording them."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the remedy."""


class SamplingWarning(UserWarning):
    """A run has not converged, has hit its truncation or has met numerical trouble."""


class InputWarning(SamplingWarning):
    """A run's data or settings may have been read otherwise than they were meant."""


class PredictionWarning(UserWarning):
    """An answer rests on the prior alone, a doubtful label, or a ratio that may have no mean."""


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, then how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def rows(labels: Iterable[object]) -> str:
    """'row 3', or 'rows 3, 8, ...' without repeats."""
    distinct: list[Any] = list(dict.fromkeys(labels))
    if all(isinstance(label, Integral) for label in distinct):
        distinct.sort()
    return f"row{'s' if len(distinct) > 1 else ''} {listing(distinct)}"


def span(counts: Iterable[int]) -> str:
    """'4', or '2 to 7'."""
    distinct = set(counts)
    return str(min(distinct)) if len(distinct) == 1 else f"{min(distinct)} to {max(distinct)}"


def nearest(word: object, choices: Iterable[object], likeness: float = 0.6) -> str | None:
    """The choice that `word` is a likely misspelling of, if any."""
    by_fold = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(word).casefold(), by_fold, n=1, cutoff=likeness)
    return by_fold[close[0]] if close else None


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence giving the nearest valid spelling, or else the choices."""
    choices = list(choices)
    if meant := nearest(word, choices):
        return f"Did you mean '{meant}'?"
    return f"Choose from: {listing(choices, 15)}." if choices else "There are none."
