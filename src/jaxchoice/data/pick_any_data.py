"""Subjects' yes or no on each of several items."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data import columns
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import encode, spell
from jaxchoice.data.notes import Noted
from jaxchoice.data.spelling import with_keys
from jaxchoice.data.splits import held_out_subjects
from jaxchoice.errors import InputError, listing, rows, span


@dataclass(frozen=True, eq=False, repr=False)
class PickAnyData(Noted):
    """Validated answers. Build one with `from_long`. Rows are sorted by subject and item."""

    attributes: pd.DataFrame  # indexed by the source's row labels, for messages
    subject: Int[np.ndarray, " row"]
    alternative: Int[np.ndarray, " row"]
    signs: Int[np.ndarray, " row"]  # 1 for yes, -1 for no, and 0 for no answer
    subjects: pd.Index
    alternatives: pd.Index

    @classmethod
    def from_long(
        cls, table: Table, *, subject: str, alternative: str, chosen: str | None = None
    ) -> "PickAnyData":
        """Read a table with a row for each subject and item. The arguments name columns.

        An empty `chosen` cell and an absent row are both missing answers. Leave out `chosen` for
        data that are only to be predicted.
        """
        keys = {"subject": subject, "alternative": alternative, "chosen": chosen}
        table = checked_table(table, keys)
        person, subjects = columns.ids(table, subject, "subject")
        item, alternatives = columns.ids(table, alternative, "alternative")
        columns.refuse_respellings(table[alternative], item, alternatives, person)
        ids = {"subject": (person, subjects), "item": (item, alternatives)}
        table = with_keys(table, {"subject": subject, "item": alternative}, ids)
        cell = person * len(alternatives) + item
        if (repeated := pd.Series(cell).duplicated(keep=False).to_numpy()).any():
            raise InputError(
                f"Column '{alternative}' repeats an item for one subject, in "
                f"{rows(table.index[repeated])}. Keep one row for each subject and item."
            )
        signs = np.zeros(len(table), "int8")
        if chosen is not None:
            codes, labels = encode(table[chosen])
            said = [spell(label).casefold() not in columns.MISSING_NUMBER for label in labels]
            given = np.array([*said, False])[codes]
            signs[given] = np.where(columns.flags(table[given], chosen, "chosen"), 1, -1)
            table = table.drop(columns=chosen)
        order = np.argsort(cell)
        return cls(
            table.iloc[order], person[order], item[order], signs[order], subjects, alternatives
        )

    def answered(self) -> Bool[np.ndarray, " row"]:
        """The rows that have an answer, for uses that cannot do without any."""
        if not self.signs.any():
            raise InputError(
                "These data hold no answers. Name the `chosen` column, and fill it in."
            )
        return self.signs != 0

    def outcome_probabilities(self, yes: Float[np.ndarray, " row"]) -> Float[np.ndarray, " answer"]:
        """The probability of each answer that was given, from each row's probability of a yes."""
        return np.where(self.signs > 0, yes, 1 - yes)[self.answered()]

    def keys(self) -> pd.DataFrame:
        """Each row's subject, item and answer."""
        keys = {
            "subject": self.subjects[self.subject],
            "alternative": self.alternatives[self.alternative],
        }
        if self.signs.any():
            keys["chosen"] = pd.arrays.IntegerArray((self.signs > 0).astype(int), self.signs == 0)
        return pd.DataFrame(keys)

    def to_long(self) -> pd.DataFrame:
        """The keys and the attributes, as a long table."""
        return columns.beside(self.keys(), self.attributes)

    def take(self, keep: Bool[np.ndarray, " row"]) -> "PickAnyData":
        """The flagged rows, in the order of `keys`. Subjects and items left with none go."""
        keep = np.asarray(keep, bool)
        if not keep.any():
            raise InputError("That selection leaves no rows. Keep at least one.")
        subjects, subject = np.unique(self.subject[keep], return_inverse=True)
        items, item = np.unique(self.alternative[keep], return_inverse=True)
        return replace(
            self,
            attributes=self.attributes[keep],
            subject=subject,
            alternative=item,
            signs=self.signs[keep],
            subjects=self.subjects[subjects],
            alternatives=self.alternatives[items],
        )

    def split_subjects(self, share: float, seed: int = 1) -> tuple["PickAnyData", "PickAnyData"]:
        """Hold out a random share of the subjects: (training, held out)."""
        held_out = held_out_subjects(len(self.subjects), share, seed)
        return self.take(~held_out[self.subject]), self.take(held_out[self.subject])

    def describe(self) -> dict[str, str]:
        """Sizes and each item's share of yeses, as labelled lines of text."""
        answered, cells = self.answered(), len(self.subjects) * len(self.alternatives)
        shares = pd.Series(self.signs > 0)[answered].groupby(self.alternative[answered]).mean()
        shares = shares.set_axis(self.alternatives[shares.index]).sort_values(ascending=False)
        return {
            "Subjects": f"{len(self.subjects):,}",
            "Items": f"{len(self.alternatives):,} ({span(np.bincount(self.subject))} a subject)",
            "Answers": f"{answered.sum():,}, with {cells - answered.sum():,} missing",
            "Yes": listing((f"{label} ({share:.1%})" for label, share in shares.items()), 8),
        }

    def __repr__(self) -> str:
        return f"PickAnyData({len(self.subjects)} subjects, {len(self.alternatives)} items)"
