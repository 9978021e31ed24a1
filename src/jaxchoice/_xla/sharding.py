"""Work on independent blocks, shared between devices when there are several."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import PyTree


def sharing_devices() -> int:
    """How many devices share the data in the program that is being traced."""
    return jax.sharding.get_abstract_mesh().shape.get("data", 1)


def map_blocks(work: Callable[[PyTree, PyTree], PyTree], shared: PyTree, blocks: PyTree) -> PyTree:
    """`work(shared, block)` for each block along the first axis, one at a time.

    Under a mesh with an axis named "data", each device takes consecutive blocks. A plain loop
    would make every device take part in every block.
    """

    def loop(shared: PyTree, blocks: PyTree) -> PyTree:
        return jax.lax.map(lambda block: work(shared, block), blocks)

    devices = sharing_devices()
    if devices == 1:
        return loop(shared, blocks)
    count, split = len(jax.tree.leaves(blocks)[0]), PartitionSpec("data")
    # Every device needs the same number of blocks. The padding copies the last block, because a
    # solver might never converge on a block of zeros.
    padded = jax.tree.map(
        lambda x: jnp.pad(x, [(0, -count % devices)] + [(0, 0)] * (x.ndim - 1), "edge"), blocks
    )
    mapped = jax.shard_map(
        loop, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return jax.tree.map(lambda x: x[:count], mapped(shared, padded))
