"""Reading Stata and SPSS files, which store codes and give them value labels."""

import io
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxchoice.data.labels import spell
from jaxchoice.data.value_labels import with_stored_codes


def read_stata(raw: bytes) -> pd.DataFrame:
    """A Stata file's table."""
    # pandas can apply the labels itself, but it then forgets the codes, and it refuses the whole
    # file if two codes in one column share a label.
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        table, label_sets = reader.read(), reader.value_labels()
        set_names = reader._lbllist  # no public method says which set each column uses
    labels = {
        name: label_sets[set_name]
        for name, set_name in zip(table.columns, set_names, strict=True)
        if set_name in label_sets and table[name].dtype.kind in "if"
    }
    widened = {name: "int64" if table[name].dtype.kind == "i" else "float64" for name in labels}
    return _with_labels(table.astype(widened), labels)


def read_spss(raw: bytes, encoding: str | None) -> pd.DataFrame:
    """An SPSS file's table. The values that the file declares to be missing are missing."""
    import pyreadstat  # only those who have such a file should wait for it to load

    table, metadata = pyreadstat.read_sav(
        io.BytesIO(raw), dates_as_pandas_datetime=True, user_missing=False, encoding=encoding
    )
    return _with_labels(table, metadata.variable_value_labels)


def _with_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Make a factor of each column in which some value has a label, in the order of its codes."""
    stored = {}
    for name, given in labels.items():
        label_of = _distinct(given)
        factor = pd.Categorical(table[name], ordered=True)
        if not any(code in label_of for code in factor.categories):
            continue
        # A label may also be the very spelling of a value that has none.
        unlabelled = {spell(code) for code in factor.categories if code not in label_of}
        label_of = {
            code: f"{label} ({spell(code)})" if spell(label) in unlabelled else label
            for code, label in label_of.items()
        }
        if pd.api.types.is_numeric_dtype(table[name]):
            stored[name] = {spell(label): float(code) for code, label in label_of.items()}
        levels = [label_of.get(code, code) for code in factor.categories]
        table[name] = factor.rename_categories(levels)
    return with_stored_codes(table, stored)


def _distinct(labels: Mapping[Any, str]) -> dict[Any, str]:
    """The labels that are not blank. One that several codes share is followed by its code."""
    counts = Counter(map(spell, labels.values()))
    return {
        code: label if counts[spell(label)] == 1 else f"{label} ({spell(code)})"
        for code, label in labels.items()
        if spell(label)
    }
