"""Ragged rows to rectangular, masked arrays."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.layouts import parts

LONGEST_BLOCK = 16


def refuse_oversize(data: ChoiceData, terms: int) -> None:
    """Stop before allocating a rectangle that no workstation holds."""
    parts.refuse_oversize(len(data.occasions), len(data.alternatives), terms)


def in_blocks(
    data: ChoiceData, matrix: Float[np.ndarray, "row term"]
) -> tuple[
    Float[np.ndarray, "block slot alt term"],
    Bool[np.ndarray, "block slot alt"],
    Int[np.ndarray, "block slot"],
    Int[np.ndarray, " block"],
]:
    """Cut each subject's occasions into blocks of one length: x, available, chosen and owner.

    Padding everyone to the longest history would let one long history set the cost of all.
    """
    counts, alts = np.bincount(data.subject), len(data.alternatives)
    # Beyond its cells, a block costs a row of sums and a fixed overhead.
    slots = min(
        range(1, LONGEST_BLOCK + 1),
        key=lambda length: np.ceil(counts / length).sum() * ((length + 0.15) * alts + 12),
    )
    owner = np.repeat(np.arange(counts.size), -(-counts // slots))
    cell = np.searchsorted(owner, data.subject) * slots + data.turn
    x = np.zeros((owner.size * slots, alts, matrix.shape[1]))
    available, chosen = np.zeros(x.shape[:2], bool), np.zeros(len(x), int)
    x[cell[data.occasion], data.alternative] = matrix
    available[cell], chosen[cell] = data.available, data.choices()
    shape = (owner.size, slots)
    return (
        x.reshape(*shape, *x.shape[1:]),
        available.reshape(*shape, alts),
        chosen.reshape(shape),
        owner,
    )
