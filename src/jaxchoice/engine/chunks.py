"""A sampler's chains on their devices, advanced a chunk at a time.

A chunk is one call of the compiled program. It has a fixed number of slots, each of which runs some
sweeps and records one draw.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from jaxchoice.engine import programs
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.programs import Plan, draw_shapes, seed_words, total_bytes
from jaxchoice.models.protocol import Dividing, Draws, Sampler

MOST_SLOTS = 100
# What one call of the compiled program may put out, over all the chains that it runs.
CHUNK_BYTES = 16 * 2**20
# Chunks are kept about this short, so that the progress bar moves and Ctrl-C is heard.
CHUNK_SECONDS = 2.0


class Output(NamedTuple):
    """What a chunk yields, with the axes (chain, slot, ...)."""

    population: Draws
    details: Draws
    stats: Draws


def stack(trees: list[PyTree]) -> PyTree:
    """Pytrees of one structure, joined on the host along a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def wanted(output: PyTree, plan: Plan, axis: int) -> Output:
    """Copy to the host what a plan asks for, from a program's output with its slots on `axis`."""
    population, details, stats = output
    used, detailed, before = len(plan.first), np.flatnonzero(plan.detailed), (slice(None),) * axis

    def slots(values: Array, index: slice | np.ndarray, count: int) -> np.ndarray:
        if not count:
            return np.empty((*values.shape[:axis], 0, *values.shape[axis + 1 :]), values.dtype)
        # Values with room for one slot are those of the last.
        return np.asarray(values)[(*before, index if values.shape[axis] > 1 else slice(None))]

    warming_up = plan.gain.any()
    return Output(
        jax.tree.map(lambda x: slots(x, slice(used), 0 if warming_up else used), population),
        jax.tree.map(lambda x: slots(x, detailed, detailed.size), details),
        jax.tree.map(lambda x: slots(x, slice(used), used), stats),
    )


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(
        {"float32": np.float64, "int32": np.int64}.get(array.dtype.name, array.dtype)
    )


class Chains:
    """The chains' states on their devices, and the compiled program that advances them.

    Samplers, states and draws come in and go out on the host, in float64 whatever the run's
    precision.
    """

    def __init__(self, seed: int, count: int, placement: Placement) -> None:
        self.compile_seconds = 0.0
        self._count, self._placement = count, placement
        self._one_loop = programs.in_one_loop(placement)
        # Where chains do not divide evenly over devices, copies of the last fill the gaps.
        spare = -count % len(placement.devices) if placement.shard == "chains" else 0
        self._lanes = [*range(count), *[count - 1] * spare]
        self._at_once = len(self._lanes) if placement.vmapped else 1
        self._placed: dict[int, tuple[object, Array]] = {}
        self._shapes: programs.Signature | None = None
        with placement.active():
            self._words = self._by_chain([seed_words(seed, chain) for chain in range(count)])

    def _put(self, tree: PyTree, axis: str | None = None) -> PyTree:
        placement = self._placement
        target = placement.devices[0]
        if placement.shard:
            target = NamedSharding(placement.mesh, PartitionSpec(*[axis] * bool(axis)))
        # By way of NumPy, so that a state read from a checkpoint has the very same types.
        return jax.device_put(jax.tree.map(np.asarray, tree), target)

    def _by_chain(self, trees: list[PyTree]) -> PyTree:
        if not self._placement.vmapped:
            return self._put(trees)
        stacked = stack([trees[lane] for lane in self._lanes])
        return self._put(stacked, "chains" if self._placement.shard == "chains" else None)

    def _place(self, sampler: Sampler) -> tuple[int | None, ...]:
        """Send what has changed to the devices. Returns the lengths of any split leaves."""
        leaves, structure = jax.tree.flatten(sampler)
        split = set()
        if self._placement.shard == "data" and isinstance(sampler, Dividing):
            split = {id(leaf) for leaf in jax.tree.leaves(sampler.divisible()) if leaf.size}

        def placed(leaf: np.ndarray | Array) -> Array:
            if id(leaf) in self._placed:
                return self._placed[id(leaf)][1]
            if id(leaf) not in split:
                return self._put(leaf)
            widths = [(0, -len(leaf) % len(self._placement.devices))] + [(0, 0)] * (leaf.ndim - 1)
            return self._put(np.pad(leaf, widths), "data")

        # Each leaf is kept alive here, so that Python cannot reuse its id for another array.
        self._placed = {id(leaf): (leaf, placed(leaf)) for leaf in leaves}
        self._sampler = jax.tree.unflatten(
            structure, [self._placed[id(leaf)][1] for leaf in leaves]
        )
        return tuple(len(leaf) if id(leaf) in split else None for leaf in leaves)

    def _size_chunks(self, sampler: Sampler, state: PyTree) -> None:
        self._draw = population, details = draw_shapes(sampler, state)
        slot_bytes = self._at_once * total_bytes(population if self._one_loop else details)
        self.slots = int(np.clip(CHUNK_BYTES // max(slot_bytes, 1), 1, MOST_SLOTS))

    def load(self, sampler: Sampler, states: list[PyTree]) -> None:
        """Put a sampler and states on the devices, and compile if their shapes are new."""
        self._size_chunks(sampler, states[0])
        with self._placement.active():
            lengths, self._states = self._place(sampler), self._by_chain(states)
            if (shapes := programs.signature((sampler, states[0]))) == self._shapes:
                return
            chain_inputs = self._words, self._states
            plan = self.padded(Plan(*[np.zeros(0)] * 4))
            self._program, seconds = programs.compiled(
                self._placement,
                lengths,
                self._sampler,
                *(chain_inputs if self._placement.vmapped else (part[0] for part in chain_inputs)),
                plan,
            )
        self._shapes = shapes
        self.compile_seconds += seconds

    def padded(self, plan: Plan) -> Plan:
        """A plan with the length and the types that the compiled program takes."""
        bits = self._placement.precision.removeprefix("float")
        kinds = f"int{bits}", f"int{bits}", f"float{bits}", "bool"
        padded = Plan(*(np.zeros(self.slots, kind) for kind in kinds))
        for whole, column in zip(padded, plan, strict=True):
            whole[: len(column)] = column
        return padded

    def working_bytes(self) -> int:
        """The inputs, outputs and scratch space of one call of the program, on one device."""
        return self._program.working_bytes

    def next_length(self, last_length: int, seconds: float) -> int:
        """How many slots the next chunk should use, given how long the last one took."""
        return int(np.clip(CHUNK_SECONDS * last_length / seconds, 1, self.slots))

    def _on_host(self, states: PyTree) -> list[PyTree]:
        states = jax.device_get(states)
        if self._placement.precision == "float32":
            states = jax.tree.map(_widened, states)
        if not self._placement.vmapped:
            return states
        leaves, structure = jax.tree.flatten(states)
        return [
            jax.tree.unflatten(structure, [x[c, ...] for x in leaves]) for c in range(self._count)
        ]

    def snapshot(self) -> Callable[[], list[PyTree]]:
        """A function that gives each chain's present state. Until it is called, none is copied."""
        states = self._states
        return cache(lambda: self._on_host(states))

    def _run(self, plan: Plan, pool: ThreadPoolExecutor) -> tuple[int, Output]:
        """Call the program once. Returns how many of the plan's slots ran, and their output."""
        padded, vmapped = self.padded(plan), self._placement.vmapped

        def run(words: UInt32[Array, "*chain 3"], state: PyTree) -> tuple[PyTree, Output]:
            with self._placement.active():
                state, output = self._program.run(self._sampler, words, state, padded)
                return state, wanted(output, plan, axis=int(vmapped))

        if vmapped:
            self._states, output = run(self._words, self._states)
            return len(plan.first), jax.tree.map(lambda x: x[: self._count], output)
        # Sharded programs communicate between devices, and would deadlock if run at once.
        map_chains: Callable[..., Iterator] = map if self._placement.shard else pool.map
        states, outputs = zip(*map_chains(run, self._words, self._states), strict=True)
        self._states = list(states)
        return len(plan.first), stack(list(outputs))

    def advance(self, plan: Plan, pool: ThreadPoolExecutor) -> Output:
        """Run a plan of up to `slots` slots.

        `details` come back only for its `detailed` slots, and `population` only after warm-up.
        """
        outputs = []
        while plan.first.size:
            stop = plan.detailed.argmax() + 1 if self._one_loop and plan.detailed.any() else None
            done, output = self._run(plan.part(slice(stop)), pool)
            outputs.append(output)
            plan = plan.part(slice(done, None))
        population, details, stats = jax.tree.map(lambda *x: np.concatenate(x, 1), *outputs)
        draws = jax.tree.map(lambda x, y: np.asarray(x, y.dtype), (population, details), self._draw)
        return Output(draws[0], draws[1], stats)
