"""A config's derived columns and row filter. They are interpreted, never run as Python."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxchoice.data import columns, doubts
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.expressions import Expression
from jaxchoice.data.labels import fold, spell
from jaxchoice.data.notes import notes_of, with_cautions, with_entries, without_columns
from jaxchoice.data.parsing import MOST_CHARACTERS
from jaxchoice.data.spelling import loosely
from jaxchoice.errors import InputError, PredictionWarning, excerpt, suggestion

Derived = Mapping[str, Expression]


@contextmanager
def _within(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In [data] {key}: {error}") from None


def expression(text: str, key: str) -> Expression:
    """Parse the formula of a config's key."""
    with _within(key):
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"The formula '{excerpt(text)}' has over {MOST_CHARACTERS:,} characters, the "
                "limit. Compute it in steps, as derived columns."
            )
        return Expression(text, is_column=False)


def _absent_levels(formula: Expression, table: pd.DataFrame) -> Iterator[str]:
    """Refuse a label that is misspelt, and caution about one that never occurs."""
    labels = [x for x in formula.comparisons if isinstance(x.level, str)]
    for name, level, _ in labels:
        levels = columns.categories(columns.column(table, name, "used in the formula")).categories
        named = {spell(other.level) for other in labels if other.column == name}
        if alike := [x for x in levels if x not in named and loosely(x) == loosely(level)]:
            raise InputError(
                f"Column '{name}' is compared with '{excerpt(str(level))}', but has '{alike[0]}'. "
                "Spell them alike, or list both spellings after `in`."
            )
        if spell(level) not in levels:
            yield (
                f"[data] compares column '{name}' with '{excerpt(str(level))}', which never occurs "
                f"in it. {suggestion(level, levels)}"
            )


def _with_column(table: pd.DataFrame, name: str, formula: Expression, is_new: bool) -> pd.DataFrame:
    with _within(f"derive.{name}"):
        values = formula.evaluate(table)
        cautions = [] if is_new else list(_absent_levels(formula, table))
    known = {fold(column): sources for column, sources in notes_of(table).derived.items()}
    sources = [x for column in formula.columns for x in [column, *known.get(fold(column), [])]]
    table = columns.spelt_as(table, [name]).assign(**{name: values})
    return with_entries(
        with_cautions(table, cautions), derived={name: list(dict.fromkeys(sources))}
    )


def derive(
    table: pd.DataFrame, derived: Derived, is_wide: bool, is_new: bool
) -> tuple[pd.DataFrame, Derived]:
    """Add the derived columns in order. Also returns those that must wait for a table's reshaping.

    In the wide layout, those are the ones that use an attribute, or another column that waits.
    """
    waiting: dict[str, Expression] = {}
    for name, formula in derived.items():
        present = set(map(fold, table.columns)).difference(map(fold, waiting))
        if is_wide and not present.issuperset(map(fold, formula.columns)):
            waiting[name] = formula
            continue
        try:
            table = _with_column(table, name, formula, is_new)
        except InputError as error:
            if not is_new:
                raise
            # New data need only what the model uses, and may well lack the choices.
            table = without_columns(table, {name: str(error)})
    return table, waiting


def derive_for_alternatives(data: ChoiceData, derived: Derived, is_new: bool) -> ChoiceData:
    """Add derived columns to wide data that now have a row for each alternative."""
    for name, formula in derived.items():
        table, _ = derive(data.attributes, {name: formula}, False, is_new)
        if name in table and table[name].dtype.kind == "f":
            # Like the attribute itself, its log is nothing to an alternative that lacks it.
            absent = doubts.lacking_rows(data, formula.columns) & ~np.isfinite(table[name])
            table = table.assign(**{name: np.where(absent, 0.0, table[name])})
        data = replace(data, attributes=table)
    return data


def refuse_attributes(condition: Expression, waiting: Derived) -> None:
    """Refuse a filter on a derived column that has a value for each alternative."""
    for name in condition.columns:
        if fold(name) in map(fold, waiting):
            raise InputError(
                f"[data] filter keeps or drops whole rows of the file, but '{name}' is derived "
                "from something other than the file's own columns, such as an attribute. Write the "
                "filter with those columns."
            )


def filtered(table: pd.DataFrame, condition: Expression, is_new: bool) -> pd.DataFrame:
    """The rows for which a condition holds, with a remark on how many were dropped.

    New data may lack some columns, such as the choice. Only the parts of the condition that they
    have the columns for are applied.
    """
    parts, present = [condition], set(map(fold, table.columns))
    if is_new:
        parts = [x for x in condition.conditions if present.issuperset(map(fold, x.columns))]
    keep, is_false = np.ones(len(table), bool), np.zeros(len(table), bool)
    with _within("filter"):
        for part in parts:
            truth = part.evaluate(table)
            if (
                isinstance(truth, pd.Categorical)
                or not np.isin(truth[truth == truth], (0, 1)).all()
            ):
                raise InputError(
                    f"'{excerpt(part.text)}' is not true or false. Write a condition, such as "
                    '"purpose in [1, 3] and choice != 0".'
                )
            keep, is_false = keep & (truth == 1), is_false | (truth == 0)
        cautions = [] if is_new else list(_absent_levels(condition, table))
        if not keep.any():
            raise InputError(
                f"'{excerpt(condition.text)}' keeps none of the {len(table):,} rows. "
                + (" ".join(cautions) or "Correct it, or leave it out.")
            )
    remark = f"dropped {(~keep).sum():,} of {len(table):,} rows, and kept {keep.sum():,}"
    if unknown := (~keep & ~is_false).sum():
        remark += f"; in {unknown:,} of those dropped, a value that it needs was missing"
    if is_new and not keep.all():
        message = f'The fit\'s filter {remark}. To keep them all, add --set data.filter="".'
        warnings.warn(message, PredictionWarning, stacklevel=1)
    return with_entries(with_cautions(table[keep], cautions), remarks={"Filter": remark})
