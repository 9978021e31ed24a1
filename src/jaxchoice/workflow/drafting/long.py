"""Recognising a table that has a row for each alternative on each occasion.

Its mark is a column that picks one row in each group of one or two columns of ids.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data.labels import encode, places
from jaxchoice.data.spelling import means_missing
from jaxchoice.workflow.drafting.guesses import Guess, Guesses
from jaxchoice.workflow.drafting.names import as_flags, could_be_ids, likeliest_first, named_as

# How many columns are tried as ids, and as the choice. Each trial is a pass over the rows.
MOST_IDS, MOST_MARKS = 10, 30
MOST_ALTERNATIVES = 1000
Codes = Int[np.ndarray, " row"]


class Mark(NamedTuple):
    """A column that could say what was chosen, and the one row that it marks on each occasion."""

    name: str
    marked: Bool[np.ndarray, " row"]
    is_flag: bool


def _marks(table: pd.DataFrame) -> Iterator[Mark]:
    named = named_as("choice", table.columns)
    has_flags = any(as_flags(table, name) is not None for name in named)
    # Where no name tells, the choice is most often the last column.
    for name in named if has_flags else dict.fromkeys([*named, *table.columns[::-1]]):
        if table[name].nunique() > MOST_ALTERNATIVES:
            continue
        if (flags := as_flags(table, name)) is not None:
            yield Mark(name, flags, True)
            continue
        codes, labels = encode(table[name])
        is_blank = np.append(means_missing(labels) | (places(labels, ["0"]) == 0), True)[codes]
        if is_blank.mean() >= 0.5 and not is_blank[0]:
            yield Mark(name, ~is_blank, False)
        for other in named_as("alternative", table.columns) if name in named else []:
            if other != name:
                options, option_labels = encode(table[other])
                yield Mark(
                    name, np.append(places(labels, option_labels), -2)[codes] == options, False
                )


def _groups(first: Codes, second: Codes) -> Codes:
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _occasions(ids: dict[str, Codes], mark: Mark, is_named: bool) -> tuple[list[str], Codes] | None:
    """The fewest columns whose groups each have one marked row, and each row's group."""
    count, usable = int(mark.marked.sum()), [name for name in ids if name != mark.name]
    if not 1 < count <= mark.marked.size / 2:
        return None
    some_unmarked = None
    for keys in [*([name] for name in usable), *map(list, combinations(usable, 2))]:
        if np.prod([float(ids[name].max() + 1) for name in keys]) < count:
            continue
        group = _groups(ids[keys[0]], ids[keys[-1]])
        sizes, marks = np.bincount(group), np.bincount(group, mark.marked)
        if marks.max() > 1 or np.median(sizes) < 2:
            continue
        if marks.min() == 1:
            return keys, group
        # Occasions with no marked row chose an outside option, or else the grouping is too fine.
        if is_named and (some_unmarked is None or group.max() < some_unmarked[1].max()):
            some_unmarked = keys, group
    return some_unmarked


def _alternative(table: pd.DataFrame, group: Codes, taken: list[str]) -> Guess:
    largest, named = np.bincount(group).max(), named_as("alternative", table.columns)
    for name in likeliest_first("alternative", table.columns):
        count = table[name].nunique()
        fits = count <= MOST_ALTERNATIVES if name in named else count == largest
        if name in taken or not fits or not could_be_ids(table[name]):
            continue
        if _groups(group, encode(table[name])[0]).max() + 1 == group.size:
            return Guess(name, "It never repeats within an occasion.", name in named)
    return Guess(None, "No column labels the alternatives, so each occasion's rows are numbered.")


def _subject_and_occasion(ids: dict[str, Codes], keys: list[str], group: Codes) -> Guesses:
    subjects, occasions = named_as("subject", ids), named_as("occasion", ids)
    reason = f"Each value of {' and '.join(keys)} has one choice."
    if len(keys) == 2:
        # Subjects outnumber their occasions, as a rule.
        subject, occasion = sorted(
            keys, key=lambda name: (name not in subjects, name in occasions, -ids[name].max())
        )
        is_sure = subject in subjects or occasion in occasions
        return {"subject": Guess(subject, reason, is_sure), "occasion": Guess(occasion)}
    nesting = [
        name
        for name in subjects
        if ids[name].max() < group.max() and _groups(group, ids[name]).max() == group.max()
    ]
    if nesting:
        return {"subject": Guess(nesting[0]), "occasion": Guess(keys[0], reason)}
    if keys[0] in subjects:
        return {"subject": Guess(keys[0], reason)}
    subject_guess = Guess(None, "Name the column of subjects, if a subject made several choices.")
    return {"subject": subject_guess, "occasion": Guess(keys[0], reason)}


def _outside(table: pd.DataFrame, mark: Mark, group: Codes, alternative: str | None) -> Guesses:
    if np.bincount(group, mark.marked).min() == 0:
        reason = "Some occasions have no chosen row, which is read as choosing nothing."
        return {"outside": Guess("none", reason, False)}
    largest = int(np.bincount(group).max())
    labels = pd.RangeIndex(1, largest + 1) if alternative is None else encode(table[alternative])[1]
    if named := named_as("outside", labels):
        return {"outside": Guess(named[0], "This is the option to choose nothing.")}
    beyond = [largest + 1]
    is_chosen = not mark.is_flag and places(beyond, encode(table[mark.name])[1])[0] >= 0
    if is_chosen and places(beyond, labels)[0] < 0:
        reason = "This number is chosen, but has no rows, so it is read as choosing nothing."
        return {"outside": Guess(largest + 1, reason, False)}
    if alternative is not None and labels.dtype.kind == "i":
        is_last = encode(table[alternative])[0] == len(labels) - 1
        others = table.drop(columns=[alternative, mark.name])
        varying = others.loc[:, others.groupby(group).nunique(dropna=False).max() > 1]
        cells = [encode(values)[1] for _, values in varying[is_last].items()]
        if cells and all((means_missing(x) | (places(x, ["0"]) == 0)).all() for x in cells):
            reason = "All this alternative's attributes are zero or empty, as a none option's are."
            return {"outside": Guess(int(labels[-1]), reason, False)}
    return {}


def guess(table: pd.DataFrame) -> Guesses | None:
    """The keys of [data], if the table is in the long layout."""
    hinted = [*named_as("subject", table.columns), *named_as("occasion", table.columns)]
    candidates = [x for x in dict.fromkeys([*hinted, *table.columns]) if could_be_ids(table[x])]
    ids = {name: encode(table[name])[0] for name in candidates[:MOST_IDS]}
    named = named_as("choice", table.columns)
    for _, mark in zip(range(MOST_MARKS), _marks(table), strict=False):
        if (found := _occasions(ids, mark, mark.name in named and mark.is_flag)) is None:
            continue
        keys, group = found
        # An alternative's dummy also marks one row of each occasion.
        others = (codes for name, codes in ids.items() if name != mark.name and mark.is_flag)
        if any(np.array_equal(x == x[mark.marked][0], mark.marked) for x in others):
            continue
        what = "marks the chosen row" if mark.is_flag else "holds the chosen alternative"
        guesses = {"layout": Guess("long", "There is a row for each alternative on each occasion.")}
        guesses |= _subject_and_occasion(ids, keys, group)
        guesses["alternative"] = _alternative(table, group, [*keys, mark.name])
        guesses["chosen"] = Guess(mark.name, f"It {what}.", mark.name in named)
        for name in named_as("available", table.columns)[:1]:
            if (offered := as_flags(table, name)) is not None and offered.any():
                guesses["available"] = Guess(name, "It says which rows were on offer.")
        return guesses | _outside(table, mark, group, guesses["alternative"].value)
    return None
