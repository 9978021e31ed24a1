"""Reading dates in their common spellings as ISO text, which sorts in order of time."""

import re
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data import columns
from jaxchoice.data.labels import encode, spell
from jaxchoice.errors import InputError, rows, suggestion

Dates = Literal["day_first", "month_first", "year_first", "none"]
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
MONTH_NAME = "|".join(MONTHS)
WORDS = (
    rf"(?<![a-z])({MONTH_NAME})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
    r"|(?<![a-z])(?:mon|tue|wed|thu|fri|sat|sun)(?:|s|rs|day|sday|nesday|rsday|urday)(?![a-z])"
    r"|(?<=\d)(?:st|nd|rd|th)\b"
)
CLOCK = r"^(.*?)(?:[ t](\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)z?)?$"
# Formats of text whose separators have become spaces, and whose month names have become "m3".
BY_ORDER = {
    "day_first": ["%d %m %Y", "%d %m %y"],
    "month_first": ["%m %d %Y", "%m %d %y"],
    "year_first": ["%y %m %d"],
}
DAYS = ["%Y %m %d", "%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%d m%m %y", "m%m %d %y"]
WHOLE_MONTHS = ["%Y %m", "%m %Y", "m%m %Y", "%Y m%m", "m%m %y", "%Ym%m"]
PARTS_OF_A_YEAR = (
    r"^(?:(?P<year>\d{4}) ?(?P<part>[qw]) ?(?P<number>\d\d?)|([qw]) ?(\d\d?) (\d{4}))$"
)
# Outside these years, a label such as 1001-3 is an id.
YEARS = 1800, 2200


def _plain(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Split each text into its date, with spaces as separators, and any time of day."""
    day, time = texts.str.lower().str.extract(CLOCK).T.to_numpy()

    def word(match: re.Match[str]) -> str:
        return f" m{MONTHS.index(match[1]) + 1} " if match[1] else " "

    days = pd.Series(day, dtype=object).str.replace(WORDS, word, regex=True)
    return days.str.replace(r"[-/.,'\s]+", " ", regex=True).str.strip(), pd.Series(
        time, dtype=object
    )


def _parsed(days: pd.Series, formats: list[str]) -> pd.Series:
    parsed = pd.Series(pd.NaT, days.index, "datetime64[us]")
    for date_format in formats:
        if (unparsed := parsed.isna()).any():
            tried = pd.to_datetime(days[unparsed], format=date_format, errors="coerce")
            parsed = parsed.fillna(tried.where(tried.dt.year.between(*YEARS)))
    return parsed


def _readings(texts: pd.Series, dates: str | None) -> dict[str, pd.Series]:
    """Each label as ISO text, or missing, under each order of day and month that is allowed."""
    days, times = _plain(texts)
    parts = days.str.extract(PARTS_OF_A_YEAR)
    year, part, number = (
        parts.iloc[:, a].fillna(parts.iloc[:, b]) for a, b in ((0, 5), (1, 3), (2, 4))
    )
    coarse = _parsed(days, WHOLE_MONTHS).dt.strftime("%Y-%m").astype(object)
    for k in np.flatnonzero(year.notna()):
        coarse[k] = year[k] + (f"Q{int(number[k])}" if part[k] == "q" else f"-W{int(number[k]):02}")
    clock = pd.to_datetime(times.fillna("0:00"), format="mixed", errors="coerce")
    readings = {}
    for order in [dates] if dates else BY_ORDER:
        moments = _parsed(days, DAYS + BY_ORDER[order]) + (clock - clock.dt.normalize())
        readings[order] = moments.map(spell, na_action="ignore").astype(object).fillna(coarse)
    return readings


def _could_be_dates(labels: pd.Index) -> bool:
    """Whether most labels read as dates. Only a sample is tried, since there may be millions."""
    sample = pd.Series(labels[:: len(labels) // 50 + 1], dtype=object)
    if labels.dtype.kind == "i" or sample.str.fullmatch(r"-?\d+(\.\d+)?").all():
        return False
    return any(reading.notna().mean() > 0.5 for reading in _readings(sample, None).values())


def time_ids(
    table: pd.DataFrame, name: str, role: str, dates: Dates | None
) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Read a column of occasions or periods as `columns.ids` does, with dates as ISO text."""
    if dates is not None and dates not in (known := [*BY_ORDER, "none"]):
        raise InputError(f"dates cannot be {dates!r}. {suggestion(dates, known)}")
    codes, labels = columns.ids(table, name, role)
    if dates == "none" or getattr(table[name].dtype, "ordered", False):
        return codes, labels
    if not _could_be_dates(labels):
        return _by_month(codes, labels, isinstance(table[name].dtype, pd.CategoricalDtype))
    texts = pd.Series(labels, dtype=object)
    readings = _readings(texts, dates)
    complete = {order: reading for order, reading in readings.items() if reading.notna().all()}
    if len(complete) > 1:  # a year of two digits seldom comes first
        complete.pop("year_first", None)
    if not complete:
        bad = min(readings.values(), key=lambda reading: reading.isna().sum()).isna().to_numpy()
        raise InputError(
            f"Column '{name}' holds dates, but '{labels[bad][0]}' in "
            f"{rows(table.index[bad[codes]])} "
            'is not one like the rest. Correct it; or if they are not dates, set dates = "none".'
        )
    first, last = (list(complete.values())[k] for k in (0, -1))
    if (differ := (first != last).to_numpy()).any():
        k = int(np.argmax(differ))
        raise InputError(
            f"Column '{name}' has '{labels[k]}' in {rows(table.index[codes == k])}, which could be "
            f'{first[k]} or {last[k]}. Set dates = "day_first" or dates = "month_first".'
        )
    merged, ordered = encode(first)
    return merged[codes], ordered


def _by_month(
    codes: Int[np.ndarray, " row"], labels: pd.Index, is_categorical: bool
) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Put bare names of months in calendar order. Other labels stay as they are."""
    if is_categorical or labels.dtype.kind == "i" or len(labels) > len(MONTHS):
        return codes, labels
    months = _plain(pd.Series(labels, dtype=object))[0].str.extract(r"^m(\d+)$")[0]
    if months.isna().any():
        return codes, labels
    order = np.argsort(months.astype(int).to_numpy())
    return np.argsort(order)[codes], labels[order]
