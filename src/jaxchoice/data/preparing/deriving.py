"""A config's derived columns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxchoice.data import columns, doubts
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.expressions import Expression
from jaxchoice.data.labels import fold, spell
from jaxchoice.data.layouts.wide_names import comparable, readings
from jaxchoice.data.notes import (
    known_columns,
    notes_of,
    with_cautions,
    with_entries,
    with_notes,
    without_columns,
)
from jaxchoice.data.preparing.formulas import absent_levels, within
from jaxchoice.errors import InputError

Derived = Mapping[str, Expression]


def _with_column(table: pd.DataFrame, name: str, formula: Expression, is_new: bool) -> pd.DataFrame:
    """The table with a derived column. One whose values cannot be found is withheld."""
    known = known_columns(table)
    try:
        with within(f"derive.{name}"):
            values = formula.evaluate(table)
            cautions = [] if is_new else list(absent_levels(formula, table))
    except InputError as error:
        # A name that no column has is a slip in the config. But new data may well lack the choices.
        if not (is_new or known.issuperset(map(fold, formula.columns))):
            raise
        return without_columns(columns.spelt_as(table, [name]), {name: str(error)})
    earlier = {fold(column): sources for column, sources in notes_of(table).derived.items()}
    sources = [x for column in formula.columns for x in [column, *earlier.get(fold(column), [])]]
    table = with_cautions(columns.spelt_as(table, [name]).assign(**{name: values}), cautions)
    return with_entries(table, derived={name: list(dict.fromkeys(sources))})


def for_rows(
    table: pd.DataFrame, derived: Derived, is_reshaped: bool, is_new: bool
) -> tuple[pd.DataFrame, Derived]:
    """Add the derived columns in order. Also returns those that must wait for a table's reshaping.

    Those are the ones that use an attribute or another column that waits, and the ones that would
    replace a column before a formula above them has used it.
    """
    waiting: dict[str, Expression] = {}
    for name, formula in derived.items():
        present = known_columns(table)
        awaited = {fold(column) for other in waiting.values() for column in other.columns}
        is_ready = (present - set(map(fold, waiting))).issuperset(map(fold, formula.columns))
        if is_reshaped and (not is_ready or fold(name) in awaited):
            waiting[name] = formula
        else:
            table = _with_column(table, name, formula, is_new)
    return table, waiting


def _refuse_one_alternatives(data: ChoiceData, name: str) -> None:
    """Refuse a column such as `car_cost`, which comes too late to be part of its attribute."""
    labels, present = (
        {comparable(spell(x)) for x in data.alternatives},
        set(map(fold, data.attributes)),
    )
    for attribute, label in readings(name):
        if comparable(label) in labels and fold(attribute) in present:
            raise InputError(
                f"In [data] derive.{name}: This is named as one alternative's '{attribute}', but "
                "is worked out for every alternative. Write it with the file's own columns, and "
                f"above any formula that uses an attribute. Or derive '{attribute}' itself."
            )


def for_alternatives(data: ChoiceData, derived: Derived, is_new: bool) -> ChoiceData:
    """Add derived columns to data that now have a row for each alternative."""
    for name, formula in derived.items():
        table = _with_column(data.attributes, name, formula, is_new)
        absent: list[str] = []
        if name in table:
            _refuse_one_alternatives(data, name)
            table, absent = _as_lacking(table, name, data, formula)
        lacking = {k: x for k, x in notes_of(table).lacking.items() if fold(k) != fold(name)}
        table = with_notes(table, lacking=lacking | ({name: absent} if absent else {}))
        data = replace(data, attributes=table)
    return data


def _as_lacking(
    table: pd.DataFrame, name: str, data: ChoiceData, formula: Expression
) -> tuple[pd.DataFrame, list[str]]:
    """Where an alternative lacks an attribute, it lacks its multiples and its log too.

    Returns the table with zeros there, and the labels of those alternatives.
    """
    is_absent, values = doubts.lacking_rows(data, formula.columns), table[name]
    if values.dtype.kind == "f":
        table = table.assign(**{name: np.where(is_absent & ~np.isfinite(values), 0.0, values)})
        is_absent = is_absent & (table[name] == 0).to_numpy()
    has_some = np.isin(data.alternative, data.alternative[~is_absent])
    return table, [spell(x) for x in data.alternatives[np.unique(data.alternative[~has_some])]]
