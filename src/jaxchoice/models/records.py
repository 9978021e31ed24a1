"""Building a sampler's pytrees from NumPy arrays, which costs no compilation."""

from collections.abc import Callable
from typing import Any, TypeVar

Record = TypeVar("Record")


def on_host(record: Callable[..., Record], *fields: Any) -> Record:
    """Build a record from NumPy arrays, although its fields are annotated as JAX arrays.

    They become JAX arrays when the record is put on a device. This function only keeps the type
    checker from objecting before then.
    """
    return record(*fields)
