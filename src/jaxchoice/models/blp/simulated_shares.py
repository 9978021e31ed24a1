"""The shares of simulated markets."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxchoice.data.layouts.shares import SMALLEST_OUTSIDE
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp.blocks import Blocks
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.models.blp.specification import Specification


@jax.jit
def _shares(utility: Array, loadings: Array, present: Array, tastes: Array) -> Array:
    def block(cells: Any) -> Array:
        return jax.vmap(market_shares)(cells[0], cells[1] @ tastes, cells[2])

    return jax.lax.map(block, (utility, loadings, present))


def with_shares(
    spec: Specification, utility: np.ndarray, root: np.ndarray, how: str, seed: int
) -> ShareData:
    data = spec.data
    with jax.enable_x64(True):
        blocks = Blocks.of(data, len(spec.nodes))
        rows = utility, spec.matrices(data)[1], np.ones(utility.size, bool)
        share = np.asarray(_shares(*map(blocks.pad, rows), root @ spec.nodes.T))[blocks.places]
    if share.min() < 1e-200 or np.bincount(data.cell, share).max() > 1 - SMALLEST_OUTSIDE:
        raise InputError(
            "The simulated shares vanish, or leave no outside good. Set [simulate] beta so that "
            "mean utilities stay between about -30 and 5."
        )
    return replace(data, share=share)
