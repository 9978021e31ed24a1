"""Settings of JAX and BLAS that hold only inside a `with` block."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController


@contextmanager
def working_on(device: Any = None) -> Iterator[None]:
    """Use float64 on this device, in this thread alone, leaving the user's settings as they are."""
    with jax.enable_x64(True), jax.default_device(device):
        yield


# Finding the BLAS libraries takes longer than a small fit's chunk, so it is done once.
_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager:
    """JAX's own threads already fill the cores, and idle BLAS threads spin on them."""
    return _thread_pools().limit(limits=1, user_api="blas")
