"""Reading one column as ids, as yes/no flags or as a regressor."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data.labels import encode, fold, spell
from jaxchoice.data.notes import notes_of
from jaxchoice.data.spelling import respellings
from jaxchoice.errors import InputError, listing, rows, suggestion

YES = {"1", "1.0", "true", "t", "yes", "y"}
NO = {"0", "0.0", "false", "f", "no", "n"}
MISSING_NUMBER = {"na", "n/a", "#n/a", "nan", "null", ".", "-"}
# Digits with separators, a currency sign or a per cent sign: surely meant as a number.
# It is no raw string, since pandas may hand it to Arrow, which has no escapes for Unicode.
NUMBER_LIKE = "['(+\\-\u2212$€£¥\\s]*[.,]?\\d[\\d.,'\u2019\\s]*(?:[eE][+-]?\\d+)?[%$€£¥)\\-\\s]*"


def spelt_as(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Rename any column that differs from one of `names` only in case or spacing to that name."""
    for name in (names := list(names)):
        if name not in table.columns:
            alike = [header for header in table.columns if fold(header) == fold(name)]
            if len(alike) > 1 or (alike and alike[0] in names):
                raise InputError(
                    f"'{name}' and {listing(repr(header) for header in alike)} differ only in "
                    "letter case or spacing. Spell each column's name just as the data do."
                )
            table = table.rename(columns=dict.fromkeys(alike, name)) if alike else table
    return table


def selected(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Only the named columns, under those names."""
    return spelt_as(table, names := list(names))[names]


def column(table: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The named column. If it is absent, the error quotes `role` to say why it was wanted."""
    if name not in (table := spelt_as(table, [name])).columns:
        for withheld, error in notes_of(table).withheld.items():
            if fold(withheld) == fold(name):
                raise InputError(error)
        advice = suggestion(name, table.columns)
        raise InputError(f"The data have no column '{name}' ({role}). {advice}")
    return table[name]


def ids(table: pd.DataFrame, name: str, role: str) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Codes and labels of a column in which no value may be missing."""
    codes, labels = encode(column(table, name, f"given as {role}"))
    if (codes < 0).any():
        raise InputError(
            f"Column '{name}' is empty in {rows(table.index[codes < 0])}. "
            f"Give every row its {role}, or remove those rows."
        )
    return codes, labels


def refuse_respellings(
    values: pd.Series, option: np.ndarray, labels: pd.Index, event: np.ndarray
) -> None:
    """Refuse labels that are spelt almost alike and never occur in the same choice set.

    Labels that differ only in case, width or a last full stop are then surely one label, mistyped.
    `option` is each row's position in `labels`, and `event` numbers each row's choice set.
    """
    if notes_of(values).first_format:
        return
    for respelling in respellings(values, option, labels):
        if np.unique(event[respelling.among]).size == respelling.among.sum():
            raise InputError(respelling.refusal)


def flags(table: pd.DataFrame, name: str, role: str) -> Bool[np.ndarray, " row"]:
    """Read a column of 1/0, true/false or yes/no as booleans."""
    values = column(table, name, f"given as {role}")
    codes, labels = encode(values)
    words = pd.Index([spell(label).casefold() for label in labels] + [""])
    bad = ~words.isin(YES | NO)[codes]
    if bad.any():
        unreadable = listing(
            f"'{word}'" if word else "nothing" for word in words[codes[bad]].unique()
        )
        raise InputError(
            f"Column '{name}' holds {unreadable} in {rows(table.index[bad])}. "
            "Write 1 or 0, true or false, or yes or no."
        )
    return words.isin(YES)[codes]


def categories(values: pd.Series) -> pd.Categorical:
    """A column as a factor with text levels."""
    codes, labels = encode(values)
    return pd.Categorical.from_codes(codes, pd.Index(map(spell, labels), dtype=object))


def regressor(values: pd.Series, name: str) -> Float[np.ndarray, " row"] | pd.Categorical:
    """A column as numbers, or as a factor if it holds words. Missing values stay missing."""
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    factor = categories(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return factor
    words = factor.categories.str.casefold()
    numbers = np.array(pd.to_numeric(words, errors="coerce"), float)
    missing = words.isin(MISSING_NUMBER)
    if (words.isin({"true", "false"}) | missing).all():
        return np.append(np.where(missing, np.nan, words == "true"), np.nan)[factor.codes]
    # One slip in a column of prices must not turn it into a factor with a level for each price.
    numeric = ~np.isnan(numbers) | np.asarray(words.str.fullmatch(NUMBER_LIKE), bool)
    if 2 * numeric.sum() < (~missing).sum():
        return factor
    bad = np.append(np.isnan(numbers) & ~missing, False)[factor.codes]
    if bad.any():
        first, remedy = factor[bad][0], "Write plain numbers"
        if re.fullmatch(r"[+-]?\d+,\d+", first):
            remedy = 'Set decimal = "," if its comma marks decimals, or "." if it marks thousands'
        raise InputError(
            f"Column '{name}' should hold numbers, but has text such as '{first}' in "
            f"{rows(values.index[bad])}. {remedy}; or write C({name}) in the formula if the values "
            "are categories."
        )
    return np.append(numbers, np.nan)[factor.codes]


def _typed(values: pd.Series) -> pd.Series:
    """Convert a column of text to numbers if it holds only numbers, and no codes like 007."""
    if pd.api.types.infer_dtype(values) != "string" or values.str.match(r"\s*0\d").any():
        return values
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers if numbers.isna().equals(values.isna()) else values


def beside(keys: pd.DataFrame, attributes: pd.DataFrame) -> pd.DataFrame:
    """Join the key columns and the attributes, side by side, into one long table."""
    attributes = attributes.drop(columns=keys.columns, errors="ignore").reset_index(drop=True)
    return pd.concat([keys, *(_typed(values) for _, values in attributes.items())], axis=1)
