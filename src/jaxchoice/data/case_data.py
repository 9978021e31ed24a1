"""Choosers' own traits, and which of many outcomes each chose."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data import columns
from jaxchoice.data.frames import Table, checked_table
from jaxchoice.data.labels import label_index, places, spell
from jaxchoice.data.notes import Noted
from jaxchoice.data.spelling import with_keys
from jaxchoice.data.splits import held_out_subjects
from jaxchoice.errors import InputError, listing, rows, span, suggestion

MOST_OUTCOMES = 5000


@dataclass(frozen=True, eq=False, repr=False)
class CaseData(Noted):
    """Validated cases, in the order of their table. Build one with `from_table`."""

    attributes: pd.DataFrame  # indexed by the source's row labels, for messages
    subject: Int[np.ndarray, " case"]
    choice: Int[np.ndarray, " case"] | None
    subjects: pd.Index
    alternatives: pd.Index
    has_subjects: bool  # if not, each case counts as a subject of its own

    @classmethod
    def from_table(
        cls,
        table: Table,
        *,
        choice: str | None = None,
        subject: str | None = None,
        alternatives: Iterable[object] | None = None,
    ) -> "CaseData":
        """Read a table with a row for each case. `choice` and `subject` name columns.

        `alternatives` lists the outcomes in order, and can hold some that nobody chose. Leave out
        `choice` for data that are only to be predicted.
        """
        table = checked_table(table, {"choice": choice, "subject": subject})
        picked, labels = None, pd.Index([])
        if choice is not None:
            picked, labels = columns.ids(table, choice, "choice")
            if len(labels) > MOST_OUTCOMES:
                raise InputError(
                    f"Column '{choice}' has {len(labels):,} outcomes, and the limit is "
                    f"{MOST_OUTCOMES:,}. Check that it is the right column, or group them."
                )
        if alternatives is not None:
            seen, labels = labels, label_index(dict.fromkeys(map(spell, alternatives)))
            picked = None if picked is None else places(seen, labels)[picked]
            if picked is not None and (picked < 0).any():
                stray = table[choice][picked < 0].iloc[0]
                raise InputError(
                    f"Column '{choice}' names '{stray}', which is not among the alternatives, in "
                    f"{rows(table.index[table[choice] == stray])}. {suggestion(stray, labels)}"
                )
        elif picked is not None:
            columns.refuse_respellings(table[choice], picked, labels, np.arange(picked.size))
        person, subjects = np.arange(len(table)), pd.RangeIndex(1, len(table) + 1)
        if subject is not None:
            person, subjects = columns.ids(table, subject, "subject")
        ids = {"subject": (person, subjects)}
        if picked is not None and alternatives is None:
            ids["outcome"] = picked, labels
        table = with_keys(table, {"subject": subject, "outcome": choice}, ids)
        chooser_variables = table.drop(columns=[] if choice is None else choice)
        return cls(chooser_variables, person, picked, subjects, labels, subject is not None)

    def choices(self) -> Int[np.ndarray, " case"]:
        """Each case's outcome, for uses that cannot do without it."""
        if self.choice is None:
            raise InputError("These data hold no outcomes. Name the `choice` column.")
        return self.choice

    def keys(self, alternatives: pd.Index) -> pd.DataFrame:
        """A row for each case, numbered from one, and each of some outcomes."""
        case, option = np.divmod(
            np.arange(self.subject.size * len(alternatives)), len(alternatives)
        )
        keys = {"case": case + 1}
        if self.has_subjects:
            keys["subject"] = self.subjects[self.subject[case]]
        keys["alternative"] = alternatives[option]
        if self.choice is not None:
            chosen = places(self.alternatives, alternatives)[self.choice]
            keys["chosen"] = (chosen[case] == option).astype("int8")
        return pd.DataFrame(keys, copy=False)

    def to_long(self) -> pd.DataFrame:
        """The table, with a row for each case."""
        keys = pd.DataFrame(index=range(self.subject.size))
        if self.has_subjects:
            keys["subject"] = self.subjects[self.subject]
        if self.choice is not None:
            keys["choice"] = self.alternatives[self.choice]
        return columns.beside(keys, self.attributes)

    def take(self, keep: Bool[np.ndarray, " case"]) -> "CaseData":
        """The flagged cases. Subjects left with none go; all outcomes stay."""
        keep = np.asarray(keep, bool)
        if not keep.any():
            raise InputError("That selection leaves no cases. Keep at least one.")
        kept, subject = np.unique(self.subject[keep], return_inverse=True)
        return replace(
            self,
            attributes=self.attributes[keep],
            subject=subject,
            choice=None if self.choice is None else self.choice[keep],
            subjects=self.subjects[kept],
        )

    def split_subjects(self, share: float, seed: int = 1) -> tuple["CaseData", "CaseData"]:
        """Hold out a random share of the subjects, or of the cases: (training, held out)."""
        held_out = held_out_subjects(len(self.subjects), share, seed)[self.subject]
        return self.take(~held_out), self.take(held_out)

    def describe(self) -> dict[str, str]:
        """Sizes and the commonest outcomes, as labelled lines of text."""
        counts = np.bincount(self.choices(), minlength=len(self.alternatives))
        shares = pd.Series(counts / counts.sum(), self.alternatives).sort_values(ascending=False)
        lines = {"Cases": f"{counts.sum():,}"}
        if self.has_subjects:
            lines["Subjects"] = f"{len(self.subjects):,} ({span(np.bincount(self.subject))} cases)"
        return lines | {
            "Outcomes": f"{counts.size:,} ({span(counts)} cases each)",
            "Chosen": listing((f"{label} ({share:.1%})" for label, share in shares.items()), 8),
        }

    def __repr__(self) -> str:
        return f"CaseData({self.subject.size} cases, {len(self.alternatives)} outcomes)"
