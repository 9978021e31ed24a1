"""The wide layout: a row for each occasion, and a column for each attribute and alternative."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.dates import Dates, time_ids
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import encode, fold, label_index, natural_order, places, spell
from jaxchoice.data.layouts.parts import (
    Parts,
    in_order,
    outside_last,
    refuse_oversize,
    unseen_outside,
)
from jaxchoice.data.notes import notes_of, with_cautions, with_notes
from jaxchoice.data.spelling import with_keys
from jaxchoice.errors import InputError, listing, nearest, rows, suggestion

# Formulas reach the alternative's label under this name.
ALTERNATIVE = "alternative"


def _split_names(names: list[str], chosen: list[str]) -> dict[str, dict[str, str]]:
    """Map each varying attribute to its column for each alternative.

    Labels that were chosen show which prefixes are attributes, and those prefixes then reveal
    the alternatives that nobody chose.
    """
    cuts = {
        name: [(name[: m.end()], name[m.end() :]) for m in re.finditer(r"(?<=.)[._](?=.)", name)]
        for name in names
    }
    # Labels in the header match the chosen labels in any letter case, unless case is all that tells
    # two of those apart.
    spelt = {fold(label): label for label in chosen}
    same = fold if len(spelt) == len(set(chosen)) else str
    spelt = {same(label): label for label in chosen}
    prefixes: dict[str, str] = {}
    for options in cuts.values():
        for prefix in [prefix for prefix, label in options if same(label) in spelt][:1]:
            prefixes.setdefault(fold(prefix), prefix[:-1].strip())
    varying: dict[str, dict[str, str]] = {}
    for name, options in cuts.items():
        for prefix, label in reversed(options):
            if fold(prefix) in prefixes:
                by_label = varying.setdefault(prefixes[fold(prefix)], {})
                label = spelt.setdefault(same(label), label.strip())
                if by_label.setdefault(label, name) != name:
                    raise InputError(
                        f"Columns '{by_label[label]}' and '{name}' are the same attribute of one "
                        "alternative. Rename or remove one."
                    )
                break
    return varying


def _unchosen_cautions(
    unchosen: list[str], varying: dict[str, dict[str, str]], listed: bool
) -> Iterator[str]:
    """Cautions about alternatives that nobody chose, and that may not be alternatives at all."""
    columns_of = {label: [x[label] for x in varying.values() if label in x] for label in unchosen}
    if unchosen and not listed:
        names = listing(f"'{name}'" for label in unchosen for name in columns_of[label])
        labels = listing(f"'{label}'" for label in unchosen)
        yield (
            f"Nobody chose {labels}, which became an alternative only because the data have "
            f"{names}. List the real alternatives as `alternatives`, which leaves out any other "
            "columns and ends this warning."
        )
    elif varying and (bare := [f"'{label}'" for label in unchosen if not columns_of[label]]):
        yield (
            f"`alternatives` lists {listing(bare)}, which has no columns and is never chosen. "
            "Correct its spelling, or take it off the list."
        )


def _stray_availability(by_label: dict[str, str], labels: list[str]) -> Iterator[str]:
    """Caution about a misspelt availability column, whose alternative stays always on offer."""
    without = [label for label in labels if label not in by_label]
    for label, name in by_label.items():
        if label not in labels and (meant := nearest(label, without)):
            yield (
                f"Column '{name}' belongs to no alternative and was left out, while '{meant}' has "
                "no such column and is always available. If that column is its own, rename it."
            )


def parse_wide(
    table: Table,
    choice: str | None,
    subject: str | None,
    occasion: str | None,
    available: str | None,
    outside: object,
    alternatives: list[object] | None,
    dates: Dates | None,
    dual_response: bool,
) -> Parts:
    """Read a table with a row for each occasion."""
    keys = {"choice": choice, "subject": subject, "occasion": occasion}
    table = checked_table(table, keys)
    if choice is None and alternatives is None:
        raise InputError("Without a choice column, wide data need `alternatives`. List them.")
    picked, seen = (None, pd.Index([])) if choice is None else columns.ids(table, choice, "choice")
    known = [spell(label) for label in (seen if alternatives is None else alternatives)]
    names = [name for name in table.columns if name not in keys.values()]
    varying = _split_names(names, known)
    if available is not None:
        varying = {available if fold(k) == fold(available) else k: v for k, v in varying.items()}
    if alternatives is None:
        with_columns = {label for by_label in varying.values() for label in by_label}
        known = sorted(with_columns or known, key=natural_order)
        if picked is not None and not with_columns:
            columns.refuse_respellings(table[choice], picked, seen, np.arange(picked.size))
    ids = {} if picked is None else {"choice": (picked, seen)}
    labels = outside_last(label_index(dict.fromkeys(known)), outside)
    if picked is not None:
        picked = places(seen, labels)[picked]
        if (picked < 0).any():
            stray = table[choice][picked < 0].iloc[0]
            raise InputError(
                f"Column '{choice}' names '{stray}', which is not an alternative with columns, in "
                f"{rows(table.index[table[choice] == stray])}. {suggestion(stray, labels)} "
                "If it is an outside option, name it as `outside`."
            )

    refuse_oversize(len(table), len(labels), len(varying))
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
        time, times = time_ids(table, occasion, "occasion", dates)
    repeated = pd.Series(person * len(times) + time).duplicated(keep=False).to_numpy()
    if repeated.any():
        raise InputError(
            f"Column '{occasion}' repeats an occasion of one subject, in "
            f"{rows(table.index[repeated])}. Keep one row for each occasion."
        )
    with_columns = {label for by_label in varying.values() for label in by_label}
    ids |= {"subject": (person, subjects), "occasion": (time, times)}
    table = with_keys(table, keys, ids, meant=[outside, *with_columns, *(alternatives or [])])
    cautions = list(_stray_availability(varying.get(available or "", {}), texts))
    if picked is not None:
        unchosen = [texts[k] for k in np.setdiff1d(np.arange(len(texts)), picked)]
        if outside is not None and texts[-1] in unchosen:
            unchosen.pop()
            if texts[-1] not in with_columns and not dual_response:
                cautions.append(unseen_outside(labels, "columns"))
        cautions += _unchosen_cautions(unchosen, varying, alternatives is not None)
    notes = notes_of(with_cautions(table, cautions))
    # The choice column is not kept, and the alternatives' own labels take its place.
    roles = {role: name for role, name in notes.keys.items() if role != "choice"}
    if ALTERNATIVE not in [*shared, *varying]:
        roles["alternative"] = ALTERNATIVE
    long = with_notes(long, **notes._replace(keys=roles)._asdict())
    order = np.lexsort((time, person))
    event = np.tile(np.argsort(order), len(texts))
    return in_order(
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
