"""Changes to what is on offer, as users state them."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from pydantic import Field

from jaxchoice.data import columns
from jaxchoice.data.case_data import CaseData
from jaxchoice.data.doubts import lacking_rows
from jaxchoice.data.kinds import Data
from jaxchoice.data.labels import fold, label_index, place, places, spell
from jaxchoice.data.notes import notes_of
from jaxchoice.errors import InputError, PredictionWarning, listing, suggestion
from jaxchoice.models.choice_sets import ChoiceSets, alternatives_of, not_a_number, positions
from jaxchoice.settings import Settings

Label = str | int
# The step in a variable's log by which its derivative is taken.
NUDGE = 1e-5
OPERATIONS = {"scale": np.multiply, "shift": np.add}


def require_used(variable: str, used: pd.Index) -> None:
    """Refuse a column that no prediction depends on."""
    if variable not in used:
        raise InputError(
            f"The model does not use a column '{variable}'. {suggestion(variable, used)}"
        )


def warn_of_related_columns(fitted: Data, changed: Iterable[str]) -> None:
    """Warn if a config derived a column of the model from one that changes, or from its source.

    A change to a column that the model has only through such a derived one is refused.
    """
    derived = {fold(name): x for name, x in notes_of(fitted.attributes).derived.items()}

    def origins(name: str) -> set[str]:
        return set(map(fold, [name, *derived.get(fold(name), [])])) - {"alternative"}

    changed = list(changed)
    for variable in changed:
        others = (name for name in fitted.attributes.columns if name not in changed)
        related = [name for name in others if origins(name) & origins(variable)]
        if related and fold(variable) not in map(fold, fitted.attributes.columns):
            raise InputError(
                f"The model does not use '{variable}' itself, but '{related[0]}', which [data] "
                f"derive computes from it. Ask about '{related[0]}' instead."
            )
        if related:
            warnings.warn(
                f"'{variable}' changes here while {listing(f'{x!r}' for x in related)} does not, "
                "though [data] derive ties them to the same column. If they should move together, "
                "write the calculation in the model's formula instead, as in I(price**2).",
                PredictionWarning,
                stacklevel=1,
            )


def numbers(data: Data, variable: str) -> Float[np.ndarray, " row"]:
    """A column that must hold numbers."""
    values = columns.regressor(columns.column(data.attributes, variable, "to be changed"), variable)
    if isinstance(values, pd.Categorical):
        raise not_a_number(variable)
    return values


def nudged(choice_sets: ChoiceSets, names: list[str], logged: bool) -> list[ChoiceSets]:
    """The choice sets with the logs of some columns a little lower, and a little higher."""

    def changed(data: Data, step: float) -> Data:
        moved = {
            k: numbers(data, k) + step if logged else numbers(data, k) * np.exp(step) for k in names
        }
        return replace(data, attributes=columns.spelt_as(data.attributes, moved).assign(**moved))

    return [
        replace(
            choice_sets,
            variants=[changed(data, step) for data in choice_sets.variants],
            nudged=names[0],
        )
        for step in (-NUDGE, NUDGE)
    ]


class Scenario(Settings):
    """Changes to attributes, and added or removed alternatives. See `Fit.counterfactual`."""

    section: ClassVar[str] = "scenario"

    set: dict[str, float | str | dict[Label, float | str]] = Field(default_factory=dict)
    scale: dict[str, float | dict[Label, float]] = Field(default_factory=dict)
    shift: dict[str, float | dict[Label, float]] = Field(default_factory=dict)
    remove: Label | list[Label] = Field(default_factory=list)
    add: dict[Label, Label] = Field(default_factory=dict)
    noticed: Literal["alike", "by_all"] = "alike"

    @property
    def removed(self) -> list[Label]:
        return self.remove if isinstance(self.remove, list) else [self.remove]

    @property
    def is_empty(self) -> bool:
        """Whether nothing changes."""
        return not (self.set or self.scale or self.shift or self.add or self.removed)

    @property
    def names_alternatives(self) -> bool:
        """Whether any change falls on particular alternatives."""
        changes = [*self.set.values(), *self.scale.values(), *self.shift.values()]
        return bool(self.add or self.removed or any(isinstance(change, dict) for change in changes))

    def changes_only(self, variable: str) -> bool:
        """Whether nothing changes but this column."""
        return not (self.add or self.removed or {*self.set, *self.scale, *self.shift} - {variable})

    def check(self, labels: pd.Index, used: pd.Index) -> None:
        """Refuse columns that are not `used`, and alternatives that are not among `labels`."""
        if (places(self.add, labels) >= 0).any():
            raise InputError("add names an alternative that exists. Give the new one a new label.")
        for label in [*self.removed, *self.add.values()]:
            place(label, labels, "an alternative of these data")
        for variable, given in [*self.set.items(), *self.scale.items(), *self.shift.items()]:
            require_used(variable, used)
            for label in given if isinstance(given, dict) else []:
                place(
                    label,
                    [*labels, *self.add],
                    f"an alternative, as the change of '{variable}' needs",
                )

    def doubts(self, instruments: list[str]) -> Iterator[str]:
        """Changes that are valid, but are unlikely to do what was meant."""
        for variable in instruments:
            if variable in {*self.set, *self.scale, *self.shift}:
                yield (
                    f"'{variable}' is only an instrument, and prices are held as given, so "
                    "changing it moves no share. Change the price itself."
                )
        for variable, given in self.scale.items():
            if min(given.values() if isinstance(given, dict) else [given], default=0) < 0:
                yield (
                    f"scale multiplies, so a negative factor reverses the sign of '{variable}'. "
                    "For a cut of 10%, write 0.9."
                )

    def _changed(self, data: Data, rows_of: dict[str, Bool[np.ndarray, " row"]]) -> Data:
        """The data after the changes to the alternatives in `rows_of`.

        That maps each label to its rows. The label "" gives the rows to change when a change names
        no alternative.
        """
        table = columns.spelt_as(data.attributes, {*self.set, *self.scale, *self.shift}).copy()
        for kind in ("set", "scale", "shift"):
            for variable, given in getattr(self, kind).items():
                if isinstance(given, dict) and isinstance(data, CaseData):
                    raise InputError(
                        f"'{variable}' is a column of each case, not of an outcome. Give one value."
                    )
                by_label = given.items() if isinstance(given, dict) else [("", given)]
                for label, value in by_label:
                    if (rows := rows_of.get(spell(label))) is not None:
                        if label == "":  # a change for all gives no alternative a new attribute
                            rows = rows & ~lacking_rows(data, [variable])
                        table[variable] = _applied(
                            replace(data, attributes=table), variable, kind, value, rows
                        )
        return replace(data, attributes=table)

    def before_and_after(self, data: Data) -> list[ChoiceSets]:
        """The choice sets before and after the changes, with the same columns.

        A change to an alternative that these data lack is ignored, since a product may be missing
        from some markets and periods.
        """
        labels, alternative = alternatives_of(data), positions(data)[1]
        inside = len(labels) - getattr(data, "has_outside", 0)
        rows_of: dict[str, Bool[np.ndarray, " row"]] = {"": np.ones(len(data.attributes), bool)}
        if not isinstance(alternative, slice):
            rows_of = {spell(label): alternative == k for k, label in enumerate(labels)}
            rows_of[""] = alternative < inside
        likes = dict(zip(map(spell, self.add), places(self.add.values(), labels), strict=True))
        likes = {new: like for new, like in likes.items() if like >= 0}
        if any(like >= inside for like in likes.values()):
            raise InputError("A new alternative cannot be like the outside option. Name another.")
        variants = [self._changed(data, rows_of)]
        variants += [
            self._changed(data, {new: alternative == k, "": rows_of[""]})
            for new, k in likes.items()
        ]
        source = np.insert(np.arange(len(labels)), inside, list(likes.values()))
        variant = np.insert(np.zeros(len(labels), int), inside, np.arange(len(likes)) + 1)
        all_labels = label_index(
            [*map(spell, labels[:inside]), *likes, *map(spell, labels[inside:])]
        )
        kept, noticed = (
            places(all_labels, self.removed) < 0,
            (variant > 0) & (self.noticed == "by_all"),
        )
        after = ChoiceSets(variants, all_labels, variant, source, kept, noticed)
        return [replace(after, variants=[data] * len(variants), offered=variant == 0), after]


def _applied(
    data: Data, variable: str, kind: str, value: float | str, rows: Bool[np.ndarray, " row"]
) -> np.ndarray | pd.Series | pd.Categorical:
    """A column's values after one `set`, `scale` or `shift` of the flagged rows."""
    old = data.attributes[variable]
    if kind != "set":
        return np.where(
            rows, OPERATIONS[kind](numbers(data, variable), value), numbers(data, variable)
        )
    new = old.astype(object).mask(rows, spell(value))
    return columns.categories(new) if isinstance(old.dtype, pd.CategoricalDtype) else new
