"""The compiled unit of work: a short run of draws for every chain."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxchoice.engine.devices import working_on
from jaxchoice.kernels.compiling import CPU_OPTIONS, EMITTER_FAULT, OLDER_EMITTER
from jaxchoice.models.protocol import Draws, Sampler
from jaxchoice.random import splitmix_key

MOST_SLOTS = 100
CHUNK_BYTES = 16 * 2**20


class Plan(NamedTuple):
    """What each slot of a chunk does. One compiled program serves every plan."""

    first: Int[np.ndarray, " slot"]  # the number of its first sweep
    sweeps: Int[np.ndarray, " slot"]  # zero in a slot that is not needed
    gain: Float[np.ndarray, " slot"]
    detailed: Bool[np.ndarray, " slot"]


class Output(NamedTuple):
    """What a chunk yields, with the axes (chain, slot, ...)."""

    population: Draws
    details: Draws
    stats: Draws


def total_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def draw_shapes(sampler: Sampler, state: PyTree) -> tuple[PyTree, PyTree]:
    """The shapes of one draw's population values and details."""
    return jax.eval_shape(
        lambda s, x: (s.population(x), s.details(jax.random.key(0), x)), sampler, state
    )


def _chain(sampler: Sampler, key: PRNGKeyArray, state: PyTree, plan: Plan) -> tuple[PyTree, Any]:
    # Jitted so that finding the shapes of its statistics does not trace the sweep a second time.
    step = jax.jit(lambda *arguments: sampler.step(*arguments))
    key_sweeps, key_details = jax.random.split(key)

    def zeros(shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def slot(state: PyTree, task: Any) -> tuple[PyTree, Any]:
        # Keys follow the sweep's number, so draws do not depend on how the run is chunked.
        def sweep(number: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            return step(jax.random.fold_in(key_sweeps, number), carry[0], task.gain)

        stats = zeros(jax.eval_shape(step, key_sweeps, state, task.gain)[1])
        state, stats = jax.lax.fori_loop(
            task.first, task.first + task.sweeps, sweep, (state, stats)
        )
        population, details = draw_shapes(sampler, state)
        population = jax.lax.cond(
            task.sweeps > 0, lambda: sampler.population(state), lambda: zeros(population)
        )
        details = jax.lax.cond(
            task.detailed,
            lambda: sampler.details(jax.random.fold_in(key_details, task.first), state),
            lambda: zeros(details),
        )
        return state, (population, details, stats)

    return jax.lax.scan(slot, state, plan)


_one_chain = jax.jit(_chain, compiler_options=CPU_OPTIONS)
_all_chains = jax.jit(jax.vmap(_chain, (None, 0, 0, None)))


class Chains:
    """A sampler and its chains' states on a device. Use it inside `working_on(device)`."""

    def __init__(self, seed: int, count: int, device: Any, vmapped: bool) -> None:
        self.compile_seconds = 0.0
        self._device, self._vmapped = device, vmapped
        self._keys = jax.vmap(jax.random.fold_in, (None, 0))(splitmix_key(seed), np.arange(count))
        self._own_keys = list(self._keys)
        self._shapes: Any = None

    def load(self, sampler: Sampler, states: list[PyTree]) -> None:
        """Put a sampler and states on the device, and compile if their shapes are new."""
        self.sampler = jax.device_put(sampler, self._device)
        stacked = jax.tree.map(lambda *x: np.stack(x), *states) if self._vmapped else states
        self._states = jax.device_put(stacked, self._device)
        shapes = jax.tree.flatten(jax.tree.map(jax.typeof, (sampler, states[0])))
        if shapes == self._shapes:
            return
        started, self._shapes = time.perf_counter(), shapes
        self.detail_bytes = total_bytes(draw_shapes(sampler, states[0])[1])
        self.slots = int(np.clip(CHUNK_BYTES // max(self.detail_bytes, 1), 1, MOST_SLOTS))
        plan = Plan(*(np.zeros(self.slots, kind) for kind in (int, int, float, bool)))
        if self._vmapped:
            lowered = _all_chains.lower(self.sampler, self._keys, self._states, plan)
        else:
            lowered = _one_chain.lower(self.sampler, self._own_keys[0], self._states[0], plan)
        try:
            self._program = lowered.compile()
        except jax.errors.JaxRuntimeError as error:
            if EMITTER_FAULT not in str(error):
                raise
            self._program = lowered.compile(OLDER_EMITTER)
        self.compile_seconds += time.perf_counter() - started

    def working_bytes(self) -> int:
        """The inputs and scratch space of one call of the compiled program."""
        memory: Any = self._program.memory_analysis()
        return int(memory.argument_size_in_bytes + memory.temp_size_in_bytes) if memory else 0

    def states(self) -> list[PyTree]:
        """Each chain's state, on the host."""
        states = jax.device_get(self._states)
        if not self._vmapped:
            return states
        return [jax.tree.map(lambda x, c=c: x[c], states) for c in range(len(self._own_keys))]

    def advance(self, plan: Plan, pool: ThreadPoolExecutor) -> Output:
        """Run a plan of up to `slots` slots. Only the detailed slots' details come back."""
        used, detailed = len(plan.first), np.flatnonzero(plan.detailed)
        padded = Plan(*(np.pad(column, (0, self.slots - used)) for column in plan))

        def run(key: PRNGKeyArray, state: PyTree) -> tuple[PyTree, Any]:
            with working_on(self._device):
                state, output = self._program(self.sampler, key, state, padded)
                return state, jax.device_get(output)

        if self._vmapped:
            self._states, output = run(self._keys, self._states)
        else:
            states, outputs = zip(*pool.map(run, self._own_keys, self._states), strict=True)
            self._states, output = list(states), jax.tree.map(lambda *x: np.stack(x), *outputs)
        population, details, stats = output
        population, stats = jax.tree.map(lambda x: x[:, :used], (population, stats))
        return Output(population, jax.tree.map(lambda x: x[:, detailed], details), stats)
