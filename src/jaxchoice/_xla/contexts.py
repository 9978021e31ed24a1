"""Settings of JAX and BLAS that hold only inside a `with` block."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

from jaxchoice._xla.backends import local_devices


@contextmanager
def working_on(device: jax.Device | None = None) -> Iterator[None]:
    """Use float64 on this device, in this thread alone, leaving the user's settings as they are.

    With no device, it keeps the one that a fit or the user has chosen.
    """
    if device is None:
        local_devices()  # so that a JAX that cannot start says why
    with jax.enable_x64(True), jax.default_device(device or jax.default_device.value):
        yield


# Finding the BLAS libraries takes longer than a chunk of a small fit's draws, so it is done once.
_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager:
    """Limit BLAS to one thread.

    JAX's own threads already fill the cores, and idle BLAS threads would compete with them.
    """
    return _thread_pools().limit(limits=1, user_api="blas")
