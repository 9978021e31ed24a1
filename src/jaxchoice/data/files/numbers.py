"""Columns of text that hold numbers, with either decimal mark."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxchoice.data.columns import MISSING_NUMBER
from jaxchoice.data.labels import fold
from jaxchoice.data.notes import without_columns
from jaxchoice.errors import rows

NUMBER = r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?"
# Spellings that a number would lose: a leading zero, or more digits than a float holds.
CODE = r"0\d+|\d{16,}"
# With one mark and three digits after it, a number could be read either way.
UNDECIDED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
# The spaces that group thousands: plain, no-break, figure, thin and narrow no-break.
SPACE = "[ \u00a0\u2007\u2009\u202f]"
SPACED_NUMBER = rf"[+-]?[1-9]\d{{0,2}}({SPACE}\d{{3}})+([.,]\d*)?"
MARKS = {".": (r"\.", ","), ",": (",", r"\.")}


def _matching(values: pa.Array | pa.ChunkedArray, pattern: str) -> pa.Array | pa.ChunkedArray:
    return pc.match_substring_regex(values, f"^({pattern})$")


def _all(flags: pa.Array | pa.ChunkedArray) -> bool:
    return pc.all(flags).as_py() is not False


def _written_with(mark: str, grouped: bool) -> str:
    decimal_mark, thousands_mark = MARKS[mark]
    whole = rf"(\d*|[1-9]\d{{0,2}}({thousands_mark}\d{{3}})+)" if grouped else r"\d*"
    return rf"[+-]?{whole}({decimal_mark}\d*)?([eE][+-]?\d+)?"


def _number_like(text: pd.Series) -> pa.Array | pa.ChunkedArray | None:
    """The column, if it is all digits and marks, with any words for "missing" left out."""
    values, words = pa.array(text.array), pa.array(MISSING_NUMBER)
    if values.null_count == len(values) or not pa.types.is_large_string(values.type):
        return None
    if not _all(digits := _matching(values, NUMBER)):
        # One cell is enough to dismiss most columns of labels.
        first = values[pc.index(digits, False).as_py()].as_py()
        if first.lower() not in MISSING_NUMBER and not re.fullmatch(SPACED_NUMBER, first):
            return None
        spaced = _matching(values, SPACED_NUMBER)
        digits = pc.or_(digits, spaced)
        if not _all(pc.or_(digits, pc.is_in(pc.utf8_lower(values), words))):
            return None
        values = pc.if_else(digits, values, None)
        if pc.any(spaced).as_py():
            values = pc.replace_substring_regex(values, SPACE, "")
        elif not pc.any(pc.match_substring_regex(values, "[.,]")).as_py():
            # Among whole numbers, NA may be a label. A formula that wants numbers reads it later.
            return None
    return None if pc.any(_matching(values, CODE)).as_py() else values


def _own_mark(values: pa.Array | pa.ChunkedArray) -> str | None:
    """The decimal mark that a column's own values show, if they show one."""
    telling = pc.filter(values, pc.match_substring_regex(values, "[.,]"))
    telling = pc.filter(telling, pc.invert(_matching(telling, UNDECIDED)))
    if not len(telling):
        return None
    return next((m for m in MARKS if _all(_matching(telling, _written_with(m, True)))), None)


def _converted(values: pa.Array | pa.ChunkedArray, mark: str, grouped: bool) -> np.ndarray | None:
    """The numbers, or `None` if some value is not written in that way."""
    if not _all(_matching(values, _written_with(mark, grouped))):
        return None
    if grouped:
        values = pc.replace_substring_regex(values, MARKS[mark][1], "")
    values = pc.replace_substring(values, ",", ".") if mark == "," else values
    whole = _all(_matching(values, r"-?\d+"))
    return pc.cast(values, pa.int64() if whole else pa.float64()).to_numpy(zero_copy_only=False)


def with_numbers(
    table: pd.DataFrame, decimal: str | None, separator: str, verbatim: Collection[str]
) -> pd.DataFrame:
    """Turn columns of numbers into numbers. Whatever is in doubt stays text, or is withheld.

    A column's own values decide its mark, then the `decimal` setting, then the other columns.
    """
    kept = set(map(fold, verbatim))
    number_like = {
        number: values
        for number, (name, text) in enumerate(table.items())
        if fold(name) not in kept and (values := _number_like(text)) is not None
    }
    marks = {number: _own_mark(values) for number, values in number_like.items()}
    shown = set(marks.values()) - {None}
    usual = decimal or (shown.pop() if len(shown) == 1 and separator != "," else None)
    table, errors = table.copy(deep=False), {}
    for number, values in number_like.items():
        name, mark = table.columns[number], marks[number] or usual
        # A thousands mark is removed only if the user set `decimal`, or it can be nothing else.
        sure = pc.any(pc.match_substring_regex(values, r"[.,]\d+[.,]")).as_py()
        numbers = _converted(values, mark or ".", bool(sure or decimal == mark is not None))
        doubtful = mark == "," if numbers is None else mark is None and separator == ";"
        if doubtful:
            text = table.iloc[:, number]
            if len(
                odd := text[text.str.fullmatch(UNDECIDED) & text.str.contains(".", regex=False)]
            ):
                errors[name] = (
                    f"Column '{name}' has '{odd.iloc[0]}' in {rows(odd.index)}, where the point "
                    'could mark decimals or thousands. Set decimal = "." or decimal = ",".'
                )
        if numbers is not None:
            table.isetitem(number, numbers)
    return without_columns(table, errors) if errors else table
