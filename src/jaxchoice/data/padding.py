"""Padding choice histories of unequal length into rectangular, masked arrays."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.layouts import parts

LONGEST_BLOCK = 16


def refuse_oversize(data: ChoiceData, terms: int) -> None:
    """Refuse data whose padded (occasion, alternative, term) array would be too large."""
    parts.refuse_oversize(len(data.occasions), len(data.alternatives), terms)


def in_blocks(
    data: ChoiceData, matrix: Float[np.ndarray, "row term"]
) -> tuple[
    Float[np.ndarray, "block slot alt term"],
    Bool[np.ndarray, "block slot alt"],
    Int[np.ndarray, "block slot"],
    Int[np.ndarray, " block"],
]:
    """Cut each subject's occasions into blocks of one length, and pad the last of them.

    Padding everyone to the longest history would let one long history set the cost of all.

    Returns:
        The regressors, the availability mask, the chosen alternatives, and each block's subject. A
            slot holds one occasion, and nothing is available in a slot that is padding.
    """
    counts, alts = np.bincount(data.subject), len(data.alternatives)
    # Choose the cheapest length. A block costs its utilities, a row of sums and a fixed overhead.
    slots = min(
        range(1, LONGEST_BLOCK + 1),
        key=lambda length: np.ceil(counts / length).sum() * ((length + 0.15) * alts + 12),
    )
    owner = np.repeat(np.arange(counts.size), -(-counts // slots))
    slot_of_occasion = np.searchsorted(owner, data.subject) * slots + data.turn
    x = np.zeros((owner.size * slots, alts, matrix.shape[1]))
    available, chosen = np.zeros(x.shape[:2], bool), np.zeros(len(x), int)
    x[slot_of_occasion[data.occasion], data.alternative] = matrix
    available[slot_of_occasion], chosen[slot_of_occasion] = data.available, data.choices()
    shape = (owner.size, slots)
    return (
        x.reshape(*shape, *x.shape[1:]),
        available.reshape(*shape, alts),
        chosen.reshape(shape),
        owner,
    )
