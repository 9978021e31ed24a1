"""The predictive density of held-out periods' shares."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice.data.kinds import require
from jaxchoice.data.share_cells import in_cells_of
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem, ScoringShares

HOW_TO_HOLD_OUT = (
    "Fit to the first part of data.split_last(periods) and score the second, or put [holdout] "
    "last in the config."
)


def _held_out(fitted: ShareData, data: object) -> ShareData:
    """The data, checked to hold observed shares in periods that the fit has not seen."""
    data = require(ShareData, data)
    data.shares()
    if data.has_outside_good != fitted.has_outside_good:
        had = "an outside good" if fitted.has_outside_good else f"the base product {fitted.base}"
        raise InputError(f"The fitted data had {had}. Read the held-out data in the same way.")
    if (seen := in_cells_of(fitted, data)).any():
        raise InputError(
            f"Only periods that a fit has not seen can be scored, but it was fitted to "
            f"{data.where(seen)}. {HOW_TO_HOLD_OUT}"
        )
    return data


def can_score(problem: Problem, data: ShareData) -> bool:
    """Whether some data hold shares, none of them fitted, and the model gives their density."""
    fitted = require(ShareData, problem.data)
    has_density = isinstance(problem, ScoringShares) and data.share is not None
    return has_density and not in_cells_of(fitted, data).any()


def log_predictive(problem: Problem, draws: xr.Dataset, data: object, seed: int) -> pd.Series:
    """See `Fit.log_predictive`."""
    if not isinstance(problem, ScoringShares):
        raise InputError(
            f"Log scores are for choices or for a density, and '{problem.model.kind}' gives no "
            "density of shares. Compare the forecasts from predict with the shares instead."
        )
    data = _held_out(require(ShareData, problem.data), data)
    values = problem.log_predictive_shares(draws, data, seed)
    if np.isnan(values).any():  # a mean would skip them, and so flatter the fit
        raise InputError(
            f"The density of the shares could not be computed for "
            f"{data.where(np.isnan(values)[data.cell])}. Look for extreme values in those periods."
        )
    keys = ["market", "period"] if data.has_markets else ["period"]
    index = data.keys()[keys].drop_duplicates().set_index(keys).index
    return pd.Series(values, index, name="log_predictive")
