"""The padded arrays that hold cells (one market in one period), in blocks that suit the device."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxchoice._xla.block_size import FEWEST_GPU_BLOCKS, cells_in_a_block
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.data.share_data import ShareData


class Blocks(NamedTuple):
    """Where each row stands in arrays with the axes (block, cell, product)."""

    places: tuple[Int[np.ndarray, " row"], ...]
    shape: tuple[int, int, int]

    @classmethod
    def one_cell_each(cls, data: ShareData) -> "Blocks":
        cell = data.cell
        slot = np.arange(cell.size) - np.searchsorted(cell, cell)
        return cls((cell, 0 * cell, slot), (int(cell[-1]) + 1, 1, int(slot.max()) + 1))

    @classmethod
    def of(cls, data: ShareData, nodes: int) -> "Blocks":
        """Blocks of as many cells as suit the device, for that many nodes."""
        (cell, _, slot), (cells, _, products) = cls.one_cell_each(data)
        blocks = -(-cells // cells_in_a_block(products, nodes))
        if on_gpu():
            blocks = max(blocks, FEWEST_GPU_BLOCKS)
        size = -(-cells // blocks)
        # A size with many divisors can be cut smaller, should the nodes be raised.
        size += -size % 2 ** max(size.bit_length() - 4, 0)
        return cls((*np.divmod(cell, size), slot), (-(-cells // size), size, products))

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Rows' values in their places, with zeros elsewhere."""
        padded = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        padded[self.places] = values
        return padded
