"""Reading delimited text, such as CSV, into a table of text that is indexed by line number."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxchoice.data.files.header import (
    MOST_TITLE_ROWS,
    find_header,
    qualtrics_rows,
    with_names,
    with_skipped,
)
from jaxchoice.data.files.spaced import single_spaced, spaced_header
from jaxchoice.data.notes import with_cautions
from jaxchoice.errors import InputError

SEPARATORS = ",;\t|"
MOST_COLUMNS = 100_000
LINE = re.compile(r"[^\n]*\n|[^\n]+")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        if " " not in line and "\t" not in line:  # as when a table is copied from a web page
            line = line.replace("\u00a0", " ")
        line = line.replace("\t", " ").strip(" ").replace('\\"', '""')
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _trimmed(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Cells without their surrounding spaces, and missing if that is all they had."""
    if pc.any(pc.starts_with(values, ' "')).as_py():  # a space has hidden the quotes
        values = pc.replace_substring_regex(values, r'^ +"(.*)" *$', r"\1")
    values = pc.utf8_trim_whitespace(values)
    return pc.if_else(pc.equal(values, ""), None, values)


def _layout(
    lines: list[str], path: Path, keys: Collection[str], skip_rows: int
) -> tuple[str, int, list[str]]:
    """The separator, the header's position and its names, judged from a file's first lines."""
    split_lines = {
        candidate: [_cells(line.rstrip("\n"), candidate) for line in lines]
        for candidate in SEPARATORS + " "
    }
    headers = {candidate: find_header(split_lines[candidate], keys) for candidate in SEPARATORS}
    separator = max(headers, key=lambda candidate: headers[candidate][0])
    place = headers[separator][1]
    header = split_lines[separator][place] if lines else []
    spaced_place = spaced_header(lines, split_lines[" "], (header, place), keys, skip_rows)
    if spaced_place is not None:
        separator, place, header = " ", spaced_place, split_lines[" "][spaced_place]
    if not 1 < len(header) <= MOST_COLUMNS and not (len(header) == 1 and len(keys) == 1):
        raise InputError(
            f"The top of {path} does not name columns. Start the file with a header of up to "
            f"{MOST_COLUMNS:,} names, separated by commas, semicolons, tabs or spaces."
        )
    return separator, place, header


def _rows_from(text: str, start: int, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row from an offset on, with the offset of its end. A quoted cell may span lines."""
    end = start

    def lines() -> Iterator[str]:
        nonlocal end
        for line in LINE.finditer(text, start):
            end = line.end()
            yield line[0]

    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            yield cells, end
    except csv.Error:  # a cell too long for this reader, which no row of wording has
        return


def _has_row_names(lines: list[str], header: list[str], separator: str) -> bool:
    """Whether the lines under a header start with R's row names, for which it has no cell."""
    lines = [line.rstrip("\n") for line in lines if line.strip()]
    rows = [_cells(line, separator) for line in lines]
    longer = [row for row in rows if len(row) == len(header) + 1 and row[-1].strip()]
    # With commas, an extra cell is as likely to come from a decimal comma.
    if separator == "," or 2 * len(longer) <= len(rows):
        return False
    return len({row[0] for row in longer}) == len(longer) and (
        separator == " " or all(line.startswith('"') for line in lines)
    )


def read_delimited(
    text: str, path: Path, keys: Collection[str], skip_rows: int = 0
) -> tuple[pd.DataFrame, str]:
    """Find the separator and the header, and read the table. Returns it and the separator."""

    def lines_from(offset: int) -> list[str]:
        return [line[0] for line in itertools.islice(LINE.finditer(text, offset), MOST_TITLE_ROWS)]

    lines = lines_from(0)
    separator, place, header = _layout(lines, path, keys, skip_rows)
    start = sum(map(len, lines[: place + 1]))
    qualtrics = qualtrics_rows(cells for cells, _ in _rows_from(text, start, separator))
    for _, end in itertools.islice(_rows_from(text, start, separator), max(qualtrics, skip_rows)):
        start = end
    cautions, first_lines = [], lines_from(start)
    if _has_row_names(first_lines, header, separator):
        header = ["", *header]
        if not "".join(first_lines).lstrip().startswith('"'):
            cautions.append(
                f"The lines of {path} have one cell more than its header, so their first cells "
                "were read as R's row names. If they are, start the header with a name for them. "
                "If not, put quotes round each cell that holds a space."
            )
    body = single_spaced(text[start:]) if separator == " " else text[start:].encode()
    table = _read_body(body, len(header), separator, text.count("\n", 0, start) + 1, path)
    table = with_skipped(with_names(table, header), qualtrics, skip_rows)
    return with_cautions(table, cautions), separator


def _read_body(
    body: bytes, width: int, separator: str, first_line: int, path: Path
) -> pd.DataFrame:
    """The cells under the header, as text."""
    names, uneven = list(map(str, range(width))), {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[first_line - 1 + row.number] = _cells(row.text, separator)
        return "skip"

    try:
        read = pyarrow.csv.read_csv(
            pa.py_buffer(body or b"\n"),
            # Rows are numbered only when they are read in turn.
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**24, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        raise InputError(f"{path} is not a regular table. Look for an unclosed quote.") from None
    numbers: pd.Index | np.ndarray = pd.RangeIndex(first_line, first_line + len(read) + len(uneven))
    if uneven:
        read, numbers = _with_uneven(read, numbers, uneven, separator, path)
    table = pa.table(list(map(_trimmed, read.columns)), names).to_pandas().set_axis(numbers)
    return table.sort_index() if uneven else table


def _with_uneven(
    read: pa.Table, numbers: pd.Index, uneven: dict[int, list[str]], separator: str, path: Path
) -> tuple[pa.Table, np.ndarray]:
    """Add the rows that have too few cells, or extra empty ones, padded or cut to the header."""
    width = read.num_columns
    for number, cells in uneven.items():
        advice = " If that line holds units or wording, set skip_rows." * (number == numbers[0])
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"In {path}, line {number} has {len(cells)} cells, and the header has {width}. "
                "Correct that line, or put quotes round a cell that holds the separator." + advice
            )
        if any("\n" in cell for cell in cells):
            raise InputError(f"In {path}, line {number} opens a quote. Close or remove it.")
        # Between spaces an empty cell leaves no trace, so nothing shows which one is absent.
        if separator == " " and 0 < len(cells) < width:
            raise InputError(
                f"In {path}, line {number} has only {len(cells)} of the {width} cells that a line "
                "needs. Where spaces separate the cells, write NA for a missing value, and put "
                "quotes round a name that holds a space." + advice
            )
    padded = zip(*((cells + [""] * width)[:width] for cells in uneven.values()), strict=True)
    padded_table = pa.table(list(map(list, padded)), schema=read.schema)
    return pa.concat_tables([read, padded_table]), np.append(
        numbers.drop(list(uneven)), list(uneven)
    )
