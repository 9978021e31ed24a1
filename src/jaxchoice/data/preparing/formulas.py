"""The formulas of a config's [data] table. They are interpreted, never run as Python."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.expressions import Expression
from jaxchoice.data.labels import spell
from jaxchoice.data.parsing import MOST_CHARACTERS
from jaxchoice.data.spelling import loosely
from jaxchoice.errors import InputError, excerpt, suggestion


@contextmanager
def within(key: str) -> Iterator[None]:
    """Say which key an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In [data] {key}: {error}") from None


def expression(text: str, key: str) -> Expression:
    """Parse the formula of a config's key."""
    with within(key):
        if len(text) > MOST_CHARACTERS:
            raise InputError(
                f"The formula '{excerpt(text)}' has over {MOST_CHARACTERS:,} characters, the "
                "limit. Compute it in steps, as derived columns."
            )
        return Expression(text, is_column=False)


def absent_levels(formula: Expression, table: pd.DataFrame) -> Iterator[str]:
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
