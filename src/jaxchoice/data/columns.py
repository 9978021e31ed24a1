"""Reading one column as ids, as yes/no flags or as a regressor."""

import re
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data.labels import encode, fold, spell
from jaxchoice.data.notes import notes_of
from jaxchoice.data.spelling import respellings
from jaxchoice.data.value_labels import codes_by_label, codes_for
from jaxchoice.errors import InputError, InputWarning, listing, rows, suggestion

YES = {"1", "1.0", "true", "t", "yes", "y"}
NO = {"0", "0.0", "false", "f", "no", "n"}
MISSING_NUMBER = {"na", "n/a", "#n/a", "nan", "null", ".", "-"}
# Digits with separators, a currency sign or a per cent sign: surely meant as a number.
# It is no raw string, since pandas may hand it to Arrow, which has no escapes for Unicode.
NUMBER_LIKE = "['(+\\-\u2212$€£¥\\s]*[.,]?\\d[\\d.,'\u2019\\s]*(?:[eE][+-]?\\d+)?[%$€£¥)\\-\\s]*"
# Rows of units or wording under a header are never more than this many.
MOST_HEADER_ROWS = 3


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


def skip_rows_advice(labels: pd.Index, bad: Bool[np.ndarray, " row"]) -> str:
    """A sentence to add to an error if the `bad` rows are just the first few under a header."""
    if labels.dtype.kind != "i" or bad.all() or not bad.any():
        return ""
    first, last = labels[bad].min(), labels[bad].max()
    # Only in text files and sheets, whose header is line 1 or later, do rows start from 2 or more.
    if first < 2 or last - first >= MOST_HEADER_ROWS or last >= labels[~bad].min():
        return ""
    return (
        " If the file has units or wording under its header, set skip_rows to the number of such "
        "rows."
    )


def ids(table: pd.DataFrame, name: str, role: str) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Codes and labels of a column in which no value may be missing."""
    codes, labels = encode(column(table, name, f"given as {role}"))
    if (codes < 0).any():
        raise InputError(
            f"Column '{name}' is empty in {rows(table.index[codes < 0])}. "
            f"Give every row its {role}, or remove those rows."
            + skip_rows_advice(table.index, codes < 0)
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


def _flag_words(labels: pd.Index, by_label: Mapping[str, float], name: str) -> list[str]:
    """The word to read for each label of a yes/no column: its code, if it is stored as 0 and 1."""
    words, codes = [spell(label).casefold() for label in labels], codes_for(labels, by_label)
    other_labels = {label.casefold() for label, code in by_label.items() if code not in (0, 1)}
    # Surveys often store yes and no as 1 and 2, in either order. There a 1 need not mean yes.
    has_zero = 0 in codes or 0 in by_label.values()
    if not by_label or other_labels & (YES | NO) or (other_labels and not has_zero):
        return words
    for word, code in zip(words, codes, strict=True):
        if (code == 0 and word in YES) or (code == 1 and word in NO):
            warnings.warn(
                f"Column '{name}' stores {code:g} under the label '{word}'. It is read by its "
                "codes, so 1 means yes and 0 means no. If the labels are right, recode it.",
                InputWarning,
                stacklevel=1,
            )
            break
    return [
        spell(code) if code in (0, 1) else word for word, code in zip(words, codes, strict=True)
    ]


def as_stored_flags(values: pd.Series) -> pd.Series:
    """A labelled yes/no column as plain words, which mean the same beside other columns' labels."""
    if not (by_label := codes_by_label(values)):
        return values
    codes, labels = encode(values)
    words = np.array([*_flag_words(labels, by_label, str(values.name)), None], object)
    return pd.Series(words[codes], values.index)


def flags(table: pd.DataFrame, name: str, role: str) -> Bool[np.ndarray, " row"]:
    """Read a column of 1/0, true/false or yes/no as booleans. Labelled 1/0 goes by its codes."""
    values = column(table, name, f"given as {role}")
    codes, labels = encode(values)
    words = pd.Index([*_flag_words(labels, codes_by_label(values), name), ""])
    bad = ~words.isin(YES | NO)[codes]
    if bad.any():
        unreadable = listing(
            f"'{word}'" if word else "nothing" for word in words[codes[bad]].unique()
        )
        raise InputError(
            f"Column '{name}' holds {unreadable} in {rows(table.index[bad])}. "
            "Write 1 or 0, true or false, or yes or no." + skip_rows_advice(table.index, bad)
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
        wordy = np.append(~numeric & ~missing, False)[factor.codes]
        raise InputError(
            f"Column '{name}' should hold numbers, but has text such as '{first}' in "
            f"{rows(values.index[bad])}. {remedy}; or write C({name}) in the formula if the values "
            "are categories." + skip_rows_advice(values.index, wordy)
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
