"""Probabilities of consideration sets, where alternatives enter independently in each cluster."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxchoice.data.labels import place, spell
from jaxchoice.errors import InputError

MOST_TO_ENUMERATE = 12


def named_sets(
    inside: pd.Index, sets: Iterable[Iterable[object]] | None, outside: object = None
) -> tuple[list[str], Bool[np.ndarray, "set inside"]]:
    """The names and the members of the given sets, or by default of all sets, smallest first.

    An outside option is in every set, but is left out of the names. So with one, the set that holds
    no inside alternative is listed too.
    """
    if sets is None:
        if len(inside) > MOST_TO_ENUMERATE:
            raise InputError(
                f"{len(inside)} alternatives make too many sets to list. Name the sets you want."
            )
        sizes = range(outside is None, len(inside) + 1)
        sets = [members for size in sizes for members in itertools.combinations(inside, size)]
    masks = []
    for members in sets:
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise InputError(f"Each set must be a list of alternatives, as in [[{members!r}]].")
        members = [m for m in members if outside is None or spell(m) != spell(outside)]
        chosen = [place(member, inside, "an alternative") for member in members]
        masks.append(np.isin(np.arange(len(inside)), chosen))
    return [f"{{{', '.join(map(str, inside[mask]))}}}" for mask in masks], np.array(masks)


def non_empty_by_cluster(
    attention: Float[np.ndarray, "*cluster inside"],
) -> Float[np.ndarray, "*cluster"]:
    """The probability that a set from each cluster is not empty."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-attention).sum(-1))


def non_empty(
    weights: Float[np.ndarray, "draw cluster"], attention: Float[np.ndarray, "draw cluster inside"]
) -> Float[np.ndarray, " draw"]:
    """The probability that a set from the whole mixture is not empty."""
    return (weights * non_empty_by_cluster(attention)).sum(-1)


def set_probabilities(
    weights: Float[np.ndarray, "draw cluster"],
    attention: Float[np.ndarray, "draw cluster inside"],
    masks: Bool[np.ndarray, "set inside"],
    given_non_empty: bool,
) -> Float[np.ndarray, "draw set"]:
    """Each set's probability at each draw."""
    columns = [(weights * np.where(m, attention, 1 - attention).prod(-1)).sum(-1) for m in masks]
    probabilities = np.column_stack(columns)
    if given_non_empty:
        probabilities *= masks.any(1) / non_empty(weights, attention)[:, None]
    return probabilities
