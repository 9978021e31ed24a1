"""Recognising a table that has a row for each occasion, and columns for each alternative."""

import re
from collections import Counter
from itertools import permutations

import pandas as pd

from jaxchoice.data.labels import encode, fold, spell
from jaxchoice.data.layouts import wide_names
from jaxchoice.data.layouts.wide_names import SEPARATOR, Attributes
from jaxchoice.workflow.drafting.guesses import Guess, Guesses, in_formula
from jaxchoice.workflow.drafting.names import as_flags, could_be_ids, likeliest_first, named_as

MOST_ALTERNATIVES, MOST_PERMUTED = 500, 6
# A code that has no columns is a missing answer if it is this rare, and otherwise a none option.
RARE = 0.02


def _attributes(table: pd.DataFrame, choice: str, labels: list[str]) -> Attributes:
    names = [name for name in table.columns if name != choice]
    found = wide_names.find(names, labels, {}, table.columns).attributes
    return {k: {label: x[label] for label in x if label in labels} for k, x in found.items()}


def _coverage(attributes: Attributes, labels: list[str]) -> int:
    """How many columns the attributes explain, if one of them has nearly all the alternatives."""
    sizes = [len(by_label) for by_label in attributes.values() if len(by_label) > 1]
    return sum(sizes) if max(sizes, default=0) >= len(labels) - 1 else 0


def _availability(table: pd.DataFrame, attributes: Attributes) -> str | None:
    for name in named_as("available", attributes):
        if all(as_flags(table, column) is not None for column in attributes[name].values()):
            return name
    return None


def _label_sets(names: list[str]) -> list[list[str]]:
    """The lists of words that take turns beside one word, as car and bus do beside time."""
    beside: dict[tuple[str, bool], list[str]] = {}
    for name in names:
        if match := re.fullmatch(f"(.+?){SEPARATOR}(.+)", name):
            beside.setdefault((fold(match[2]), True), []).append(fold(match[1]))
        if match := re.fullmatch(f"(.+){SEPARATOR}(.+)", name):
            beside.setdefault((fold(match[1]), False), []).append(fold(match[2]))
    lists = [tuple(x) for x in beside.values() if len(set(x)) == len(x) > 1]
    # The attributes take turns too, as time and cost do beside car.
    words = [
        x
        for x in lists
        if not (any(map(str.isdigit, x)) or named_as("available", x) or named_as("attribute", x))
    ]
    return [list(labels) for labels, _ in Counter(words).most_common()]


def _code_table(table: pd.DataFrame, choice: str, codes: list[str]) -> tuple[Guess, int] | None:
    """Match a choice column's codes to labels in the columns' names. Also gives their coverage."""
    # Of several orders of one set of labels, the commonest comes first and wins.
    fitting = [labels for labels in _label_sets(list(table.columns)) if len(labels) == len(codes)]
    if not fitting:
        return None

    def merit(labels: list[str]) -> tuple[bool, int]:
        attributes = _attributes(table, choice, labels)
        return _availability(table, attributes) is not None, _coverage(attributes, labels)

    labels = max(fitting, key=merit)
    attributes, orders = _attributes(table, choice, labels), [tuple(labels)]
    if (available := _availability(table, attributes)) and len(labels) <= MOST_PERMUTED:
        position, values = encode(table[choice])
        chose = {spell(value): position == k for k, value in enumerate(values)}
        impossible = {
            (code, label)
            for label, name in attributes[available].items()
            if (offered := as_flags(table, name)) is not None
            for code in codes
            if (chose[code] & ~offered).any()
        }
        orders = [
            x for x in permutations(labels) if impossible.isdisjoint(zip(codes, x, strict=True))
        ]
    is_sure = len(orders) == 1 and available is not None and len(labels) <= MOST_PERMUTED
    reason = (
        "In any other order, some choices would be unavailable."
        if is_sure
        else "The file does not say which code is which alternative, so this follows the order of "
        "the columns. Check it against your codebook, since a wrong order gives wrong estimates."
    )
    order = orders[0] if orders else labels
    return Guess(dict(zip(codes, order, strict=True)), reason, is_sure), merit(labels)[1]


def _without_columns(table: pd.DataFrame, choice: str, label: str) -> Guesses:
    """What to do with a choice that is no alternative with columns."""
    position, values = encode(table[choice])
    share = (position == list(map(spell, values)).index(label)).mean()
    written: object = int(label) if values.dtype.kind == "i" else label
    if named_as("outside", [label]):
        return {"outside": Guess(written, "This is the option to choose nothing.")}
    if share > RARE:
        reason = f"{share:.0%} of the choices are this, which has no columns, as a none option has."
        return {"outside": Guess(written, reason, False)}
    reason = "This rare choice has no columns, so it is read as a missing answer."
    return {"filter": Guess(f"{in_formula(choice)} != {written!r}", reason, False)}


def _as_choice(table: pd.DataFrame, choice: str, may_be_coded: bool) -> tuple[int, Guesses]:
    """How many columns are explained if this column is the choice, and the keys that follow."""
    values = encode(table[choice])[1]
    chosen = labels = list(map(spell, values))
    attributes, guesses = _attributes(table, choice, labels), {}
    coverage = _coverage(attributes, labels)
    bare = [x for x in labels if not any(x in by_label for by_label in attributes.values())]
    if may_be_coded and values.dtype.kind == "i":
        for codes in (chosen, chosen[1:] if chosen[0] == "0" else chosen[:-1]):
            if (found := _code_table(table, choice, codes)) and found[1] > coverage:
                guesses["alternatives"], coverage = found
                labels, bare = list(found[0].value.values()), [x for x in chosen if x not in codes]
                attributes = _attributes(table, choice, labels)
    if available := _availability(table, attributes):
        guesses["available"] = Guess(available, "These columns say what was on offer.")
    if bare:
        guesses |= _without_columns(table, choice, bare[0])
    if table[choice].hasnans:
        conditions = [
            f"not missing({in_formula(choice)})",
            guesses.get("filter", Guess(None)).value,
        ]
        reason = "Some rows have no choice, or one that has no columns."
        guesses["filter"] = Guess(" and ".join(filter(None, conditions)), reason, False)
    return coverage, guesses


def subject_of(table: pd.DataFrame) -> Guess:
    """The column of subjects, in a table with a row for each occasion."""
    named = [x for x in named_as("subject", table.columns) if could_be_ids(table[x])]
    if repeated := [name for name in named if 1 < table[name].nunique() < len(table)]:
        return Guess(repeated[0], "Each subject has several rows.", len(repeated) == 1)
    return Guess(None, "Name the column of subjects, if a subject made several choices.")


def guess(table: pd.DataFrame) -> Guesses | None:
    """The keys of [data], if the table is in the wide layout."""
    named, options = named_as("choice", table.columns), {}
    for name in likeliest_first("choice", table.columns):
        if 1 < table[name].nunique() <= MOST_ALTERNATIVES and could_be_ids(table[name].dropna()):
            options[name] = _as_choice(table, name, may_be_coded=name in named)
            if name in named and options[name][0]:
                options = {name: options[name]}
                break
    # One of the attributes' own columns may also happen to hold the labels 1, 2 and 3.
    choice = max(options, key=lambda name: options[name][0], default=None)
    if choice is None or not options[choice][0]:
        return None
    return {
        "layout": Guess("wide", "There is a row for each occasion."),
        "subject": subject_of(table),
        "choice": Guess(choice, "It holds the chosen alternative.", choice in named),
        **options[choice][1],
    }
