"""Text files in and out."""

import codecs
import csv
import io
import os
import unicodedata
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from jaxchoice.errors import InputError, rows

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None = None, remedy: str = "") -> str:
    """A file's text with plain line ends. A byte-order mark decides the encoding; else UTF-8."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not an encoding. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not {encoding or 'UTF-8'} text. Save it as UTF-8{remedy}.")
    # Composed form, so that an accent matches however the system that saved it spells it.
    text = unicodedata.normalize("NFC", text.removeprefix("\ufeff"))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(
    path: Path, encoding: str | None = None, decimal: str = ".", verbatim: Collection[str] = ()
) -> pd.DataFrame:
    """A delimited file, indexed by line number. The `verbatim` columns keep their spelling."""
    text = read_text(path, encoding, ' CSV, or set encoding, as in encoding = "cp1252"')
    body = text.lstrip("\n")
    header = body.partition("\n")[0]
    separator = max(",;\t|", key=header.count)
    names = [name.strip() for name in next(csv.reader([header], delimiter=separator), [])]
    if len(names) < 2:
        raise InputError(
            f"The first line of {path} does not name columns. Start the file with a header, "
            "separated by commas, semicolons or tabs."
        )
    try:
        table = pd.read_csv(
            io.StringIO(body),
            sep=separator,
            header=None,
            dtype=object,
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
        )
    except pd.errors.ParserError as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise InputError(f"{path} is not a regular table. {reason}. Correct that line.") from None
    table.index += 1 + len(text) - len(body)
    table.columns = [name or f"unnamed {number}" for number, name in enumerate(names, 1)]
    table = table.iloc[1:].dropna(how="all")
    for number, name in enumerate(table.columns):
        if decimal != "." and name not in verbatim:
            table.isetitem(number, _with_points(table.iloc[:, number], name))
    return table


def _with_points(values: pd.Series, name: str) -> pd.Series:
    """Turn decimal commas into points. A point of the file's own may be a thousands mark."""
    grouped = values.str.fullmatch(r"\s*-?\d+(\.\d{3})+\s*", na=False).astype(bool)
    if grouped.any():
        raise InputError(
            f"Column '{name}' has '{values[grouped].iloc[0]}' in {rows(values.index[grouped])}, "
            "but decimal is a comma. Remove the thousands marks, or the decimal setting."
        )
    return values.str.replace(r"^\s*([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)\s*$", r"\1.\2", regex=True)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV whole or not at all. Text that a spreadsheet would run gets a leading quote."""

    def inert(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    safe = table.rename(columns=inert)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(inert)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        safe.to_csv(partial, index=False)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
