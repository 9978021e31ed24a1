"""How many of BLP's cells are worked on at once, on each kind of device.

A cell is one market in one period.
"""

from jaxchoice._xla.platforms import platform

# The size of a block's products-by-nodes array: within a core's cache, or enough to fill a GPU.
BLOCK_BYTES = {"cpu": 2**17, "gpu": 2**27}


def cells_in_a_block(products: int, nodes: int) -> int:
    """How many cells (market-periods) fit in this device's `BLOCK_BYTES`, and at least one."""
    budget = BLOCK_BYTES.get(platform(), BLOCK_BYTES["gpu"])
    return max(budget // (8 * products * max(nodes, products)), 1)
