"""Text whose cells are separated by spaces, as in R's `write.table` and in aligned .dat files.

Spaces also occur within the cells of other files, so this layout is taken only on good evidence.
"""

import itertools
import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from jaxchoice.data.files.header import find_header, keys_named

# A cell that shows no sign of another separator: quoted text, a decimal comma, or a plain word.
PLAIN_CELL = r'(?:"(?:[^"\\]|\\.|"")*"|[+-]?\d*,\d+(?:[eE][+-]?\d+)?|[^ ",;\t|]+)'
PLAIN_LINE = re.compile(rf" *(?:{PLAIN_CELL}(?: +|$))*")


def single_spaced(text: str) -> bytes:
    """The text with one space between cells and none round a line, and with quotes as in CSV."""
    # R writes a quote within quotes as \", where CSV doubles it.
    characters = np.frombuffer(f"\n{text}\n".replace('\\"', '""').encode(), np.uint8)
    blank = (characters == ord(" ")) | (characters == ord("\t"))
    if '"' in text:
        blank &= ~np.logical_xor.accumulate(characters == ord('"'))
    characters = np.where(blank, np.uint8(ord(" ")), characters)
    # Of each run of blanks only the last can stay, and not if it starts or ends a line.
    kept = ~(blank & np.roll(blank, -1))
    characters, blank = characters[kept], blank[kept]
    line_end = characters == ord("\n")
    return characters[~(blank & (np.roll(line_end, 1) | np.roll(line_end, -1)))][1:-1].tobytes()


def spaced_header(
    lines: list[str],
    rows: list[list[str]],
    rival: tuple[list[str], int],
    keys: Collection[str],
    skip_rows: int,
) -> int | None:
    """The header's position if the text is separated by spaces, and otherwise `None`.

    Args:
        lines: The file's first lines.
        rows: Those lines, split at spaces.
        rival: The header that the best of the other separators gives, and its position.
        keys: The columns that the header should name.
        skip_rows: How many rows under the header are not data.
    """
    rival_header, rival_place = rival
    named = max((keys_named(row, keys) for row in rows), default=0)
    if (rival_named := keys_named(rival_header, keys)) and rival_named >= named:
        return None
    place = find_header(rows, keys)[1] if named else _first_full_row(rows)
    if place is None or (width := len(rows[place])) < 2:
        return None
    widths = Counter(len(row) for row in rows[place + 1 + skip_rows :] if row)
    regular = max(widths[width], widths[width + 1])  # the header has no cell for row names
    if named:
        names_every_key = named == len(set(keys)) > 1 and not rival_named
        # Rows of one width under a header of another are better refused than read as one column.
        if len(rival_header) < 2 and min(widths, default=0) > 2:
            regular = max(widths.values())
        return place if names_every_key or 2 * regular > widths.total() else None
    if len(rival_header) < 2:
        return place if 2 * regular > widths.total() and len(keys) != 1 else None
    # A title with a comma can look like a CSV header, but then no line under it has one. So can a
    # row of data, if it has decimal commas or commas within quotes.
    body = [line.rstrip("\n") for line in lines[place:]]
    if place > rival_place:
        plain = not any(re.search(r"[,;\t|]", line) for line in body)
    else:
        plain = place < rival_place and all(map(PLAIN_LINE.fullmatch, body))
    return place if plain and 0 < regular == widths.total() else None


def _first_full_row(rows: list[list[str]]) -> int | None:
    """The first row that is as wide as most are, or that lacks only a cell for their row names."""
    filled = [(place, row) for place, row in enumerate(rows) if row]
    if len(filled) < 2:
        return None
    usual = Counter(len(row) for _, row in filled[1:]).most_common(1)[0][0]
    for (place, row), (_, below) in itertools.pairwise(filled):
        # A title, too, may be one word short. But the header under it would hold no number.
        has_number = any(re.fullmatch(r"[+-]?[\d.,]+", cell) for cell in below)
        if len(row) == usual or (len(row) + 1 == usual == len(below) and has_number):
            return place
    return None
