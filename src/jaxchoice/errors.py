"""The error and the warnings that users see, and functions that help to word their messages."""

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Raised for bad data or settings. The message names the cause and the remedy.

    It is a `ValueError`. The command line prints its message and exits with the status 2.

    Examples:
        ```python
        try:
            jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="household", choice="choice")
        except jc.InputError as error:
            print(error)
        ```
    """


class SamplingWarning(UserWarning):
    """Warns that a run's draws may not represent the posterior.

    The chains may not have converged, a mixture may have reached its truncation level, or the
    sampler may have met numerical trouble. `Fit.warnings` keeps the messages.

    Examples:
        ```python
        import warnings

        warnings.simplefilter("error", jc.SamplingWarning)  # raise it as an exception
        ```
    """


class InputWarning(SamplingWarning):
    """Warns that data or settings may have been read differently from how they were meant.

    For example, a formula may use a column of ids as a number. `sample` issues these before it
    starts sampling. It is a subclass of `SamplingWarning`.

    Examples:
        ```python
        import warnings

        warnings.simplefilter("error", jc.InputWarning)  # stop before sampling
        ```
    """


class PredictionWarning(UserWarning):
    """Warns that a prediction or a post-estimation result may mislead.

    For example, new data may have a level whose effect comes from the prior alone, or a label that
    looks like a misspelling of a fitted one. Or a price coefficient may cross zero, so that
    willingness to pay has no posterior mean.

    Examples:
        ```python
        import warnings

        warnings.simplefilter("ignore", jc.PredictionWarning)
        ```
    """


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, then how many more there are."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def excerpt(text: str, limit: int = 70) -> str:
    """A user's text on one line, cut short if it is long."""
    line = " ".join(text.split())
    return line if len(line) <= limit else f"{line[: limit - 3]}..."


def rows(labels: Iterable[object]) -> str:
    """Row labels in words, without repeats, such as 'row 3' or 'rows 3, 8'."""
    distinct: list[Any] = list(dict.fromkeys(labels))
    if all(isinstance(label, Integral) for label in distinct):
        distinct.sort()
    return f"row{'s' if len(distinct) > 1 else ''} {listing(distinct)}"


def span(counts: Iterable[int]) -> str:
    """The range of some counts in words, such as '2 to 7', or '4' if they are all equal."""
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
