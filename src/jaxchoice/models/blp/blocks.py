"""The padded arrays in which cells are worked on, a block of them at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxchoice.data.share_data import ShareData

# The size of a block's products-by-nodes array: within a core's cache, or enough to fill a GPU.
BLOCK_BYTES = {"cpu": 2**17, "gpu": 2**27}


class Blocks(NamedTuple):
    """Where each row stands in arrays with the axes (block, cell, product)."""

    places: tuple[Int[np.ndarray, " row"], ...]
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, data: ShareData, nodes: int) -> "Blocks":
        cell = data.cell
        slot = np.arange(cell.size) - np.searchsorted(cell, cell)
        cells, products = int(cell[-1]) + 1, int(slot.max()) + 1
        (device,) = jnp.zeros(()).devices()
        budget = BLOCK_BYTES.get(device.platform, BLOCK_BYTES["gpu"])
        blocks = -(-cells // max(budget // (8 * products * max(nodes, products)), 1))
        if device.platform != "cpu":  # so that each card can have one
            blocks = max(blocks, jax.local_device_count())
        size = -(-cells // blocks)
        return cls((*np.divmod(cell, size), slot), (-(-cells // size), size, products))

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Rows' values in their places, with zeros elsewhere."""
        padded = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        padded[self.places] = values
        return padded
