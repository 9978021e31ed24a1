"""Adding the subjects' traits, such as age and income, from a table of their own."""

import numpy as np
import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import encode, fold, places
from jaxchoice.data.notes import NO_TRAITS, notes_of, with_cautions, with_entries, without_columns
from jaxchoice.errors import InputError, listing, rows


def with_traits(table: pd.DataFrame, traits: Table, subject: str, is_new: bool) -> pd.DataFrame:
    """The table, with each subject's row of the traits beside each of its own rows.

    A column that both tables have is ambiguous, unless they agree. But if the table `is_new` data
    to predict, its own column is meant.
    """
    try:
        traits = checked_table(traits, {"subject": subject})
        listed, labels = columns.ids(traits, subject, "subject")
    except InputError as error:
        raise InputError(f"In the traits: {error}") from None
    if (repeated := pd.Series(listed).duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"Column '{subject}' of the traits repeats a subject, in "
            f"{rows(traits.index[repeated])}. Keep one row for each."
        )
    person, subjects = encode(table[subject])  # a filter may yet drop the rows that have no id
    row = np.append(np.argsort(listed), -1)[places(subjects, labels)]
    spread = traits.reset_index(drop=True).reindex(np.append(row, -1)[person]).set_axis(table.index)

    own = {fold(name): name for name in table.columns}
    added = [name for name in traits.columns if fold(name) not in own]
    faults = {k: text for k, text in notes_of(traits).withheld.items() if fold(k) not in own}
    for name in traits.columns.difference([*added, subject]) if not is_new else []:
        first, second = (columns.categories(x) for x in (table[own[fold(name)]], spread[name]))
        if (first.astype(object) != second.astype(object))[~second.isna()].any():
            faults[own[fold(name)]] = (
                f"The data and the traits both have a column '{name}', with different values. "
                "Rename or remove one."
            )
    joined = pd.concat([table, spread[added]], axis=1)
    joined.attrs = table.attrs
    joined = without_columns(with_cautions(joined, notes_of(traits).cautions), faults)
    if (row >= 0).all():
        return joined
    absent = listing(subjects[row < 0])
    if (row < 0).all():
        fault = (
            f"The traits have no row for any subject: their ids are {listing(labels)}, and the "
            f"data's are {absent}. Spell the ids alike, or give the traits of these subjects."
        )
        return without_columns(joined, dict.fromkeys(added, fault))
    return with_entries(joined, remarks={NO_TRAITS: absent})
