"""Labels that may not be what they seem: one typed in two ways, or a word for "missing"."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data.labels import fold, places, spell
from jaxchoice.data.notes import with_cautions, with_notes
from jaxchoice.errors import listing, rows

# How R, pandas, Stata, SAS, SPSS, databases, spreadsheets and people write a missing value.
# "None" and "unknown" are left out, because they are so often levels that are meant.
MISSING_WORD = re.compile(
    r"#?n[./]? ?a\.?|<na>|na_\w+_|-?nan|nat|n\.d\.|null|\(null\)|\\n|missing|\(blank\)|\.[a-z]?"
    r"|\.\.+|[-\u2013\u2014]+|\?+|#(?:null!|value!|ref!|div/0!|num!|name\?)"
)
# Letter case can be all that tells two codes this short apart, as it is for Mb and MB.
LONGEST_CODE = 2
# Word processors curl apostrophes and lengthen hyphens, and web pages hold invisible characters.
LOOKALIKES = str.maketrans("\u2019\u2010\u2013", "'--", "\u00ad\u200b\ufeff")
Ids = tuple[Int[np.ndarray, " row"], pd.Index]


def loosely(label: object) -> str:
    """A label without what differs between typists: case, width, spacing and a last full stop."""
    text = fold(unicodedata.normalize("NFKC", spell(label)).translate(LOOKALIKES))
    return re.sub(r"(?<=\d)\.0+$", "", text).rstrip(".\u3002 ")


def means_missing(labels: Iterable[object]) -> Bool[np.ndarray, " label"]:
    """Which labels are a usual way to write a missing value."""
    texts = (fold(unicodedata.normalize("NFKC", spell(label))) for label in labels)
    return np.array([MISSING_WORD.fullmatch(text) is not None for text in texts], bool)


class Respelling(NamedTuple):
    """Labels of one column that are spelt almost alike, so that `loosely` makes them equal."""

    spellings: list[str]
    among: Bool[np.ndarray, " row"]  # the rows that have any of them
    finding: str

    @property
    def could_be_codes(self) -> bool:
        """Whether the spellings differ only in the letter case of very short words."""
        if len({text.casefold() for text in self.spellings}) > 1:
            return False
        words = zip(*(re.findall(r"[^\W\d_]+", text) for text in self.spellings), strict=False)
        return all(len(set(word)) == 1 or len(word[0]) <= LONGEST_CODE for word in words)

    @property
    def refusal(self) -> str:
        return f"{self.finding}. Spell them alike, or give them clearly different names."

    @property
    def caution(self) -> str:
        return f"{self.finding}. They were read as different. If they are one, spell them alike."


def respellings(
    values: pd.Series, codes: Int[np.ndarray, " row"], labels: pd.Index
) -> Iterator[Respelling]:
    """Each group of a column's labels that could be one label, typed in several ways."""
    if labels.dtype.kind == "i":
        return
    loose = pd.Series(map(loosely, labels), dtype=object)
    for _, group in loose[loose.duplicated(keep=False)].groupby(loose):
        rare, *_, usual = sorted(group.index, key=lambda code: (codes == code).sum())
        yield Respelling(
            [spell(label) for label in labels[group.index]],
            np.isin(codes, group.index),
            f"Column '{values.name}' has '{labels[rare]}' in {rows(values.index[codes == rare])}, "
            f"and '{labels[usual]}' elsewhere",
        )


def missing_word_cautions(
    values: pd.Series, ids: Ids, role: str, meant: Iterable[object] = ()
) -> list[str]:
    """A caution if a column has a word for "missing" that is not among the labels `meant`."""
    codes, labels = ids
    if labels.dtype.kind == "i" or not (odd := means_missing(labels)).any():
        return []
    odd &= places(labels, dict.fromkeys(map(spell, meant))) < 0
    if not odd.any():
        return []
    words = listing(f"'{label}'" for label in labels[odd])
    where = rows(values.index[np.append(odd, False)[codes]])
    return [
        f"Column '{values.name}' has {words} in {where}, which was read as one more {role}, not "
        "as a missing value. If it is missing, fill it in or remove those rows. If it is meant, "
        "another name for it ends this warning."
    ]


def with_keys(
    table: pd.DataFrame,
    keys: Mapping[str, str | None],
    ids: Mapping[str, Ids],
    meant: Iterable[object] = (),
) -> pd.DataFrame:
    """The table, with notes of its columns of ids and of any doubts about their labels.

    Args:
        table: The table that is being read.
        keys: For each role, such as "subject", the column that plays it, if any.
        ids: For each role whose column holds ids, the codes and the labels that were read.
        meant: Labels that the user's settings name, and that are therefore no accident.
    """
    named = {role: name for role in ids if (name := keys[role]) is not None}
    cautions, meant = [], list(meant)
    for role, name in named.items():
        cautions += missing_word_cautions(table[name], ids[role], role, meant)
        # These ids can rightly differ in case alone, so they get only a caution. For the other
        # roles, the readers refuse such labels.
        if role in ("subject", "occasion", "period"):
            first = next(respellings(table[name], *ids[role]), None)
            cautions += [first.caution] if first else []
    return with_cautions(with_notes(table, keys=named, first_format=False), cautions)
