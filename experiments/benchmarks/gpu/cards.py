"""Descriptions of two NVIDIA cards, for which XLA's GPU compiler can work with no card or driver.

It needs JAX's CUDA plugin and NVIDIA's assembler, so run whatever uses it through
`scripts/with-gpu-compiler`.
"""

from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import SingleDeviceSharding
from jaxtyping import PyTree

from jaxchoice._xla.platforms import forms_for

# Autotuning times candidate kernels on the card, so it is the one default that cannot be kept.
NO_AUTOTUNING = {"xla_gpu_autotune_level": 0}


class Card(NamedTuple):
    """The figures in which the cards differ. Sizes are in bytes."""

    name: str
    compute_capability: int
    multiprocessors: int
    units_in_each: int
    gigahertz: float
    memory: int
    bandwidth: int
    cache: int
    shared_memory: int  # of one multiprocessor


CARDS = {
    "A100": Card(
        "NVIDIA A100-SXM4-40GB", 8, 108, 64, 1.41, 42331013120, 1555200000000, 41943040, 167936
    ),
    "H100": Card(
        "NVIDIA H100 80GB HBM3", 9, 132, 128, 1.98, 84978434048, 3352320000000, 52428800, 233472
    ),
}


def compiler_is_installed() -> bool:
    return find_spec("jax_cuda13_plugin") is not None


@cache
def device(card_name: str) -> jax.Device:
    """A device that can be compiled for, and cannot run anything."""
    card = CARDS[card_name]
    description = f"""
        platform_name: "CUDA"  device_description_str: "{card.name}"
        runtime_version {{ major: 13 }}  dnn_version_info {{ major: 9 minor: 12 }}
        gpu_device_info {{
          cuda_compute_capability {{ major: {card.compute_capability} }}
          core_count: {card.multiprocessors}  fpus_per_core: {card.units_in_each}
          clock_rate_ghz: {card.gigahertz}  device_memory_size: {card.memory}
          memory_bandwidth: {card.bandwidth}  l2_cache_size: {card.cache}
          shared_memory_per_core: {card.shared_memory}
          shared_memory_per_block_optin: {card.shared_memory - 1024}
          shared_memory_per_block: 49152  threads_per_warp: 32  threads_per_block_limit: 1024
          threads_per_core_limit: 2048  registers_per_block_limit: 65536
          registers_per_core_limit: 65536  block_dim_limit_x: 2147483647
          block_dim_limit_y: 65535  block_dim_limit_z: 65535
        }}"""
    topology = topologies.get_topology_desc(
        card_name, "cuda", target_config=description, topology="1x1x1"
    )
    return topology.devices[0]


def shapes_on(card_name: str, arguments: PyTree) -> PyTree:
    """The arguments' shapes, as if they were on the card, in the precision that is now enabled."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        sharding = SingleDeviceSharding(device(card_name))
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding)

    return jax.tree.map(shape, arguments)


def compiled_for(
    card_name: str, program: ClosedJaxpr, options: dict[str, Any] = NO_AUTOTUNING
) -> jax.stages.Compiled:
    """Compile a traced program for a card. Enable the precision in which it was traced."""
    with forms_for("gpu"):
        function = jax.jit(jaxpr_as_fun(program))
        return function.lower(*shapes_on(card_name, program.in_avals)).compile(options)
