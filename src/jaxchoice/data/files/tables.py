"""Reading any supported file. Its first bytes decide its format, or failing that its suffix."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

import pandas as pd
import pyarrow.parquet

from jaxchoice.data.files.delimited import read_delimited
from jaxchoice.data.files.header import (
    MOST_TITLE_ROWS,
    find_header,
    qualtrics_rows,
    with_names,
    with_skipped,
)
from jaxchoice.data.files.labelled import read_spss, read_stata
from jaxchoice.data.files.numbers import with_numbers
from jaxchoice.data.files.r_objects import r_tables
from jaxchoice.data.files.text import MOST_BYTES, decoded, read_bytes
from jaxchoice.data.labels import fold, spell
from jaxchoice.data.notes import notes_of, with_cautions, with_notes
from jaxchoice.errors import InputError, InputWarning, listing, suggestion

SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"RDX": "R",
    b"X\n\0\0": "R",
}
SUFFIXES = {
    ".dta": "Stata",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".rda": "R",
    ".rdata": "R",
    ".rds": "R",
    ".parquet": "Parquet",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keys: Collection[str] = (),
    skip_rows: int = 0,
) -> pd.DataFrame:
    """Read a table from a text, Parquet, Excel, Stata, SPSS or R file, which may be compressed.

    The readers of data, such as `ChoiceData.from_long`, take a path themselves. Call this first if
    the file needs any of these options, or if you want to change the table.

    A column whose numbers could be read with either decimal mark is refused. A column of an R data
    frame that has no equivalent in pandas is left out, with an `InputWarning`.

    Args:
        path: The file.
        sheet: The name of the sheet or of the R object, if the file has several.
        encoding: The encoding of text that has no byte-order mark. The default is UTF-8, or
            Windows-1252 with a warning if the text is not valid UTF-8.
        decimal: The decimal mark, "." or ",", where the file's own numbers leave it in doubt.
        keys: The columns of ids or labels. In text and sheets they are not converted to numbers,
            and they help to find the header under any title.
        skip_rows: How many rows under the header of a text file or a sheet are not data, such as
            units or the questions' wording. Qualtrics' two such rows are skipped without it.

    Returns:
        The table. Its rows are labelled by their line in a text file or a sheet, and are otherwise
            numbered from one.

    Examples:
        ```python
        jc.datasets.cracker().to_csv("cracker.csv", index=False)
        table = jc.read_table("cracker.csv", keys=["id", "choice"])
        ```
    """
    table, kind = _read(Path(path), sheet, encoding, decimal, keys, skip_rows)
    for error in notes_of(table).withheld.values():
        # An argument settles a doubt about numbers, but no argument mends a column of an R file.
        if kind != "R":
            raise InputError(error)
        warnings.warn(f"{error} The table lacks that column.", InputWarning, stacklevel=2)
    return table


def read_leniently(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keys: Collection[str] = (),
    skip_rows: int = 0,
) -> pd.DataFrame:
    """Read a table as `read_table` does, but silently withhold any column that cannot be read.

    The table's notes keep each such column's error, which `columns.column` raises if it is used.
    """
    return _read(Path(path), sheet, encoding, decimal, keys, skip_rows)[0]


def _read(
    path: Path,
    sheet: str | None,
    encoding: str | None,
    decimal: str | None,
    keys: Collection[str],
    skip_rows: int,
) -> tuple[pd.DataFrame, str]:
    """The table, and the name of the file's format."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal cannot be {decimal!r}. Write "." or ",".')
    if isinstance(skip_rows, bool) or not isinstance(skip_rows, Integral) or skip_rows < 0:
        raise InputError(
            f"skip_rows cannot be {skip_rows!r}. Give the number of rows to skip under the header."
        )
    raw = read_bytes(path)
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix
    marked = (kind for mark, kind in SIGNATURES.items() if raw.startswith(mark))
    kind = next(marked, SUFFIXES.get(suffix, "text"))
    if sheet is not None and kind not in ("Excel", "R"):
        raise InputError(
            f"{path} is not a workbook or an R file, so it has no sheets. Remove sheet."
        )
    if skip_rows and kind not in ("text", "Excel"):
        raise InputError(
            f"{path} holds {kind} data, which have no extra rows under a header. Remove skip_rows."
        )
    if kind == "text":
        (text, cautions), raw = decoded(raw, path, encoding), b""
        table, separator = read_delimited(text, path, keys, skip_rows)
        return with_cautions(with_numbers(table, decimal, separator, keys), cautions), kind
    with _as_format(path, kind):
        if kind == "Excel":
            table = _one_of(_sheets(raw, keys, skip_rows), sheet, keys, path)
            return with_numbers(table, decimal, ",", keys), kind
        if kind == "R":
            objects = r_tables(raw, path, encoding)
            auxiliary = {item.name for item in objects if item.auxiliary}
            table = _one_of(
                {item.name: item.table for item in objects}, sheet, keys, path, auxiliary
            )
        elif kind == "SPSS":
            table = read_spss(raw, encoding)
        else:
            table = _parquet(raw) if kind == "Parquet" else read_stata(raw)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1)), kind


@contextmanager
def _as_format(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind} data ({reason}). Save it again, or as CSV."
        ) from None


def _parquet(raw: bytes) -> pd.DataFrame:
    stored = pyarrow.parquet.read_table(io.BytesIO(raw))
    table = stored.to_pandas()
    if stored.schema.pandas_metadata is None:
        # Other writers list levels in order of appearance, which must not decide the base level.
        factors = [k for k, x in table.select_dtypes("category").items() if not x.cat.ordered]
        table = table.astype(dict.fromkeys(factors, "str"))
    # A table that was read here and then saved brings its old notes, but no column is withheld.
    if notes_of(table).withheld:
        table = with_notes(table, withheld={})
    return table.reset_index(drop=not any(table.index.names))


def _sheets(raw: bytes, keys: Collection[str], skip_rows: int) -> dict[str, pd.DataFrame]:
    """Each sheet that is not empty, as text."""
    if raw.startswith(b"PK"):
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        if sum(part.file_size for part in parts) > MOST_BYTES:
            raise ValueError(f"it unzips to more than {MOST_BYTES / 2**30:g} GB")
    settings = {"header": None, "dtype": object, "na_filter": False, "engine": "calamine"}
    sheets = {}
    for name, cells in pd.read_excel(io.BytesIO(raw), None, **settings).items():
        if cells.size:
            text = cells.map(lambda x: "" if x is None or x != x else spell(x))
            top = text[:MOST_TITLE_ROWS].to_numpy().tolist()
            place = find_header(top, keys)[1]
            qualtrics = qualtrics_rows(text[place + 1 :][:MOST_TITLE_ROWS].to_numpy().tolist())
            text = text.mask(text == "").astype("str").set_axis(text.index + 1)
            table = with_names(text.iloc[place + 1 + max(qualtrics, skip_rows) :], top[place])
            sheets[name] = with_skipped(table, qualtrics, skip_rows)
    return sheets


def _one_of(
    tables: dict[str, pd.DataFrame],
    wanted: str | None,
    keys: Collection[str],
    path: Path,
    auxiliary: Collection[str] = (),
) -> pd.DataFrame:
    """The table that is named, or the only one that has the key columns.

    The `auxiliary` tables are considered only if no other will do.
    """
    if not tables:
        raise InputError(f"{path} holds no table. Save the data in it as one.")
    if wanted is not None:
        if wanted not in tables:
            raise InputError(f"{path} has no table '{wanted}'. {suggestion(wanted, tables)}")
        return tables[wanted]
    fitting = [
        k for k, table in tables.items() if {*map(fold, keys)} <= {*map(fold, table.columns)}
    ]
    names = fitting or list(tables)
    if len(names := [name for name in names if name not in auxiliary] or names) > 1:
        raise InputError(
            f"{path} holds several tables: {listing(names, 10)}. Name one, as in sheet = "
            f'"{names[0]}".'
        )
    return tables[names[0]]
