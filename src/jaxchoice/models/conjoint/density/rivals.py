"""Choice probabilities as sums over sets of rivals, arranged on the host for `lifetimes`.

Suppose that a task has a none option, and that aspects go on being drawn after the choice is made.
Say that a set of alternatives is *broken* by the first aspect that some of its members lack. An
alternative wins outright if it outlives all its rivals. By inclusion and exclusion, the probability
of that is a signed sum, over the sets that it forms with some rivals, of the probability that the
set is broken by an aspect that the alternative has. Ties come from sets that are never broken, and
none is the remainder.

A set is broken by an aspect with a probability that is the aspect's weight times a lifetime. That
lifetime depends only on the aspects of other attributes that the set shares. So a *term* of the sum
gathers all the sets and breaking aspects of one task that have the same shared aspects.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.models.conjoint.density.lifetimes import PARTS, Pages
from jaxchoice.models.conjoint.density.paths import Design, distinct
from jaxchoice.models.records import on_host

# The sets double with each alternative, and a term's cost with each attribute.
MOST_ALTERNATIVES, MOST_ATTRIBUTES = 6, 9
FEWEST_SLOTS = 64
BLOCKS_IN_A_PAGE = 32


def suits(design: Design) -> bool:
    """Whether every task has a none option, and the sums are short enough to be worth having."""
    return bool(
        np.all(design.tasks.with_none)
        and design.place.max() < MOST_ALTERNATIVES
        and design.attribute.max() < MOST_ATTRIBUTES
    )


def _signed_sums(
    design: Design, chosen: Int[np.ndarray, " task"]
) -> tuple[
    Float[np.ndarray, " task"],
    Int[np.ndarray, " term"],
    Bool[np.ndarray, "term aspect"],
    Int[np.ndarray, "term aspect"],
]:
    """Each task's constant, and each term's task, shared aspects and multiples of the weights."""
    offered, none = np.asarray(design.tasks.offered), chosen < 0
    # The alternatives whose probabilities are needed. For none, they are all subtracted from one.
    winners, sign = np.where(none, offered, 1 << chosen.clip(0)), np.where(none, -1.0, 1.0)
    sets = np.arange(offered.max() + 1)
    task, members = np.nonzero(
        (np.bitwise_count(sets) > 1)
        & (sets & ~offered[:, None] == 0)
        & (sets & winners[:, None] != 0)
    )
    holders = np.asarray(design.tasks.holders)[task] & members[:, None]
    shared, size = holders == members[:, None], np.bitwise_count(members).astype(int)
    signs = sign[task] * (-1.0) ** size

    # Only a set that shares an aspect of every attribute can last to the end and tie. It does so
    # with a probability of one, less that of being broken.
    of_attribute = design.attribute == np.arange(design.attribute.max() + 1)[:, None]
    can_tie = (shared @ of_attribute.T).all(1)
    tie = signs * can_tie * (1 - 1 / size) * np.bitwise_count(members & winners[task])
    outlived = signs[:, None] * np.bitwise_count(holders & winners[task, None])
    multiples = ~shared * (outlived - tie[:, None])
    alone = sign * (np.bitwise_count(offered) == 1)
    constant = none + alone + np.bincount(task, tie, offered.size)

    row, attribute = np.nonzero((multiples != 0) @ of_attribute.T)
    task, shared = task[row], shared[row] & ~of_attribute[attribute]
    term, example = distinct(task, *np.packbits(shared, axis=1).T)
    merged = np.zeros((example.size, shared.shape[1]))
    np.add.at(merged, term, multiples[row] * of_attribute[attribute])
    merged = np.rint(PARTS * merged).astype(np.int16)
    kept = merged.any(1)
    return constant, task[example][kept], shared[example][kept], merged[kept]


def _packed(
    owner: Int[np.ndarray, " task"], counts: Int[np.ndarray, " task"], slots: int
) -> Int[np.ndarray, "3 task"]:
    """Each task's block, its turn there, and its first slot. A block has one subject's tasks."""
    places = np.zeros((3, owner.size), int)
    blocks: list[list[int]] = []  # each block's numbers of tasks and of terms
    subject = first = -1
    for task in np.lexsort((-counts, owner)):
        if owner[task] != subject:
            subject, first = owner[task], len(blocks)
        # Only a subject's latest blocks are searched, so that a long history takes linear time.
        open_blocks = range(max(first, len(blocks) - 8), len(blocks))
        block = next((b for b in open_blocks if blocks[b][1] + counts[task] <= slots), len(blocks))
        if block == len(blocks):
            blocks.append([0, 0])
        places[:, task] = block, *blocks[block]
        blocks[block] = [blocks[block][0] + 1, blocks[block][1] + counts[task]]
    return places


def make_pages(design: Design, chosen: Int[np.ndarray, " task"]) -> Pages:
    """The sums for these choices, which are places within tasks. The design must suit them."""
    constant, task, shared, multiples = _signed_sums(design, chosen)
    counts = np.bincount(task, minlength=constant.size)
    slots = max(FEWEST_SLOTS, counts.max())
    block, turn, first_slot = _packed(design.owner, counts.clip(1), slots)
    width = min(BLOCKS_IN_A_PAGE, block.max() + 1)
    (page, place), shape = np.divmod(block, width), (block.max() // width + 1, width)
    slot = first_slot[task] + np.arange(task.size) - np.searchsorted(task, task)

    def laid_out(values: np.ndarray) -> np.ndarray:
        table = np.zeros((*shape, *values.shape[1:], slots), values.dtype)
        table[page[task], place[task], ..., slot] = values
        return table

    constants, owner = np.ones((*shape, turn.max() + 1)), np.zeros(shape, np.int32)
    constants[page, place, turn], owner[page, place] = constant, design.owner
    by_attribute = np.split(
        shared.astype(np.int8), np.flatnonzero(np.diff(design.attribute)) + 1, 1
    )
    index = (place * constants.shape[2] + turn).astype(np.int32)
    return on_host(
        Pages,
        *(tuple(map(laid_out, by_attribute)), laid_out(multiples), laid_out(index[task])),
        *(constants, owner),
    )
