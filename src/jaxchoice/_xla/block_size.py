"""How many of BLP's cells are worked on at once, on each kind of device.

A cell is one market in one period.
"""

from jaxchoice._xla import across_chains
from jaxchoice._xla.platforms import platform

# The size of a block's products-by-nodes array: within a core's cache, or enough to fill a GPU. On
# a GPU it is the total over the vectorised chains.
BLOCK_BYTES = {"cpu": 2**17, "gpu": 2**28}
# Cells are stored in at least about this many blocks on a GPU, so that several cards can share
# them. The number is fixed, since a run must resume on any number of cards.
FEWEST_GPU_BLOCKS = 16


def cells_in_a_block(products: int, nodes: int) -> int:
    """How many cells (market-periods) fit in this device's `BLOCK_BYTES`, and at least one."""
    budget = BLOCK_BYTES.get(platform(), BLOCK_BYTES["gpu"]) // across_chains.count()
    return max(budget // (8 * products * max(nodes, products)), 1)
