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
from jaxchoice._xla.platforms import on_gpu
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


class Program(NamedTuple):
    """`run_chunk`, compiled."""

    run: Callable[..., tuple[PyTree, PyTree]]
    working_bytes: int  # its inputs and scratch space, on one device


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


def run_chunk(
    sampler: Sampler, words: UInt32[Array, "3"], state: PyTree, plan: Plan
) -> tuple[PyTree, PyTree]:
    """Run one chain through a plan.

    Returns:
        The last state, and each slot's population-level values, individual-level values and sampler
            statistics. Values that the plan does not ask for mean nothing.
    """
    # Jitted so that finding the shapes of its statistics does not trace the sweep a second time.
    step = jax.jit(lambda *arguments: sampler.step(*arguments))
    population, details = (
        jax.jit(lambda *x, f=f: f(*x)) for f in (sampler.population, sampler.details)
    )
    key_sweeps, key_details = jax.random.split(_chain_key(words))

    def zeros(shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def only_if(wanted: Array, work: Callable, *arguments: PyTree) -> PyTree:
        shapes = jax.eval_shape(work, *arguments)
        return jax.lax.cond(wanted, lambda: work(*arguments), lambda: zeros(shapes))

    def slot(state: PyTree, task: Any) -> tuple[PyTree, PyTree]:
        # Keys follow the sweep's number, so draws do not depend on how the run is chunked.
        def sweep(number: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            return step(jax.random.fold_in(key_sweeps, number), carry[0], task.gain)

        stats = zeros(jax.eval_shape(step, key_sweeps, state, task.gain)[1])
        state, stats = jax.lax.fori_loop(
            task.first, task.first + task.sweeps, sweep, (state, stats)
        )
        return state, (
            # On a GPU, the host's test would cost more than these few small arrays do.
            population(state) if on_gpu() else only_if(task.sweeps > 0, population, state),
            only_if(task.detailed, details, jax.random.fold_in(key_details, task.first), state),
            stats,
        )

    return jax.lax.scan(slot, state, plan)


def laid_out(placement: Placement, lengths: tuple[int | None, ...] = ()) -> jax.stages.Wrapped:
    """`run_chunk`, jitted for a placement.

    `lengths` gives the true length of each of the sampler's leaves that is split over devices.
    Those arrive padded, because only inside a program may a split be uneven.
    """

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
        return run_chunk(sampler, *arguments)

    work: Any = chunk
    if placement.vmapped:
        # On a CPU the chains share nothing, so that the layout does not change their draws.
        name = across_chains.AXIS if placement.gpu_forms else None
        work = jax.vmap(chunk, (None, 0, 0, None), axis_name=name)
    whole, split = PartitionSpec(), PartitionSpec("chains")
    settings: Any = {"compiler_options": CPU_OPTIONS if placement.on_cpu else GPU_OPTIONS}
    if placement.shard == "chains":
        # Each device loops on its own, so none waits for another's slowest chain.
        specs: Any = {"in_specs": (whole, split, split, whole), "out_specs": split}
        work = jax.shard_map(work, mesh=placement.mesh, check_vma=False, **specs)
    elif placement.shard == "data":
        settings["out_shardings"] = NamedSharding(placement.mesh, whole)
    return jax.jit(work, **settings)


@lru_cache(KEPT_PROGRAMS)
def _compile(placement: Placement, lengths: tuple[int | None, ...], inputs: Signature) -> Program:
    lowered = laid_out(placement, lengths).lower(*jax.tree.unflatten(*inputs))
    try:
        run = lowered.compile()
    except jax.errors.JaxRuntimeError as error:
        if EMITTER_FAULT not in str(error):
            raise
        run = lowered.compile(OLDER_EMITTER)
    memory = run.memory_analysis()
    return Program(run, memory.argument_size_in_bytes + memory.temp_size_in_bytes if memory else 0)


def compiled(
    placement: Placement, lengths: tuple[int | None, ...], *arguments: PyTree
) -> tuple[Program, float]:
    """The program for arguments that are on their devices, and the seconds spent compiling it."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=getattr(x, "sharding", None))
        for x in leaves
    )
    started, before = time.perf_counter(), _compile.cache_info().misses
    program = _compile(placement, lengths, (structure, shapes))
    return program, (time.perf_counter() - started) * (_compile.cache_info().misses > before)
