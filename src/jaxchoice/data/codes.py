"""Columns that hold codes for the alternatives, such as 1, 2 and 3 for train, bus and car."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.labels import spell
from jaxchoice.data.value_labels import as_codes
from jaxchoice.errors import InputError, listing, rows

# The alternatives' labels, or a table from the codes that the data hold to those labels.
Alternatives = Iterable[object] | Mapping[object, object]


def codes_of(alternatives: Alternatives | None) -> dict[str, str]:
    """The label of each code, if the alternatives are given as such a table."""
    if not isinstance(alternatives, Mapping):
        return {}
    codes = {spell(code): spell(label) for code, label in alternatives.items()}
    labels = pd.Index(list(codes.values()))
    if labels.has_duplicates:
        raise InputError(
            f"`alternatives` gives the label '{labels[labels.duplicated()][0]}' to several codes. "
            "Give each code a label of its own."
        )
    return codes


def labels_of(alternatives: Alternatives) -> list[str]:
    """The alternatives' labels, in order and without repeats."""
    listed = alternatives.values() if isinstance(alternatives, Mapping) else alternatives
    return list(dict.fromkeys(map(spell, listed)))


def label_for(given: object, codes: Mapping[str, str]) -> object:
    """The label of an alternative that a setting names, by its label or by its code."""
    if given is None or spell(given) in codes.values():
        return given
    return codes.get(spell(given), given)


def decoded(
    table: pd.DataFrame, name: str, codes: Mapping[str, str], outside: object = None
) -> pd.DataFrame:
    """The table with a column's codes replaced by their labels. A label may stand for itself."""
    if not codes:
        return table
    table = table.assign(**{name: as_codes(table[name])})
    position, seen = columns.ids(table, name, "alternative")
    labels = list(dict.fromkeys([*codes.values(), *([] if outside is None else [spell(outside)])]))
    meant = pd.Index(labels).get_indexer([codes.get(text, text) for text in map(spell, seen)])
    if (meant < 0).any():
        stray = int(np.argmax(meant < 0))
        raise InputError(
            f"Column '{name}' has '{seen[stray]}' in {rows(table.index[position == stray])}, and "
            f"`alternatives` has only the codes {listing(codes, 12)}. Add that code, or remove "
            f'those rows, as a config\'s filter = "{name} != {seen.tolist()[stray]!r}" does.'
        )
    return table.assign(**{name: pd.Categorical.from_codes(meant[position], labels)})
