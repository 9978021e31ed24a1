"""Where, and in what precision, computations run."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxchoice._xla.backends import chosen_platforms, local_devices, why_no_gpu
from jaxchoice._xla.platforms import chosen_forms, forms_for
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError


def find_devices(name: str) -> list[jax.Device]:
    """This machine's devices for "auto", "cpu" or "gpu". Asking for a GPU never falls back."""
    if devices := local_devices(None if name == "auto" else name):
        return devices
    if name == "cpu":
        platforms = ",".join(chosen_platforms())
        raise InputError(
            f'[sampler] device is "cpu", but JAX_PLATFORMS is "{platforms}", which leaves the CPU '
            f'out. Unset it, or set it to "{platforms},cpu".'
        )
    raise InputError(
        f'[sampler] device is "{name}", but JAX finds none. {why_no_gpu()}; or set device = "auto".'
    )


def preferring(name: str) -> AbstractContextManager:
    """Make the device that a fit asks for JAX's default, in this thread alone.

    This is for the work before and after sampling. If this machine has no such device, it uses what
    there is, so that a run that was saved on one machine still answers on another.
    """
    devices = local_devices(None if name == "auto" else name) or local_devices()
    return jax.default_device(devices[0])


def cores() -> int:
    """How many processor cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Placement:
    """How a run's chains are laid out."""

    devices: tuple[jax.Device, ...]
    vmapped: bool = False
    shard: str | None = None  # what is split over the devices, if there are several
    precision: str = "float64"
    # Another platform whose forms of the algorithms to run, as the tests of the GPU's forms do.
    forms: str | None = field(default_factory=chosen_forms)

    @classmethod
    def of(cls, options: SamplerOptions) -> Self:
        """The layout that some settings ask for."""
        devices = find_devices(options.device)
        if (options.devices or 0) > len(devices):
            raise InputError(
                f"[sampler] devices is {options.devices}, but JAX finds {len(devices)}. Lower it, "
                "or leave it out to use them all. `jaxchoice devices` lists them."
            )
        devices = devices[: options.devices]
        if options.shard == "chains":
            # Five chains on four devices take as long as on three, so the fourth is left free.
            chains_per_device = -(-options.chains // len(devices))
            devices = devices[: -(-options.chains // chains_per_device)]
        shard, layout = options.shard if len(devices) > 1 else None, options.chain_layout
        if shard == "chains" and layout == "threads":
            raise InputError(
                '[sampler] chain_layout = "threads" cannot spread chains over devices. Leave it '
                "out, or set devices = 1."
            )
        # On CPU, threads beat vmap, under which every loop waits for the slowest chain.
        like_a_gpu = (chosen_forms() or devices[0].platform) != "cpu"
        vmapped = layout == "vmap" or (layout == "auto" and like_a_gpu)
        return cls(tuple(devices), vmapped or shard == "chains", shard, options.precision)

    @property
    def on_cpu(self) -> bool:
        return bool(self.devices[0].platform == "cpu")

    @property
    def gpu_forms(self) -> bool:
        """Whether the algorithms take the forms that suit a GPU."""
        return bool((self.forms or self.devices[0].platform) != "cpu")

    @property
    def mesh(self) -> Mesh:
        """The device mesh. Its one axis is named "chains" or "data", for what is split."""
        return Mesh(np.array(self.devices), (self.shard,), (AxisType.Auto,))

    @property
    def name(self) -> str:
        """The devices' name in a saved run's record, such as "cpu"."""
        first = self.devices[0]
        name = "cpu" if self.on_cpu else f"{first.platform} ({first.device_kind})"
        return f"{len(self.devices)} x {name}" if self.shard else name

    def describe(self) -> str:
        """The devices, the chains' layout and the precision, in one line of text."""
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
            stack.enter_context(forms_for(self.forms))
            if not self.on_cpu:  # GPUs otherwise round float32 products to three digits
                stack.enter_context(jax.default_matmul_precision("highest"))
            if self.shard == "data":
                stack.enter_context(jax.set_mesh(self.mesh))
            yield
