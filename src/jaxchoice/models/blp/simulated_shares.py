"""The shares of simulated markets.

They are integrated far more finely than any fit's, over nodes that no fit has. Data made with a
fit's own nodes would hide its integration error.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxchoice.data.layouts.shares import SMALLEST_OUTSIDE
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp.blocks import Blocks
from jaxchoice.models.blp.nodes import FEWEST_PLAIN, fresh_nodes, make_nodes
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.models.blp.shifted import aimed_shares
from jaxchoice.models.blp.specification import Specification

# With one or two random terms, a given number of nodes is far more accurate.
FINE_NODES, FINE_NODES_PER_TERM, TIMES_THE_MODELS = 16_384, 4096, 8
# Cells take turns with this many sets of nodes, each turned to their own axes.
NODE_SETS = 16
# Mixed into the seed, so that no fit's `node_seed` gives the same scrambles.
SIMULATOR = 0x5135


@jax.jit
def _plain(utility: Array, slopes: Array, present: Array, nodes: Array) -> Array:
    def cell(own: Any) -> Array:
        return market_shares(own[0], own[1] @ nodes.T, own[2])

    return jax.lax.map(cell, (utility, slopes, present))


@jax.jit
def _shifted(utility: Array, slopes: Array, present: Array, nodes: Array) -> Array:
    def cell(own: Any) -> Array:
        return aimed_shares(own[0], own[1], own[2], nodes[own[3] % len(nodes)])

    return jax.lax.map(cell, (utility, slopes, present, np.arange(len(utility))))


def with_shares(
    spec: Specification,
    utility: Float[np.ndarray, " row"],
    root: Float[np.ndarray, "random random"],
    how: str,
    seed: int,
) -> ShareData:
    """The data with their shares: "fine" ones, or those of the model's "plain" nodes."""
    data, rule, dim = spec.data, spec.rule, len(root)
    if how == "plain" or not dim:
        integrate = _plain
        nodes = make_nodes(rule.seed, FEWEST_PLAIN if rule.automatic else rule.count, dim)
    else:
        count = max(min(FINE_NODES, FINE_NODES_PER_TERM * dim), TIMES_THE_MODELS * rule.count)
        integrate, nodes = _shifted, fresh_nodes((seed, SIMULATOR), NODE_SETS, count, dim)
    with jax.enable_x64(True):
        blocks = Blocks.one_cell_each(data)
        rows = utility, spec.matrices(data)[1] @ root, np.ones(utility.size, bool)
        shares = integrate(*(blocks.pad(values)[:, 0] for values in rows), nodes)
        share = np.asarray(shares)[:, None][blocks.places]
    if not share.min() > 1e-200 or np.bincount(data.cell, share).max() > 1 - SMALLEST_OUTSIDE:
        raise InputError(
            "The simulated shares vanish, or leave no outside good. Set [simulate] beta so that "
            "mean utilities stay between about -30 and 5."
        )
    return replace(data, share=share)
