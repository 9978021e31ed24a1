"""Reading any supported file. Its first bytes decide its format, or failing that its suffix."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet
import rdata

from jaxchoice.data.files.delimited import read_delimited
from jaxchoice.data.files.header import MOST_TITLE_ROWS, find_header, with_names
from jaxchoice.data.files.numbers import with_numbers
from jaxchoice.data.files.text import MOST_BYTES, decoded, read_bytes
from jaxchoice.data.labels import fold, spell
from jaxchoice.data.lgtdata import is_lgtdata, lgtdata_table
from jaxchoice.data.notes import with_cautions
from jaxchoice.errors import InputError, listing, suggestion

SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"RDX": "R",
    b"X\n\0\0": "R",
}
SUFFIXES = {".dta": "Stata", ".rda": "R", ".rdata": "R", ".rds": "R", ".parquet": "Parquet"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keys: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, Parquet, Excel, Stata or R file, which may be gzipped.

    The readers of data, such as `ChoiceData.from_long`, take a path themselves. Call this first if
    the file needs any of these options, or if you want to change the table.

    Args:
        path: The file.
        sheet: The name of the sheet or of the R object, if the file has several.
        encoding: The encoding of text that has no byte-order mark. The default is UTF-8, or
            Windows-1252 with a warning if the text is not valid UTF-8.
        decimal: The decimal mark, "." or ",", where the file's own numbers leave it in doubt.
        keys: The columns of ids or labels. In text and sheets they are not converted to numbers,
            and they help to find the header under any title.

    Returns:
        The table. Its rows are labelled by their line in a text file or a sheet, and are otherwise
            numbered from one.

    Examples:
        ```python
        jc.datasets.cracker().to_csv("cracker.csv", index=False)
        table = jc.read_table("cracker.csv", keys=["id", "choice"])
        ```
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal cannot be {decimal!r}. Write "." or ",".')
    raw = read_bytes(path := Path(path))
    kind = next((kind for mark, kind in SIGNATURES.items() if raw.startswith(mark)), None)
    kind = kind or SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if sheet is not None and kind not in ("Excel", "R"):
        raise InputError(
            f"{path} is not a workbook or an R file, so it has no sheets. Remove sheet."
        )
    if kind is None:
        (text, cautions), raw = decoded(raw, path, encoding), b""
        table, separator = read_delimited(text, path, keys)
        return with_cautions(with_numbers(table, decimal, separator, keys), cautions)
    with _as_format(path, kind):
        if kind == "Excel":
            return with_numbers(_one_of(_sheets(raw, keys), sheet, keys, path), decimal, ",", keys)
        if kind == "R":
            table = _one_of(_r_tables(raw, path, encoding), sheet, keys, path)
        else:
            table = _parquet(raw) if kind == "Parquet" else _stata(raw)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


@contextmanager
def _as_format(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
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
    return table.reset_index(drop=not any(table.index.names))


def _stata(raw: bytes) -> pd.DataFrame:
    table = pd.read_stata(io.BytesIO(raw))
    for name, values in table.select_dtypes("category").items():
        # pandas makes a factor of any column that has value labels, even if no value has one.
        levels = values.cat.remove_unused_categories().cat.categories
        if not any(isinstance(level, str) for level in levels):
            table[name] = pd.to_numeric(values.astype(object))
    return table


def _sheets(raw: bytes, keys: Collection[str]) -> dict[str, pd.DataFrame]:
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
            text = text.mask(text == "").astype("str").set_axis(text.index + 1)
            sheets[name] = with_names(text.iloc[place + 1 :], top[place])
    return sheets


def _r_tables(raw: bytes, path: Path, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Every data frame, matrix and list of subjects. Those in a list are named `list$item`."""

    def dates(unit: str) -> Callable[[np.ndarray, object], pd.DatetimeIndex]:
        return lambda values, _: pd.to_datetime(values.astype(float), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
    parsed = rdata.parser.parse_data(raw)
    content = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")

    def within(value: Any, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
        if isinstance(value, pd.DataFrame):
            yield name, value
        elif is_lgtdata(value):
            yield name, lgtdata_table(value)
        elif isinstance(value, Mapping):
            for key, item in value.items():
                yield from within(item, f"{name}${key}" if name else str(key))
        elif getattr(value, "ndim", 0) == 2 and hasattr(value, "to_pandas"):
            yield name, value.to_pandas()

    return {name or path.stem: table for name, table in within(content, "")}


def _one_of(
    tables: dict[str, pd.DataFrame], wanted: str | None, keys: Collection[str], path: Path
) -> pd.DataFrame:
    """The table that is named, or the only one that has the key columns."""
    if not tables:
        raise InputError(f"{path} holds no table. Save the data in it as one.")
    if wanted is not None:
        if wanted not in tables:
            raise InputError(f"{path} has no table '{wanted}'. {suggestion(wanted, tables)}")
        return tables[wanted]
    fitting = [
        k for k, table in tables.items() if {*map(fold, keys)} <= {*map(fold, table.columns)}
    ]
    if len(names := fitting or list(tables)) > 1:
        raise InputError(
            f"{path} holds several tables: {listing(names, 10)}. Name one, as in sheet = "
            f'"{names[0]}".'
        )
    return tables[names[0]]
