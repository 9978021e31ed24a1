"""Reading periods' labels as points in time, to find their order and the gaps between them."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data.labels import spell

# Whole numbers from here up are taken for codes, such as 202012, whose differences mean nothing.
SMALLEST_CODE = 100_000


def has_clock(periods: pd.Index) -> bool:
    """Whether the labels are numbers that count time."""
    return periods.dtype.kind == "i" and bool((np.abs(periods) < SMALLEST_CODE).all())


def clock(periods: pd.Index) -> Int[np.ndarray, " period"] | None:
    """Each label as a count of some unit of time, if it is one or is an ISO date."""
    if has_clock(periods):
        return periods.to_numpy()
    texts = pd.Series(map(spell, periods), dtype=object)
    parts = texts.str.extract(r"^(\d{4})(?:Q([1-4])|-(\d\d)(?:-(\d\d))?)$").astype(float)
    year, quarter, month, day = parts.T.to_numpy()
    if np.isfinite(quarter).all():
        return (4 * year + quarter).astype(int)
    if np.isfinite(month).all() and np.isnan(day).all():
        return (12 * year + month).astype(int)
    days = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    if days.isna().any():
        return None
    if np.ptp(day) == 0 or days.dt.is_month_end.all():
        return (12 * year + month).astype(int)
    return days.to_numpy("datetime64[D]").astype(int)


def unit(times: Int[np.ndarray, " period"]) -> int:
    """The length of one period: the greatest common divisor of the gaps between the times."""
    return max(int(np.gcd.reduce(np.diff(times), initial=0)), 1)


def steady_clock(periods: pd.Index) -> Int[np.ndarray, " period"] | None:
    """`clock`, or `None` if the labels are out of order or are mostly unevenly spaced dates."""
    times = clock(periods)
    if times is None or ((gaps := np.diff(times)) <= 0).any():
        return None
    return times if has_clock(periods) or 2 * (gaps == unit(times)).sum() >= gaps.size else None


def elapsed(periods: pd.Index) -> Int[np.ndarray, " period"]:
    """How many periods pass between each label and the next. The last label gets 1."""
    gaps = np.ones(len(periods), int)
    if (times := steady_clock(periods)) is not None:
        gaps[:-1] = np.diff(times) // unit(times)
    return gaps


def sorts_by_time(periods: pd.Index) -> bool:
    """Whether sorting surely puts these labels in order of time.

    That holds for numbers, for text with one number in it ("week 9"), and for dates that start
    with the year. It does not for "03/04/2020", "Q1 2020" or "March".
    """
    texts = [spell(period) for period in periods]
    if len(texts) == 1 or all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
        return True
    if len({re.sub(r"\d+", "0", re.sub(r" \d\d:[\d:.+]+$", "", text)) for text in texts}) > 1:
        return False
    return all(re.fullmatch(r"\D*(\d+\D*|\d{4}\D.*)", text) for text in texts)
