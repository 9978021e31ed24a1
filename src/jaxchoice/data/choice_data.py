"""Discrete choices by subjects on occasions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from jaxchoice.data.arrays import KEYS, array_table
from jaxchoice.data.columns import beside, flags
from jaxchoice.data.dates import Dates
from jaxchoice.data.frames import Table
from jaxchoice.data.labels import places
from jaxchoice.data.layouts.long import parse_long
from jaxchoice.data.layouts.wide import parse_wide
from jaxchoice.data.lgtdata import lgtdata_table
from jaxchoice.data.notes import Noted
from jaxchoice.data.splits import held_out_subjects
from jaxchoice.errors import InputError, listing, span


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceData(Noted):
    """Validated choices. Build one with `from_long`, `from_wide`, `from_arrays` or `from_lgtdata`.

    A "row" is an available alternative on an occasion. Rows are sorted by subject, occasion and
    alternative, and the outside option, if any, is the last alternative.
    """

    attributes: pd.DataFrame  # indexed by the source's row labels, for messages
    occasion: Int[np.ndarray, " row"]
    alternative: Int[np.ndarray, " row"]
    subject: Int[np.ndarray, " occasion"]
    choice: Int[np.ndarray, " occasion"] | None
    subjects: pd.Index
    occasions: pd.Index  # each occasion's label within its subject
    alternatives: pd.Index
    has_outside: bool
    has_subjects: bool  # if not, each occasion counts as a subject of its own

    @classmethod
    def from_long(
        cls,
        table: Table,
        *,
        alternative: str,
        subject: str | None = None,
        occasion: str | None = None,
        chosen: str | None = None,
        available: str | None = None,
        outside: object = None,
        purchase: str | None = None,
        dates: Dates | None = None,
    ) -> "ChoiceData":
        """Read a table with a row for each alternative on each occasion.

        The arguments name columns, except `outside`, which is the outside option's label. An
        absent row is an unavailable alternative. If the outside option has no rows at all, it is
        always available, and is the choice wherever no row is marked. Leave out `chosen` for
        data that are only to be predicted. For dual-response data, `purchase` says whether the
        chosen row would be bought; if not, the choice is the outside option. `dates` is
        "day_first" or "month_first", for occasions such as 03/04/2020.
        """
        keys = subject, occasion, alternative, chosen, available
        parts = parse_long(table, *keys, outside, dates, purchase is not None)
        return cls(*parts)._after_purchase(purchase)

    @classmethod
    def from_wide(
        cls,
        table: Table,
        *,
        choice: str | None = None,
        subject: str | None = None,
        occasion: str | None = None,
        available: str | None = None,
        outside: object = None,
        purchase: str | None = None,
        alternatives: Iterable[object] | None = None,
        dates: Dates | None = None,
    ) -> "ChoiceData":
        """Read a table with a row for each occasion, and columns such as `price.nabisco`.

        `price_nabisco` works too. `available` is the prefix of yes/no columns. Alternatives are
        found from `choice` and the column names, or can be listed, as they must be where there
        is no `choice`. Without `occasion`, a subject's rows are taken to be in time order.
        """
        listed = None if alternatives is None else list(alternatives)
        keys = choice, subject, occasion, available
        parts = parse_wide(table, *keys, outside, listed, dates, purchase is not None)
        return cls(*parts)._after_purchase(purchase)

    @classmethod
    def from_arrays(
        cls,
        x: Float[ArrayLike, "occasion alt term"],
        choice: Int[ArrayLike, " occasion"] | None = None,
        *,
        subject: Shaped[ArrayLike, " occasion"] | None = None,
        available: Bool[ArrayLike, "occasion alt"] | None = None,
        terms: Iterable[str] | None = None,
        alternatives: Iterable[object] | None = None,
        outside: object = None,
    ) -> "ChoiceData":
        """Read regressors with the axes (occasion, alternative, term), and choices counted from 0.

        `terms` names the regressors, which are otherwise x1, x2 and so on. `alternatives` labels
        the alternatives, which are otherwise 0, 1 and so on.
        """
        table = array_table(x, choice, subject, available, terms, alternatives)
        keys: Any = {key: key for key in (*KEYS, "available") if key in table}
        return cls.from_long(table, **keys, outside=outside)

    @classmethod
    def from_lgtdata(
        cls,
        lgtdata: Any,
        *,
        terms: Iterable[str] | None = None,
        alternatives: Iterable[object] | None = None,
        outside: object = None,
    ) -> "ChoiceData":
        """Read bayesm's list with a dict for each subject: choices `y` from 1, and a stacked `X`.

        The default `terms` are X's column names, or x1, x2 and so on. The default `alternatives`
        are 1, 2 and so on.
        """
        return cls.from_long(lgtdata_table(lgtdata, terms, alternatives), **KEYS, outside=outside)

    @property
    def available(self) -> Bool[np.ndarray, "occasion alt"]:
        """Which alternatives each occasion offers."""
        mask = np.zeros((len(self.occasions), len(self.alternatives)), bool)
        mask[self.occasion, self.alternative] = True
        return mask

    @property
    def inside(self) -> pd.Index:
        """The alternatives other than the outside option."""
        return self.alternatives[: len(self.alternatives) - self.has_outside]

    def choices(self) -> Int[np.ndarray, " occasion"]:
        """Each occasion's chosen alternative, for uses that cannot do without it."""
        if self.choice is None:
            raise InputError(
                "These data hold no choices. Name the `chosen` column (long layout) or the "
                "`choice` column (wide layout)."
            )
        return self.choice

    @cached_property
    def starts(self) -> Int[np.ndarray, " occasion"]:
        """Each occasion's first row."""
        return np.flatnonzero(np.diff(self.occasion, prepend=-1))

    def chosen_rows(self) -> Int[np.ndarray, " occasion"]:
        """Each occasion's chosen row."""
        return np.flatnonzero(self.choices()[self.occasion] == self.alternative)

    def outcome_probabilities(
        self, probability: Float[np.ndarray, " row"]
    ) -> Float[np.ndarray, " occasion"]:
        """The probability of each choice that was made, from each row's."""
        return probability[self.chosen_rows()]

    def subjects_in(self, other: "ChoiceData") -> Int[np.ndarray, " subject"]:
        """Each subject's place in other data, or -1. Subjects without ids match nobody."""
        if self.subjects is other.subjects:
            return np.arange(len(self.subjects))
        if not (self.has_subjects and other.has_subjects):
            return np.full(len(self.subjects), -1)
        return places(self.subjects, other.subjects)

    def _after_purchase(self, purchase: str | None) -> "ChoiceData":
        """Dual response: a favourite that would not be bought gives way to the outside option."""
        if purchase is None or self.choice is None:
            return self
        outside = len(self.inside)
        if not (self.has_outside and self.available[:, -1].all()):
            raise InputError(
                f"With purchase, a favourite that '{purchase}' says would not be bought counts as "
                'none, so every occasion needs a none option. Name one, as in outside = "none"; '
                "or leave out purchase, for a forced choice."
            )
        asked = np.flatnonzero(self.choice != outside)
        answers = self.attributes.iloc[self.chosen_rows()[asked]]
        choice = self.choice.copy()
        choice[asked[~flags(answers, purchase, "purchase")]] = outside
        return replace(self, choice=choice)

    def keys(self) -> pd.DataFrame:
        """Each row's subject, occasion and alternative, and whether it was chosen."""
        keys = {
            "subject": self.subjects[self.subject[self.occasion]],
            "occasion": self.occasions[self.occasion],
            "alternative": self.alternatives[self.alternative],
        }
        if self.choice is not None:
            keys["chosen"] = (self.choice[self.occasion] == self.alternative).astype(int)
        return pd.DataFrame(keys)

    def to_long(self) -> pd.DataFrame:
        """The keys and the attributes, as a long table."""
        return beside(self.keys(), self.attributes)

    def take(self, keep: Bool[np.ndarray, " occasion"]) -> "ChoiceData":
        """The flagged occasions. Subjects left with none go; all alternatives stay."""
        if not keep.any():
            raise InputError("That selection leaves no occasions. Keep at least one.")
        kept_rows = keep[self.occasion]
        subjects, subject = np.unique(self.subject[keep], return_inverse=True)
        return replace(
            self,
            attributes=self.attributes[kept_rows],
            occasion=(np.cumsum(keep) - 1)[self.occasion[kept_rows]],
            alternative=self.alternative[kept_rows],
            subject=subject,
            choice=None if self.choice is None else self.choice[keep],
            subjects=self.subjects[subjects],
            occasions=self.occasions[keep],
        )

    @property
    def turn(self) -> Int[np.ndarray, " occasion"]:
        """Each occasion's place among its subject's, from zero."""
        return np.arange(self.subject.size) - np.searchsorted(self.subject, self.subject)

    def split_last(self, occasions: int = 1) -> tuple["ChoiceData", "ChoiceData"]:
        """Hold out each subject's last occasions, but never its first: (training, held out)."""
        return self._split_by(self.turn, occasions)

    def split_random(self, occasions: int = 1, seed: int = 1) -> tuple["ChoiceData", "ChoiceData"]:
        """Hold out some of each subject's occasions at random, but never all."""
        shuffled = np.lexsort((np.random.default_rng(seed).random(self.subject.size), self.subject))
        return self._split_by(self.turn[shuffled], occasions)

    def _split_by(self, turn: np.ndarray, occasions: int) -> tuple["ChoiceData", "ChoiceData"]:
        held_out = turn >= np.maximum(np.bincount(self.subject)[self.subject] - occasions, 1)
        if not held_out.any():
            raise InputError(
                "That leaves no occasions to hold out, since each subject keeps one. Hold out a "
                "share of the subjects instead."
            )
        return self.take(~held_out), self.take(held_out)

    def split_subjects(self, share: float, seed: int = 1) -> tuple["ChoiceData", "ChoiceData"]:
        """Hold out a random share of the subjects."""
        held_out = held_out_subjects(len(self.subjects), share, seed)[self.subject]
        return self.take(~held_out), self.take(held_out)

    def describe(self) -> dict[str, str]:
        """Sizes and the shares of the alternatives, as labelled lines of text."""
        shares = pd.Series(np.bincount(self.choices(), minlength=len(self.alternatives)))
        shares = (shares / shares.sum()).set_axis(self.alternatives).sort_values(ascending=False)
        lines = {
            "Subjects": f"{len(self.subjects):,}",
            "Occasions": f"{len(self.occasions):,} ({span(np.bincount(self.subject))} a subject)",
            "Alternatives": f"{len(shares):,} ({span(np.bincount(self.occasion))} an occasion)",
            "Chosen": listing((f"{label} ({share:.1%})" for label, share in shares.items()), 8),
        }
        if self.has_outside:
            lines["Outside option"] = str(self.alternatives[-1])
        return lines

    def __repr__(self) -> str:
        return (
            f"ChoiceData({len(self.subjects)} subjects, {len(self.occasions)} occasions, "
            f"{len(self.alternatives)} alternatives)"
        )
