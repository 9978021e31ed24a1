"""A sampler's chains on their devices, advanced a chunk at a time.

A chunk is one call of the compiled program. It has a fixed number of slots, each of which runs some
sweeps and records one draw.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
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
CHUNK_BYTES = 16 * 2**20


class Output(NamedTuple):
    """What a chunk yields, with the axes (chain, slot, ...)."""

    population: Draws
    details: Draws
    stats: Draws


def _stack(*arrays: np.ndarray) -> np.ndarray:
    return np.stack(arrays)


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
        # Where chains do not divide evenly over devices, copies of the last fill the gaps.
        spare = -count % len(placement.devices) if placement.shard == "chains" else 0
        self._lanes = [*range(count), *[count - 1] * spare]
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
        stacked = jax.tree.map(_stack, *(trees[lane] for lane in self._lanes))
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

    def load(self, sampler: Sampler, states: list[PyTree]) -> None:
        """Put a sampler and states on the devices, and compile if their shapes are new."""
        self._draw = draw_shapes(sampler, states[0])
        self.slots = int(np.clip(CHUNK_BYTES // max(total_bytes(self._draw[1]), 1), 1, MOST_SLOTS))
        with self._placement.active():
            lengths, self._states = self._place(sampler), self._by_chain(states)
            if (shapes := programs.signature((sampler, states[0]))) == self._shapes:
                return
            chain_inputs = self._words, self._states
            plan = self._padded(Plan(*[np.zeros(0)] * 4))
            self._program, seconds = programs.compiled(
                self._placement,
                lengths,
                self._sampler,
                *(chain_inputs if self._placement.vmapped else (part[0] for part in chain_inputs)),
                plan,
            )
        self._shapes = shapes
        self.compile_seconds += seconds

    def _padded(self, plan: Plan) -> Plan:
        bits = self._placement.precision.removeprefix("float")
        kinds = f"int{bits}", f"int{bits}", f"float{bits}", "bool"
        padded = Plan(*(np.zeros(self.slots, kind) for kind in kinds))
        for whole, column in zip(padded, plan, strict=True):
            whole[: len(column)] = column
        return padded

    def working_bytes(self) -> int:
        """The inputs and scratch space of one call of the compiled program, on one device."""
        return self._program.working_bytes

    def states(self) -> list[PyTree]:
        """Each chain's state."""
        states = jax.tree.map(np.asarray, self._states)
        if self._placement.precision == "float32":
            states = jax.tree.map(_widened, states)
        if not self._placement.vmapped:
            return states
        return [jax.tree.map(lambda x, c=c: x[c, ...], states) for c in range(self._count)]

    def advance(self, plan: Plan, pool: ThreadPoolExecutor) -> Output:
        """Run a plan of up to `slots` slots. `details` come back only for its `detailed` slots."""
        used, detailed, padded = len(plan.first), np.flatnonzero(plan.detailed), self._padded(plan)

        def run(words: UInt32[Array, "*chain 3"], state: PyTree) -> tuple[PyTree, PyTree]:
            with self._placement.active():
                state, output = self._program.run(self._sampler, words, state, padded)
                return state, jax.tree.map(np.asarray, output)

        if self._placement.vmapped:
            self._states, output = run(self._words, self._states)
        else:
            # Sharded programs communicate between devices, and would deadlock if run at once.
            map_chains: Callable[..., Iterator] = map if self._placement.shard else pool.map
            states, outputs = zip(*map_chains(run, self._words, self._states), strict=True)
            self._states, output = list(states), jax.tree.map(_stack, *outputs)
        population, details, stats = jax.tree.map(lambda x: x[: self._count, :used], output)
        draws = population, jax.tree.map(lambda x: x[:, detailed], details)
        population, details = jax.tree.map(lambda x, y: np.asarray(x, y.dtype), draws, self._draw)
        return Output(population, details, stats)
