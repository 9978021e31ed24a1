"""The compiled program that runs one chunk of draws. Programs are cached for later fits."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxchoice._xla import across_chains
from jaxchoice._xla.compiling import CPU_OPTIONS, EMITTER_FAULT, GPU_OPTIONS, OLDER_EMITTER
from jaxchoice.engine.devices import Placement
from jaxchoice.models.protocol import Sampler
from jaxchoice.random import splitmix_key

# Older programs are dropped, so that fitting data of many shapes does not fill the memory.
KEPT_PROGRAMS = 12
# A pytree's structure and its leaves' shapes, which is all that a program depends on.
Signature = tuple[jax.tree_util.PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]


class Plan(NamedTuple):
    """What each slot of a chunk does. One compiled program serves every plan."""

    first: Int[np.ndarray, " slot"]  # the number of its first sweep
    sweeps: Int[np.ndarray, " slot"]  # zero in a slot that is not needed
    gain: Float[np.ndarray, " slot"]  # the adaptation rate, which is zero after warm-up
    detailed: Bool[np.ndarray, " slot"]  # whether to record the individual-level values

    def part(self, slots: slice) -> "Plan":
        """The plan for some of the slots."""
        return Plan(*(column[slots] for column in self))


class Program(NamedTuple):
    """A chunk's program, compiled."""

    run: Callable[..., tuple[PyTree, PyTree]]
    working_bytes: int  # its inputs, outputs and scratch space, on one device


def total_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays or of their shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def signature(tree: PyTree) -> Signature:
    """The structure and shapes of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)


@lru_cache(KEPT_PROGRAMS)
def _draw_shapes(inputs: Signature) -> tuple[PyTree, PyTree]:
    return jax.eval_shape(
        lambda s, x: (s.population(x), s.details(jax.random.key(0), x)),
        *jax.tree.unflatten(*inputs),
    )


def draw_shapes(sampler: Sampler, state: PyTree) -> tuple[PyTree, PyTree]:
    """The shapes of one draw's population-level and individual-level values, in float64."""
    with jax.enable_x64(True):
        return _draw_shapes(signature((sampler, state)))


def seed_words(seed: int, chain: int) -> UInt32[np.ndarray, "3"]:
    """The seed and the chain's number as three 32-bit words, from which a program makes its key."""
    return np.array([seed >> 32, seed % 2**32, chain], np.uint32)


def _chain_key(words: UInt32[Array, "3"]) -> PRNGKeyArray:
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        key = splitmix_key(words[0].astype(int) << 32 | words[1])
    else:  # SplitMix needs 64-bit integers
        key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(key, words[2])


def _jitted(sampler: Sampler) -> tuple[Callable, ...]:
    """A sampler's three pure methods, jitted so that finding their shapes costs no second trace."""
    methods: tuple[Callable, ...] = sampler.step, sampler.population, sampler.details
    return tuple(jax.jit(lambda *x, f=f: f(*x)) for f in methods)


def _zeros(shapes: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def _only_if(wanted: Array, work: Callable, *arguments: PyTree) -> PyTree:
    shapes = jax.eval_shape(work, *arguments)
    return jax.lax.cond(wanted, lambda: work(*arguments), lambda: _zeros(shapes))


def run_chunk(
    sampler: Sampler, words: UInt32[Array, "3"], state: PyTree, plan: Plan
) -> tuple[PyTree, PyTree]:
    """Run one chain through a plan.

    Returns:
        The last state, and each slot's population-level values, individual-level values and sampler
            statistics. Values that the plan does not ask for mean nothing.
    """
    step, population, details = _jitted(sampler)
    key_sweeps, key_details = jax.random.split(_chain_key(words))

    def slot(state: PyTree, task: Any) -> tuple[PyTree, PyTree]:
        # Keys follow the sweep's number, so draws do not depend on how the run is chunked.
        def sweep(number: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            return step(jax.random.fold_in(key_sweeps, number), carry[0], task.gain)

        stats = _zeros(jax.eval_shape(step, key_sweeps, state, task.gain)[1])
        state, stats = jax.lax.fori_loop(
            task.first, task.first + task.sweeps, sweep, (state, stats)
        )
        return state, (
            _only_if(task.sweeps > 0, population, state),
            _only_if(task.detailed, details, jax.random.fold_in(key_details, task.first), state),
            stats,
        )

    return jax.lax.scan(slot, state, plan)


def run_in_one_loop(
    sampler: Sampler, words: UInt32[Array, "3"], state: PyTree, plan: Plan
) -> tuple[PyTree, PyTree]:
    """`run_chunk` for a GPU, where the host reads one loop's test for each sweep, and no more.

    The slots in use must come first, follow one another without a gap, and be of one length. Only
    the last of them may be detailed, so the individual-level values have room for just one slot.
    """
    step, population, details = _jitted(sampler)
    key_sweeps, key_details = jax.random.split(_chain_key(words))
    first, thin, sweeps = plan.first[0], plan.sweeps[0], plan.sweeps.sum()

    def sweep(count: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        slot = count // thin
        state, stats = step(
            jax.random.fold_in(key_sweeps, first + count), carry[0], plan.gain[slot]
        )
        # Each of a slot's sweeps writes over the one before, which leaves the last.
        return state, jax.tree.map(
            lambda slots, value: jax.lax.dynamic_update_index_in_dim(slots, value, slot, 0),
            *(carry[1], (population(state), stats)),
        )

    shapes = (
        jax.eval_shape(population, state),
        jax.eval_shape(step, key_sweeps, state, plan.gain[0])[1],
    )
    state, (draws, stats) = jax.lax.fori_loop(
        jnp.zeros_like(sweeps), sweeps, sweep, (state, _zeros(shapes, len(plan.first)))
    )
    key = jax.random.fold_in(key_details, first + sweeps - thin)
    last_details = _only_if(jnp.any(plan.detailed), details, key, state)
    return state, (draws, jax.tree.map(lambda x: x[None], last_details), stats)


def in_one_loop(placement: Placement, batched: bool = False) -> bool:
    """Whether chunks are run by `run_in_one_loop`, and not by `run_chunk`."""
    return placement.gpu_forms or batched


def laid_out(
    placement: Placement, lengths: tuple[int | None, ...] = (), batched: bool = False
) -> jax.stages.Wrapped:
    """A chunk's program, jitted for a placement.

    `lengths` gives the true length of each of the sampler's leaves that is split over devices.
    Those arrive padded, because only inside a program may a split be uneven. If it is `batched`,
    every argument but the plan has a first axis for several fits, which share nothing.
    """
    run = run_in_one_loop if in_one_loop(placement, batched) else run_chunk

    def chunk(sampler: Sampler, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        if placement.shard == "data":
            leaves, structure = jax.tree.flatten(sampler)
            sampler = jax.tree.unflatten(
                structure,
                [
                    x
                    if n is None
                    else jax.lax.with_sharding_constraint(x[:n], PartitionSpec("data"))
                    for x, n in zip(leaves, lengths, strict=True)
                ],
            )
        return run(sampler, *arguments)

    work: Any = chunk
    if placement.vmapped:
        # On a CPU the chains share nothing, so that the layout does not change their draws.
        name = across_chains.AXIS if placement.gpu_forms else None
        work = jax.vmap(chunk, (None, 0, 0, None), axis_name=name)
    if batched:
        work = jax.vmap(work, (0, 0, 0, None))
    whole, split = PartitionSpec(), PartitionSpec("chains")
    settings: Any = {"compiler_options": CPU_OPTIONS if placement.on_cpu else GPU_OPTIONS}
    if placement.shard == "chains":
        # Each device loops on its own, so none waits for another's slowest chain.
        specs: Any = {"in_specs": (whole, split, split, whole), "out_specs": split}
        work = jax.shard_map(work, mesh=placement.mesh, check_vma=False, **specs)
        # JAX would otherwise give empty arrays back unsplit, and the next call would refuse them.
        settings["out_shardings"] = NamedSharding(placement.mesh, split)
    elif placement.shard == "data":
        settings["out_shardings"] = NamedSharding(placement.mesh, whole)
    return jax.jit(work, **settings)


@lru_cache(KEPT_PROGRAMS)
def _compile(
    placement: Placement, lengths: tuple[int | None, ...], batched: bool, inputs: Signature
) -> Program:
    lowered = laid_out(placement, lengths, batched).lower(*jax.tree.unflatten(*inputs))
    try:
        run = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if EMITTER_FAULT not in str(error):
            raise
        run = lowered.compile(OLDER_EMITTER)
    if not (memory := run.memory_analysis()):
        return Program(run, 0)
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return Program(run, sum(sizes))


def compiled(
    placement: Placement, lengths: tuple[int | None, ...], *arguments: PyTree, batched: bool = False
) -> tuple[Program, float]:
    """The program for arguments that are on their devices, and the seconds spent compiling it."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=getattr(x, "sharding", None))
        for x in leaves
    )
    started, before = time.perf_counter(), _compile.cache_info().misses
    program = _compile(placement, lengths, batched, (structure, shapes))
    return program, (time.perf_counter() - started) * (_compile.cache_info().misses > before)
