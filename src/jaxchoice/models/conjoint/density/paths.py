"""The states that elimination by aspects can pass through. They depend on the design alone.

A state is a task, its surviving alternatives, and the attributes that can still matter. In a forced
choice, an attribute that no longer tells survivors apart is left out, since drawing it changes
nothing. That merges most states.

Here a "draw" is the draw of an aspect, and a "pool" is a set of aspects whose weights are summed.
See `elimination.Paths`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError, rows
from jaxchoice.models.conjoint.attributes import inside_rows
from jaxchoice.models.conjoint.density.elimination import Paths, Stage, Task
from jaxchoice.models.records import on_host

# Sets of alternatives and of attributes are the bits of a 64-bit integer.
MOST_BITS = 62
POOLS_IN_A_BLOCK = 32
STATES_IN_TURN = 16
# One task in this many is traced first, if that makes enough of them to judge the rest by.
TRIAL_STRIDE, FEWEST_ON_TRIAL = 16, 100


class Design(NamedTuple):
    """Some data's tasks, on the host."""

    tasks: Task
    attribute: Int[np.ndarray, " aspect"]
    owner: Int[np.ndarray, " task"]
    occasion: Int[np.ndarray, " row"]
    place: Int[np.ndarray, " row"]  # within its task; -1 for the none option

    @classmethod
    def of(
        cls,
        data: ChoiceData,
        has: Bool[np.ndarray, "row aspect"],
        attribute: Int[np.ndarray, " aspect"],
    ) -> "Design":
        starts, inside = data.starts, inside_rows(data)
        place = np.where(inside, np.arange(inside.size) - starts[data.occasion], -1)
        if (late := place >= MOST_BITS).any():
            raise InputError(
                f"Elimination by aspects takes up to {MOST_BITS} alternatives in a task, and "
                f"{rows(data.attributes.index[late])} go past that. Use a screening rule instead."
            )
        bit = inside << place.clip(0)
        arrays: Any = (
            np.add.reduceat(has * bit[:, None], starts),
            np.add.reduceat(bit, starts),
            np.logical_or.reduceat(~inside, starts),
        )
        return cls(Task(*arrays), attribute, data.subject, data.occasion, place)


class _Arrivals(NamedTuple):
    """Draws of aspects, and the states that they lead to. A task's first state has parent -1."""

    task: Int[np.ndarray, " draw"]
    alive: Int[np.ndarray, " draw"]  # the surviving alternatives, as bits
    left: Int[np.ndarray, " draw"]  # the attributes that can still be drawn, as bits
    parent: Int[np.ndarray, " draw"]  # the state from which the draw is made
    weight: Int[np.ndarray, " draw"]  # an aspect's index, or -1 - k for pool k

    def take(self, index: np.ndarray) -> "_Arrivals":
        return _Arrivals(*(column[index] for column in self))


def distinct(*columns: np.ndarray) -> tuple[Int[np.ndarray, " row"], Int[np.ndarray, " kind"]]:
    """Number the distinct rows of these columns, in the order of the first column.

    Returns each row's number, and the index of one row that has each number.
    """
    kind = np.zeros(len(columns[0]), int)
    for column in columns:
        codes, labels = pd.factorize(column)
        kind = pd.factorize(kind * len(labels) + codes)[0]
    example = np.zeros(kind.max(initial=-1) + 1, int)
    example[kind] = np.arange(kind.size)
    order = np.argsort(columns[0][example], kind="stable")
    return np.argsort(order)[kind], example[order]


def _interleaved(child: Int[np.ndarray, " draw"]) -> Int[np.ndarray, " draw"]:
    """An order of the draws in which a few neighbouring states take turns.

    Consecutive additions then go to different sums, so the CPU need not wait for each to finish.
    """
    order = np.argsort(child, kind="stable")
    child = child[order]
    turn = np.arange(child.size) - np.searchsorted(child, child)
    return order[np.lexsort((turn, child // STATES_IN_TURN))]


def _mattering(design: Design, arrivals: _Arrivals) -> _Arrivals:
    """The same arrivals, without the attributes that can no longer affect the outcome."""
    task, alive = arrivals.task, arrivals.alive
    splits = -np.asarray(design.tasks.with_none)[task].astype(int)
    for holders, attribute in zip(design.tasks.holders.T, design.attribute, strict=True):
        held = holders[task] & alive
        splits |= ((held != 0) & (held != alive)) << attribute
    return arrivals._replace(left=np.where(np.bitwise_count(alive) > 1, arrivals.left & splits, 0))


def _in_blocks(owner: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's distinct pools in blocks, the blocks' owners, and each pool's slot in them."""
    packed = np.packbits(masks, axis=1)
    words = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view(np.int64)
    kind, example = distinct(owner, *words.T)
    owner = owner[example]
    counts = np.bincount(owner)
    block_owner = np.repeat(np.arange(counts.size), -(-counts // POOLS_IN_A_BLOCK))
    slot = np.searchsorted(block_owner, owner) * POOLS_IN_A_BLOCK
    slot += np.arange(owner.size) - np.searchsorted(owner, owner)
    pools = np.zeros((block_owner.size * POOLS_IN_A_BLOCK, masks.shape[1]), bool)
    pools[slot] = masks[example]
    return pools.reshape(-1, POOLS_IN_A_BLOCK, masks.shape[1]).T.copy(), block_owner, slot[kind]


class _Tracer:
    """Lists the states stage by stage, from the most attributes left to none."""

    def __init__(self, design: Design, outcomes: np.ndarray) -> None:
        self.design, self.task, self.place = (
            design,
            design.occasion[outcomes],
            design.place[outcomes],
        )
        count, inside = design.owner.size, self.place >= 0
        self.wanted, self.none_wanted = np.zeros(count, int), np.zeros(count, bool)
        np.bitwise_or.at(self.wanted, self.task[inside], 1 << self.place[inside])
        self.none_wanted[self.task[~inside]] = True
        self.waiting: list[list[_Arrivals]] = [[] for _ in range(design.attribute.max() + 2)]
        self.pools = [(np.zeros(0, int), np.zeros((0, design.attribute.size), bool))]
        self.states = 0
        all_attributes, absent = (
            np.full(count, 2 ** (len(self.waiting) - 1) - 1),
            np.full(count, -1),
        )
        self._queue(
            _Arrivals(np.arange(count), design.tasks.offered, all_attributes, absent, absent)  # type: ignore[arg-type]
        )

    def _queue(self, arrivals: _Arrivals) -> None:
        arrivals = _mattering(self.design, arrivals)
        stage = np.bitwise_count(arrivals.left)
        for number, waiting in enumerate(self.waiting):
            waiting.append(arrivals.take(stage == number))

    def _pool(self, task: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Record a pool of aspects for each of these tasks, and return the pools' numbers."""
        first = sum(len(owner) for owner, _ in self.pools)
        self.pools.append((self.design.owner[task], masks))
        return first + np.arange(len(task))

    def expand(self, states: _Arrivals) -> np.ndarray:
        """Queue each draw from these states that can lead to a wanted outcome.

        Returns, for each state, the number of the pool of all the aspects that can be drawn there.
        """
        task, alive, left = states[:3]
        number, self.states = self.states + np.arange(task.size), self.states + task.size
        drawable, fatal = np.zeros((2, task.size, self.design.attribute.size), bool)
        with_none = np.asarray(self.design.tasks.with_none)[task]
        wanted, none_wanted = self.wanted[task], self.none_wanted[task]
        for aspect, attribute in enumerate(self.design.attribute):
            held, unused = (
                np.asarray(self.design.tasks.holders)[task, aspect] & alive,
                left >> attribute & 1 > 0,
            )
            drawable[:, aspect] = unused & (with_none | (held != 0))
            fatal[:, aspect] = unused & none_wanted & (held == 0)
            useful = (held & wanted != 0) | (none_wanted & (np.bitwise_count(held) > 1))
            arrivals = _Arrivals(task, held, left & ~(1 << attribute), number, 0 * task + aspect)
            self._queue(arrivals.take(unused & useful))
        ending = fatal.any(1)
        nobody, weight = np.zeros(ending.sum(), int), -1 - self._pool(task[ending], fatal[ending])
        self._queue(_Arrivals(task[ending], nobody, nobody, number[ending], weight))
        return self._pool(task, drawable)

    def ends(self, states: _Arrivals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of a last state and an outcome, and the outcome's probability in that state."""
        outcome = np.full((self.wanted.size, self.place.max() + 2), -1)
        outcome[self.task, self.place] = np.arange(self.task.size)
        won = [states.alive >> k & 1 > 0 for k in range(outcome.shape[1] - 1)] + [states.alive == 0]
        state, place = np.nonzero(np.column_stack(won) & (outcome >= 0)[states.task])
        share = 1 / np.maximum(np.bitwise_count(states.alive[state]), 1)
        return state, outcome[states.task[state], place], share


def trace_paths(
    design: Design, outcomes: Int[np.ndarray, " outcome"], most_states: int
) -> Paths | None:
    """The paths to the given rows, in NumPy arrays, or `None` if they take too many states."""
    tracer, traced = _Tracer(design, outcomes), []
    for stage in reversed(range(len(tracer.waiting))):
        arrivals = _Arrivals(*map(np.concatenate, zip(*tracer.waiting[stage], strict=True)))
        tracer.waiting[stage].clear()
        child, example = distinct(*arrivals[:3])
        if tracer.states + example.size > most_states:
            return None
        states = arrivals.take(example)
        if example.size or not stage:
            first = np.isin(np.arange(example.size), child[arrivals.parent < 0])
            pool = tracer.expand(states) if stage else np.zeros(0, int)
            draws = np.flatnonzero(arrivals.parent >= 0)
            draws = draws[_interleaved(child[draws])]
            traced.append((first, pool, arrivals.take(draws), child[draws]))

    pools, block_owner, slot = _in_blocks(*map(np.concatenate, zip(*tracer.pools, strict=True)))
    aspects, lookups, stages = design.attribute.size, [], []
    slot += (design.owner.max() + 1) * aspects
    for first, pool, drawn, child in traced:
        weight = design.owner[drawn.task] * aspects + drawn.weight
        weight[drawn.weight < 0] = slot[-1 - drawn.weight[drawn.weight < 0]]
        lookups += [weight, slot[pool]]
        stages.append(on_host(Stage, first, drawn.parent.astype(np.int32), child.astype(np.int32)))
    return on_host(
        Paths,
        *(pools, block_owner, np.concatenate(lookups).astype(np.int32), tuple(stages)),
        *(*tracer.ends(states), design.owner[tracer.task]),
    )


def paths_to_every_row(design: Design, most_states: int) -> Paths | None:
    """`trace_paths` for all the rows.

    Finding that they take too many states would take seconds. So it also gives `None` if a sample
    of the tasks takes over twice its share of the states.
    """
    count = design.owner.size
    if count >= TRIAL_STRIDE * FEWEST_ON_TRIAL:
        # A regular stride could fall in step with the subjects' sequences of tasks.
        on_trial = np.random.default_rng(0).permutation(count) < count // TRIAL_STRIDE
        kept = on_trial[design.occasion]
        sample = Design(
            Task._make(column[on_trial] for column in design.tasks),
            *(design.attribute, design.owner[on_trial]),
            *((on_trial.cumsum() - 1)[design.occasion[kept]], design.place[kept]),
        )
        if trace_paths(sample, np.arange(kept.sum()), 2 * most_states // TRIAL_STRIDE) is None:
            return None
    return trace_paths(design, np.arange(design.place.size), most_states)
