"""Periods as points in time."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data.labels import spell

# Whole numbers from here up are taken for codes, such as 202012, whose differences mean nothing.
SMALLEST_CODE = 100_000


def has_clock(periods: pd.Index) -> bool:
    """Whether the labels count time, so that a skipped number is a period with no data."""
    return periods.dtype.kind == "i" and bool((np.abs(periods) < SMALLEST_CODE).all())


def unit(periods: pd.Index) -> int:
    """The difference between the labels of successive periods on a clock."""
    return max(int(np.gcd.reduce(np.diff(periods), initial=0)), 1)


def elapsed(periods: pd.Index) -> Int[np.ndarray, " period"]:
    """How many periods pass from each to the next, and one after the last."""
    gaps = np.ones(len(periods), int)
    if has_clock(periods) and periods.is_monotonic_increasing:
        gaps[:-1] = np.diff(periods) // unit(periods)
    return gaps


def sorts_by_time(periods: pd.Index) -> bool:
    """Whether sorting surely puts these labels in order of time.

    That holds for numbers, for text with one number in it ("week 9"), and for dates that start
    with the year. It does not for "03/04/2020", "Q1 2020" or "March".
    """
    texts = [spell(period) for period in periods]
    if len(texts) == 1 or all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
        return True
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return False
    return all(re.fullmatch(r"\D*(\d+\D*|\d{4}\D.*)", text) for text in texts)
