"""Finding the row that names the columns, under any title, and the rows under it to skip."""

import re
from collections.abc import Collection, Iterable, Sequence

import pandas as pd

from jaxchoice.data.labels import fold
from jaxchoice.data.notes import with_entries

# How far down a header is looked for.
MOST_TITLE_ROWS = 60
# Qualtrics writes each question's wording under the header, and then a row of these.
QUALTRICS_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")


def keys_named(row: Iterable[str], keys: Collection[str]) -> int:
    """How many of the key columns a row names."""
    return len(set(map(fold, keys)) & set(map(fold, row))) if keys else 0


def find_header(rows: list[list[str]], keys: Collection[str]) -> tuple[tuple[int, int], int]:
    """Find the header among a file's first rows.

    It is the first row that names the most `keys`. If no row names any, it is the first row that is
    mostly filled.

    Returns:
        A score of how much the rows look like a table, by which separators are compared, and the
            header's position.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = sorted(count for count in filled if count)[len([*filter(None, filled)]) // 2 :] or [0]
    named = [keys_named(row, keys) for row in rows]
    if any(named):
        # A title may be the very name of a key, but it stands alone.
        place = max(range(len(rows)), key=lambda k: (named[k], filled[k] > 1))
    else:
        place = next((k for k, count in enumerate(filled) if 3 * count > 2 * usual[0]), 0)
    width = len(rows[place]) if rows else 0
    regular = sum(len(row) == width for row in rows[place:]) * (width > 1)
    return (max(named, default=0) * (width > 1), regular * width), place


def qualtrics_rows(rows: Iterable[Sequence[str]]) -> int:
    """How many of the rows under a header are Qualtrics' wording and import ids."""
    has_wording = False
    for count, row in enumerate(rows, 1):
        if filled := [cell for cell in row if cell.strip()]:
            if 2 * sum(bool(QUALTRICS_ID.match(cell)) for cell in filled) > len(filled):
                return count
            if has_wording:
                break
            has_wording = True
    return 0


def with_skipped(table: pd.DataFrame, qualtrics: int, skip_rows: int) -> pd.DataFrame:
    """The table with a remark on any rows under its header that were skipped."""
    if not (count := max(qualtrics, skip_rows)):
        return table
    reason = "Qualtrics' wording and import ids" if count == qualtrics else "skip_rows"
    remark = f"{count:,} row{'s' * (count > 1)} under the header ({reason})"
    return with_entries(table, remarks={"Skipped": remark})


def with_names(table: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """The table under its header, without empty rows or columns that have neither name nor data."""
    names = [name.strip() for name in header]
    filled = table.notna()
    kept = [k for k, name in enumerate(names) if name or filled.iloc[:, k].any()]
    table = table.iloc[:, kept].set_axis([names[k] or f"unnamed {k + 1}" for k in kept], axis=1)
    used = filled.any(axis=1)
    return table if used.all() else table[used]
