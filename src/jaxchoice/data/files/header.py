"""Finding the row that names the columns, under any title."""

from collections.abc import Collection

import pandas as pd

from jaxchoice.data.labels import fold

# How far down a header is looked for.
MOST_TITLE_ROWS = 60


def find_header(rows: list[list[str]], keys: Collection[str]) -> tuple[tuple[int, int], int]:
    """Find the header among a file's first rows.

    It is the first row that names the most `keys`. If no row names any, it is the first row that is
    mostly filled.

    Returns:
        A score of how much the rows look like a table, by which separators are compared, and the
            header's position.
    """
    wanted = set(map(fold, keys))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = sorted(count for count in filled if count)[len([*filter(None, filled)]) // 2 :] or [0]
    named = [len(wanted & set(map(fold, row))) for row in rows]
    if any(named):
        # A title may be the very name of a key, but it stands alone.
        place = max(range(len(rows)), key=lambda k: (named[k], filled[k] > 1))
    else:
        place = next((k for k, count in enumerate(filled) if 3 * count > 2 * usual[0]), 0)
    width = len(rows[place]) if rows else 0
    regular = sum(len(row) == width for row in rows[place:]) * (width > 1)
    return (max(named, default=0) * (width > 1), regular * width), place


def with_names(table: pd.DataFrame, header: list[str]) -> pd.DataFrame:
    """The table under its header, without empty rows or columns that have neither name nor data."""
    names = [name.strip() for name in header]
    filled = table.notna()
    kept = [k for k, name in enumerate(names) if name or filled.iloc[:, k].any()]
    table = table.iloc[:, kept].set_axis([names[k] or f"unnamed {k + 1}" for k in kept], axis=1)
    used = filled.any(axis=1)
    return table if used.all() else table[used]
