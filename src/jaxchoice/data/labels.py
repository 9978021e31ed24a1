"""Ids and labels. Whatever their type, two are the same if they are spelt the same."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.errors import InputError, suggestion

INTEGER = r"(?:0|-?[1-9][0-9]{0,17})"


def spell(label: object) -> str:
    """A label as text. 7.0 is spelt "7", since pandas turns integer ids into floats unasked."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return unicodedata.normalize("NFC", text).strip()


def fold(name: object) -> str:
    """A column's name without what differs between files: letter case and spacing."""
    return " ".join(spell(name).casefold().split())


def unused_name(wanted: str, taken: Iterable[str]) -> str:
    """A name for a new column, with underscores added if another column has it."""
    existing = set(map(fold, taken))
    while fold(wanted) in existing:
        wanted += "_"
    return wanted


def natural_order(text: str) -> tuple[float, list[str], str]:
    """A sort key that puts numbers in order of size, and 'week 2' before 'week 10'."""
    number = float(text) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) else np.inf
    pieces = re.split(r"([0-9]+)", text)
    return number, [p.zfill(30) if i % 2 else p for i, p in enumerate(pieces)], text


def label_index(texts: Iterable[str]) -> pd.Index:
    """An index of integers if every label is the plain spelling of one, and else of text."""
    texts = list(texts)
    if all(re.fullmatch(INTEGER, text) for text in texts):
        return pd.Index([int(text) for text in texts], dtype="int64")
    return pd.Index(texts, dtype=object)


def _plain_integers(distinct: pd.Index) -> Int[np.ndarray, " label"] | None:
    """The labels as integers, if all of them are. This saves spelling out millions of ids."""
    if isinstance(distinct.dtype, pd.StringDtype):
        if distinct.str.endswith(".0").all():  # as pandas writes ids that it has widened
            distinct = distinct.str.removesuffix(".0")
        plain = distinct.str.fullmatch(INTEGER).all()
    else:
        plain = distinct.dtype.kind in "if" and ((distinct % 1 == 0) & (abs(distinct) < 1e18)).all()
    return distinct.astype("int64").to_numpy() if plain else None


def encode(values: pd.Series) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    """Codes and sorted labels, with -1 for a missing value. A categorical keeps its own order."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    codes, distinct = pd.factorize(values, sort=ordered)
    if not ordered and (numbers := _plain_integers(distinct)) is not None:
        order = np.argsort(numbers)
        return np.append(np.argsort(order), -1)[codes], pd.Index(numbers[order])
    texts = [spell(value) for value in distinct]
    kept = list(dict.fromkeys(text for text in texts if text))
    if not ordered:
        kept.sort(key=natural_order)
    places = pd.Index(kept, dtype=object).get_indexer(texts)
    return np.append(places, -1)[codes], label_index(kept)


def places(wanted: Iterable[object], labels: Iterable[object]) -> Int[np.ndarray, " wanted"]:
    """Find the positions of some labels among others.

    Two labels match if they are spelt the same, whatever their types: 7, 7.0 and "7" are one label.
    Use it to match the subjects or alternatives of new data to the fitted ones.

    Args:
        wanted: The labels to look for.
        labels: The labels to look among, which must be distinct.

    Returns:
        An integer array with each wanted label's position in `labels`, or -1 if it is absent.
    """
    known = pd.Index([spell(label) for label in labels], dtype=object)
    return known.get_indexer([spell(label) for label in wanted])


def place(wanted: object, labels: Iterable[object], what: str) -> int:
    """The position of one label. If it is absent, the error says that it is not `what`."""
    position = int(places([wanted], labels)[0])
    if position < 0:
        raise InputError(f"'{wanted}' is not {what}. {suggestion(wanted, labels)}")
    return position
