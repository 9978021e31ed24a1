"""Where, and in what precision, computations run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from jaxchoice.errors import InputError


def choose_device(name: str) -> Any:
    """The JAX device for "auto", "cpu" or "gpu". Asking for a GPU never falls back."""
    try:
        return jax.local_devices(backend=None if name == "auto" else name)[0]
    except RuntimeError:
        raise InputError(
            f'[sampler] device is "{name}", but JAX finds none. For an NVIDIA card, run '
            'pip install "jax[cuda13]"; or set device = "auto".'
        ) from None


@contextmanager
def working_on(device: Any = None) -> Iterator[None]:
    """Use float64 on this device, in this thread alone, leaving the user's settings as they are."""
    with jax.enable_x64(True), jax.default_device(device):
        yield
