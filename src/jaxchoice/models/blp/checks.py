"""The integration check's table and warnings. `integration_check` computes its numbers."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice._xla.contexts import one_blas_thread
from jaxchoice.errors import InputError, listing
from jaxchoice.models.blp.integration.nodes import FINER, LARGEST_MOVE
from jaxchoice.summaries.naming import flatten

MOST_NODES = 1_000_000
# The estimate is linear, so a move of more than this many sds may be far too large, and warnings
# give no figure for it.
FAR = 5


@runtime_checkable
class Integrating(Protocol):
    """A problem whose likelihood is an average over nodes."""

    @property
    def nodes(self) -> int:
        """The number of nodes, or zero if there is nothing to integrate."""

    def integration_moves(self, posterior: xr.Dataset, nodes: int, seed: int) -> xr.Dataset:
        """How each posterior mean would change with that many fresh nodes, as a single draw."""


def table(
    problem: Integrating, posterior: xr.Dataset, summary: pd.DataFrame, nodes: int | None, seed: int
) -> pd.DataFrame:
    """See `Fit.integration_error`."""
    if not problem.nodes:
        raise InputError("This model integrates over no nodes, so it has no integration error.")
    nodes = FINER * problem.nodes if nodes is None else nodes
    if not problem.nodes < nodes <= MOST_NODES:
        raise InputError(
            f"Ask for more nodes than the fit's {problem.nodes}, up to {MOST_NODES:,}."
        )
    with one_blas_thread():
        names, moves = flatten(problem.integration_moves(posterior, nodes, seed))
    errors = summary[["mean", "sd"]].assign(move=pd.Series(moves.ravel(), names))
    errors.attrs |= {"nodes": nodes, "fitted_nodes": problem.nodes}
    return errors.assign(move_in_sd=errors["move"] / errors["sd"])


def headline(moves: pd.DataFrame) -> dict[str, Any] | None:
    """What a run's record keeps of the check, if it could be made."""
    size = moves["move_in_sd"].abs()
    if not np.isfinite(size).all():
        return None
    return {
        "nodes": moves.attrs["nodes"],
        "largest_move_in_sd": float(size.max()),
        "at": size.idxmax(),
    }


def verdicts(moves: pd.DataFrame) -> list[str]:
    """A warning if the integration is too coarse, or could not be checked."""
    finer, nodes = moves.attrs["nodes"], moves.attrs["fitted_nodes"]
    size = moves["move_in_sd"].abs()
    if headline(moves) is None:
        return [
            f"The integration could not be checked with {finer:,} nodes, because shares could not "
            "be inverted or the chains did not move. Fit again with more nodes, and compare."
        ]
    large = size[size > LARGEST_MOVE].sort_values(ascending=False)
    if large.empty:
        return []
    sizes = [f"{value:.1f} sd" if value < FAR else "far more" for value in large]
    worst = listing(map("{} ({})".format, large.index, sizes), 3)
    return [
        f"The integration is too coarse: with {finer:,} nodes in place of {nodes:,}, posterior "
        f"means would move by over {LARGEST_MOVE} sd for {worst}. Raise nodes until this stops."
    ]
