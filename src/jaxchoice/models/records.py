"""Building a sampler's pytrees on the host, where that costs no compilation."""

from collections.abc import Callable
from typing import Any, TypeVar

Record = TypeVar("Record")


def on_host(record: Callable[..., Record], *fields: Any) -> Record:
    """A record of NumPy arrays, which become the JAX arrays that it declares once on a device."""
    return record(*fields)
