"""How many of BLP's markets and periods are worked on at once, on each kind of device."""

import jax

# The size of a block's products-by-nodes array: within a core's cache, or enough to fill a GPU.
BLOCK_BYTES = {"cpu": 2**17, "gpu": 2**27}


def platform() -> str:
    """That of the device on which work is now being done."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def cells_in_a_block(products: int, nodes: int) -> int:
    """How many cells suit the device at once."""
    budget = BLOCK_BYTES.get(platform(), BLOCK_BYTES["gpu"])
    return max(budget // (8 * products * max(nodes, products)), 1)
