"""Where, and in what precision, computations run."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError


def find_devices(name: str) -> list[Any]:
    """This machine's devices for "auto", "cpu" or "gpu". Asking for a GPU never falls back."""
    try:
        return jax.local_devices(backend=None if name == "auto" else name)
    except RuntimeError:
        raise InputError(
            f'[sampler] device is "{name}", but JAX finds none. For an NVIDIA card, run '
            'pip install "jax[cuda13]"; or set device = "auto".'
        ) from None


def cores() -> int:
    """How many processor cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Placement:
    """How a run's chains are laid out."""

    devices: tuple[Any, ...]
    vmapped: bool = False
    shard: str | None = None  # what is split over the devices, if there are several
    precision: str = "float64"

    @classmethod
    def of(cls, options: SamplerOptions) -> Self:
        """The layout that some settings ask for."""
        found = find_devices(options.device)
        if (options.devices or 0) > len(found):
            raise InputError(
                f"[sampler] devices is {options.devices}, but JAX finds {len(found)}. Lower it, or "
                "leave it out to use them all. `jaxchoice devices` lists them."
            )
        found = found[: options.devices]
        if options.shard == "chains":
            # Five chains on four devices take as long as on three, so the fourth is left free.
            each = -(-options.chains // len(found))
            found = found[: -(-options.chains // each)]
        shard, layout = options.shard if len(found) > 1 else None, options.chain_layout
        if shard == "chains" and layout == "threads":
            raise InputError(
                '[sampler] chain_layout = "threads" cannot spread chains over devices. Leave it '
                "out, or set devices = 1."
            )
        # On CPU, threads beat vmap, under which every loop waits for the slowest chain.
        vmapped = layout == "vmap" or (layout == "auto" and found[0].platform != "cpu")
        return cls(tuple(found), vmapped or shard == "chains", shard, options.precision)

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @property
    def mesh(self) -> Mesh:
        """One axis, named for what is split."""
        return Mesh(np.array(self.devices), (self.shard,), (AxisType.Auto,))

    @property
    def name(self) -> str:
        """As a run's record gives it."""
        first = self.devices[0]
        name = "cpu" if self.on_cpu else f"{first.platform} ({first.device_kind})"
        return f"{len(self.devices)} x {name}" if self.shard else name

    def describe(self) -> str:
        """One line for people."""
        split = f"{self.shard} split over the devices; " if self.shard else ""
        chains = "in turn" if self.shard else f"in threads on {cores()} cores"
        chains = "vectorised" if self.vmapped else chains
        return f"{self.name}; {split}chains {chains}; {self.precision}"

    @contextmanager
    def active(self) -> Iterator[None]:
        """The settings under which sweeps are traced and run, in this thread alone."""
        with ExitStack() as stack:
            # With 64-bit types off, no stray constant can bring float64 arithmetic back.
            stack.enter_context(jax.enable_x64(self.precision == "float64"))
            stack.enter_context(jax.default_device(self.devices[0]))
            if not self.on_cpu:  # cards otherwise round float32 products to three digits
                stack.enter_context(jax.default_matmul_precision("highest"))
            if self.shard == "data":
                stack.enter_context(jax.set_mesh(self.mesh))
            yield
