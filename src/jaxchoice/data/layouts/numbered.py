"""Long tables in which a number, and not a flag or a label, says which alternative is meant."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data import columns
from jaxchoice.data.labels import encode, places, spell
from jaxchoice.data.spelling import means_missing
from jaxchoice.data.value_labels import as_codes
from jaxchoice.errors import InputError, listing, rows


def turns(event: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Each row's position among those of its occasion, in the table's order and from zero."""
    return pd.Series(event).groupby(event).cumcount().to_numpy()


def _by_occasion(
    codes: Int[np.ndarray, " row"], event: Int[np.ndarray, " row"], is_first: list[np.ndarray]
) -> Int[np.ndarray, " occasion"] | None:
    """Each occasion's one value, if it is in all its rows, or in its first row alone."""
    value = np.full(event.max() + 1, -1)
    np.maximum.at(value, event, codes)
    if (codes == value[event]).all() or any((codes[~first] < 0).all() for first in is_first):
        return value
    return None


def picked_rows(
    table: pd.DataFrame,
    chosen: str,
    event: Int[np.ndarray, " row"],
    option: Int[np.ndarray, " row"],
    alternatives: pd.Index,
    unlisted_outside: bool,
) -> Bool[np.ndarray, " row"]:
    """Which rows were chosen.

    The column may flag them, or it may hold the chosen alternative's label or number. Flags with a
    slip in them must not pass for numbers, so a number has to stand in every row of its occasion,
    or in the first row alone.
    """
    try:
        return columns.flags(table, chosen, "chosen")
    except InputError as error:
        not_flags = error
    codes, values = encode(table[chosen])
    if (places(values, alternatives) < 0).all():  # value labels such as "Concept 2"
        codes, values = encode(as_codes(table[chosen]))
    is_blank = means_missing(values) | (places(values, ["0"]) == 0)
    if is_blank.any():
        is_blank &= places(values, alternatives) < 0  # unless an alternative is called 0
    turn, lowest = turns(event), np.full(event.max() + 1, len(alternatives))
    np.minimum.at(lowest, event, option)
    codes = np.where(np.append(is_blank, True)[codes], -1, codes)
    given = None
    if not {spell(value).casefold() for value in values[~is_blank]} <= columns.YES | columns.NO:
        given = _by_occasion(codes, event, [turn == 0, option == lowest[event]])
    if given is None:
        raise InputError(
            f"{not_flags} Or give the chosen alternative's number, in every row of its occasion or "
            "in the first row alone."
        )

    named = np.append(places(values, alternatives), -1)[given]
    numbers = pd.to_numeric(pd.Series(map(spell, values)), errors="coerce").to_numpy(float)
    are_labels = np.isin(named, option).any()
    if not are_labels and not np.isnan(numbers[~is_blank]).any():  # they count the rows
        number = np.append(numbers, np.nan)[given]
        picked, is_outside = turn + 1 == number[event], number == np.bincount(event) + 1
    else:
        picked, is_outside = option == named[event], named == len(alternatives) - 1
    is_known = np.bincount(event[picked], minlength=given.size) > 0
    if (stray := ~is_known & (given >= 0) & ~(is_outside & unlisted_outside)).any():
        value = given[stray][0]
        raise InputError(
            f"Column '{chosen}' names the chosen alternative, but has '{values[value]}' in "
            f"{rows(table.index[stray[event] & (codes == value)])}, which is not one of its "
            f"occasion's alternatives ({listing(alternatives[option[event == np.argmax(stray)]])})."
            " Correct it, or if it is the option to choose nothing, name it as `outside`."
        )
    if unlisted_outside and is_outside.any() and (given < 0).any():
        raise InputError(
            f"Column '{chosen}' has no choice in {rows(table.index[given[event] < 0])}, and the "
            f"outside option has a code of its own, '{alternatives[-1]}'. Fill in the choices, or "
            "remove those occasions."
        )
    return picked
