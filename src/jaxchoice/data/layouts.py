"""Long and wide tables to one validated form."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data import columns
from jaxchoice.data.labels import encode, label_index, natural_order, places, spell
from jaxchoice.errors import InputError, listing, nearest, rows, suggestion

# In the wide layout, formulas reach the alternative's label under this name.
ALTERNATIVE = "alternative"


class Parts(NamedTuple):
    """The fields of `ChoiceData`."""

    attributes: pd.DataFrame
    occasion: Int[np.ndarray, " row"]
    alternative: Int[np.ndarray, " row"]
    subject: Int[np.ndarray, " occasion"]
    choice: Int[np.ndarray, " occasion"] | None
    subjects: pd.Index
    occasions: pd.Index
    alternatives: pd.Index
    has_outside: bool
    has_subjects: bool


def _checked(table: pd.DataFrame, keys: dict[str, str | None]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(table).__name__}.")
    if table.empty:
        raise InputError("The data have no rows. Check the file or the filter that made them.")
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Two columns are named '{repeated}'. Rename or remove one.")
    for role, name in keys.items():
        if name is not None:
            columns.column(table, name, f"given as {role}")
    return table if table.index.is_unique else table.reset_index(drop=True)


def _outside_last(labels: pd.Index, outside: object) -> pd.Index:
    if outside is None:
        return labels
    inside = [text for text in map(spell, labels) if text != spell(outside)]
    return label_index([*inside, spell(outside)])


def _sorted(parts: Parts) -> Parts:
    """Put rows in one order, so that results do not depend on the table's."""
    if len(parts.alternatives) < 2:
        raise InputError(
            f"The data have only one alternative, '{parts.alternatives[0]}'. Check the column "
            "that names the alternatives, or name an outside option."
        )
    order = np.lexsort((parts.alternative, parts.occasion))
    return parts._replace(
        attributes=parts.attributes.iloc[order],
        occasion=parts.occasion[order],
        alternative=parts.alternative[order],
    )


def _refuse_respellings(
    values: pd.Series, option: np.ndarray, labels: pd.Index, event: np.ndarray
) -> None:
    """Labels that differ only in case or width, and never meet, are one alternative mistyped."""
    folded = pd.Series([unicodedata.normalize("NFKC", spell(x)).casefold() for x in labels])
    for _, group in folded[folded.duplicated(keep=False)].groupby(folded):
        among = np.isin(option, group.index)
        if np.unique(event[among]).size == among.sum():
            rare, *_, usual = sorted(group.index, key=lambda j: (option == j).sum())
            raise InputError(
                f"Column '{values.name}' has '{labels[rare]}' in "
                f"{rows(values.index[option == rare])}, and '{labels[usual]}' elsewhere. Spell "
                "them alike, or give them clearly different names."
            )


def parse_long(
    table: pd.DataFrame,
    subject: str | None,
    occasion: str | None,
    alternative: str,
    chosen: str | None,
    available: str | None,
    outside: object,
) -> Parts:
    """Read a table with a row for each alternative on each occasion."""
    keys = {"subject": subject, "occasion": occasion, "alternative": alternative}
    table = _checked(table, keys | {"chosen": chosen, "available": available})
    if subject is None and occasion is None:
        raise InputError("Long data need a subject column, an occasion column or both. Name one.")
    once = np.zeros(len(table), int), pd.Index([1])
    time, times = once if occasion is None else columns.ids(table, occasion, "occasion")
    person, subjects = (time, times) if subject is None else columns.ids(table, subject, "subject")
    option, seen = columns.ids(table, alternative, "alternative")
    alternatives = _outside_last(seen, outside)
    option = places(seen, alternatives)[option]
    pairs, event = np.unique(person * len(times) + time, return_inverse=True)

    def first_occasion(bad: np.ndarray) -> str:
        """Name the first of the flagged occasions and its rows."""
        at = event == np.argmax(bad)
        where = [f"{key} {table[key][at].iloc[0]}" for key in (subject, occasion) if key]
        others = f", and likewise on {bad.sum() - 1} more occasions" if bad.sum() > 1 else ""
        return f"{', '.join(where)} ({rows(table.index[at])}){others}"

    repeated = pd.Series(event * len(alternatives) + option).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise InputError(
            f"Column '{alternative}' repeats an alternative within an occasion, in "
            f"{rows(table.index[repeated])}. Keep one row for each, or check that the subject "
            "and occasion columns tell occasions apart."
        )
    _refuse_respellings(table[alternative], option, alternatives, event)
    offered = np.ones(len(table), bool)
    if available is not None:
        offered = columns.flags(table, available, "available")
    unlisted_outside = len(alternatives) > len(seen)
    choice = None
    if chosen is not None:
        picked = columns.flags(table, chosen, "chosen")
        if (picked & ~offered).any():
            raise InputError(
                f"Column '{chosen}' marks an alternative that column '{available}' says is "
                f"unavailable, in {rows(table.index[picked & ~offered])}. Correct one of the two."
            )
        counts = np.bincount(event[picked], minlength=pairs.size)
        if (counts > 1).any():
            raise InputError(
                f"Column '{chosen}' marks several rows for {first_occasion(counts > 1)}. "
                "Mark exactly one on each occasion."
            )
        if (counts == 0).any() and not unlisted_outside:
            raise InputError(
                f"Column '{chosen}' marks no row for {first_occasion(counts == 0)}. Mark exactly "
                "one on each occasion, or name an outside option that has no rows of its own."
            )
        if unlisted_outside and counts.all() and (meant := nearest(outside, seen)):
            raise InputError(
                f"Column '{alternative}' lacks the outside option '{outside}', and every occasion "
                f"has another choice. Did you mean '{meant}'?"
            )
        choice = np.full(pairs.size, len(alternatives) - 1)
        choice[event[picked]] = option[picked]
    closed = np.bincount(event[offered], minlength=pairs.size) == 0
    if closed.any():
        raise InputError(
            f"Column '{available}' leaves nothing available for {first_occasion(closed)}. "
            "Remove those occasions."
        )

    attributes = table.drop(columns=[key for key in (chosen, available) if key])[offered]
    event, option = event[offered], option[offered]
    if unlisted_outside:
        # Blank rows, numbered like each occasion's first so that messages still point there.
        firsts = attributes.index[np.unique(event, return_index=True)[1]]
        attributes = pd.concat([attributes, pd.DataFrame(index=firsts)])
        event = np.append(event, np.arange(pairs.size))
        option = np.append(option, np.full(pairs.size, len(alternatives) - 1))
    person, time = np.divmod(pairs, len(times))
    flags = outside is not None, subject is not None
    return _sorted(
        Parts(
            attributes, event, option, person, choice, subjects, times[time], alternatives, *flags
        )
    )


def _split_names(names: list[str], chosen: set[str]) -> dict[str, dict[str, str]]:
    """Map each varying attribute to its column for each alternative.

    Labels that were chosen show which prefixes are attributes, and those prefixes then reveal
    the alternatives that nobody chose.
    """
    cuts = {
        name: [(name[: m.end()], name[m.end() :]) for m in re.finditer(r"(?<=.)[._](?=.)", name)]
        for name in names
    }
    prefixes = {
        next((prefix for prefix, label in options if label in chosen), None)
        for options in cuts.values()
    }
    varying: dict[str, dict[str, str]] = {}
    for name, options in cuts.items():
        for prefix, label in reversed(options):
            if prefix in prefixes:
                varying.setdefault(prefix[:-1], {})[label] = name
                break
    return varying


def parse_wide(
    table: pd.DataFrame,
    choice: str | None,
    subject: str | None,
    occasion: str | None,
    available: str | None,
    outside: object,
    alternatives: list[object] | None,
) -> Parts:
    """Read a table with a row for each occasion."""
    keys = {"choice": choice, "subject": subject, "occasion": occasion}
    table = _checked(table, keys)
    if choice is None and alternatives is None:
        raise InputError("Without a choice column, wide data need `alternatives`. List them.")
    picked, seen = (None, pd.Index([])) if choice is None else columns.ids(table, choice, "choice")
    known = [spell(label) for label in (seen if alternatives is None else alternatives)]
    names = [name for name in table.columns if name not in keys.values()]
    varying = _split_names(names, set(known))
    if alternatives is None:
        with_columns = {label for by_label in varying.values() for label in by_label}
        known = sorted(with_columns or known, key=natural_order)
    labels = _outside_last(label_index(dict.fromkeys(known)), outside)
    if picked is not None:
        picked = places(seen, labels)[picked]
        if (picked < 0).any():
            stray = table[choice][picked < 0].iloc[0]
            raise InputError(
                f"Column '{choice}' names '{stray}', which is not an alternative with columns, in "
                f"{rows(table.index[table[choice] == stray])}. {suggestion(stray, labels)} "
                "If it is an outside option, name it as `outside`."
            )

    count, texts = len(table), [spell(label) for label in labels]
    used = {name for by_label in varying.values() for name in by_label.values()}
    shared = [name for name in table.columns if name not in used and name != choice]
    if clash := sorted(set(shared) & set(varying)):
        raise InputError(
            f"Column '{clash[0]}' has the same name as the attribute in "
            f"{listing(varying[clash[0]].values())}. Rename or remove it."
        )
    long = table[shared].iloc[np.tile(np.arange(count), len(texts))]
    blank = pd.Series(np.nan, table.index)
    for stub, by_label in varying.items():
        # With no column of its own, an alternative is available.
        fill = pd.Series(1, table.index) if stub == available else blank
        pieces = [table[by_label[text]] if text in by_label else fill for text in texts]
        long[stub] = pd.concat(pieces).array
    option = np.repeat(np.arange(len(texts)), count)
    if ALTERNATIVE not in long:
        long[ALTERNATIVE] = pd.Categorical.from_codes(option, texts)
    offered = np.ones(len(long), bool)
    if available is not None:
        offered = columns.flags(long, available, "available")
    by_option = offered.reshape(-1, count)
    bad = ~by_option.any(0) if picked is None else ~by_option[picked, np.arange(count)]
    if bad.any():
        fault = "nothing available" if picked is None else "the choice unavailable"
        raise InputError(
            f"The '{available}' columns leave {fault} in {rows(table.index[bad])}. Correct them."
        )

    person, subjects = encode(pd.Series(np.arange(1, count + 1)))
    if subject is not None:
        person, subjects = columns.ids(table, subject, "subject")
    time, times = encode(pd.Series(person).groupby(person).cumcount() + 1)
    if occasion is not None:
        time, times = columns.ids(table, occasion, "occasion")
    repeated = pd.Series(person * len(times) + time).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise InputError(
            f"Column '{occasion}' repeats an occasion of one subject, in "
            f"{rows(table.index[repeated])}. Keep one row for each occasion."
        )
    order = np.lexsort((time, person))
    event = np.tile(np.argsort(order), len(texts))
    return _sorted(
        Parts(
            long.drop(columns=[available] if available else [])[offered],
            event[offered],
            option[offered],
            person[order],
            None if picked is None else picked[order],
            subjects,
            times[time[order]],
            labels,
            outside is not None,
            subject is not None,
        )
    )
