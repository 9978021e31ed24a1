"""Reading delimited text, such as CSV, into a table of text that is indexed by line number."""

import csv
import itertools
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxchoice.data.files.header import MOST_TITLE_ROWS, find_header, with_names
from jaxchoice.errors import InputError

SEPARATORS = ",;\t|"
MOST_COLUMNS = 100_000


def _cells(line: str, separator: str) -> list[str]:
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


def read_delimited(text: str, path: Path, keys: Collection[str]) -> tuple[pd.DataFrame, str]:
    """Find the separator and the header, and read the table. Returns it and the separator."""
    lines = list(itertools.islice(re.finditer(r"[^\n]*\n|[^\n]+", text), MOST_TITLE_ROWS))
    split_lines = {
        candidate: [_cells(line[0].rstrip("\n"), candidate) for line in lines]
        for candidate in SEPARATORS
    }
    headers = {candidate: find_header(rows, keys) for candidate, rows in split_lines.items()}
    separator = max(headers, key=lambda candidate: headers[candidate][0])
    header_row = headers[separator][1]
    header = split_lines[separator][header_row] if lines else []
    if not 1 < len(header) <= MOST_COLUMNS and not (len(header) == 1 and len(keys) == 1):
        raise InputError(
            f"The top of {path} does not name columns. Start the file with a header of up to "
            f"{MOST_COLUMNS:,} names, separated by commas, semicolons or tabs."
        )
    names, uneven = list(map(str, range(len(header)))), {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[header_row + 1 + row.number] = _cells(row.text, separator)
        return "skip"

    body = pa.py_buffer((text[lines[header_row].end() :] or "\n").encode())
    try:
        read = pyarrow.csv.read_csv(
            body,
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
    numbers: pd.Index | np.ndarray = pd.RangeIndex(
        header_row + 2, header_row + 2 + len(read) + len(uneven)
    )
    if uneven:
        read, numbers = _with_uneven(read, numbers, uneven, path)
    table = pa.table(list(map(_trimmed, read.columns)), names).to_pandas().set_axis(numbers)
    return with_names(table.sort_index() if uneven else table, header), separator


def _with_uneven(
    read: pa.Table, numbers: pd.Index, uneven: dict[int, list[str]], path: Path
) -> tuple[pa.Table, np.ndarray]:
    """Add the rows that have too few cells, or extra empty ones, padded or cut to the header."""
    width = read.num_columns
    for number, cells in uneven.items():
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"In {path}, line {number} has {len(cells)} cells, and the header has {width}. "
                "Correct that line, or put quotes round a cell that holds the separator."
            )
        if any("\n" in cell for cell in cells):
            raise InputError(f"In {path}, line {number} opens a quote. Close or remove it.")
    padded = zip(*((cells + [""] * width)[:width] for cells in uneven.values()), strict=True)
    padded_table = pa.table(list(map(list, padded)), schema=read.schema)
    return pa.concat_tables([read, padded_table]), np.append(
        numbers.drop(list(uneven)), list(uneven)
    )
