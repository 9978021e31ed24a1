"""What a fit says about aspects and screens. It reads named draws, whichever model made them."""

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from jaxchoice.errors import InputError
from jaxchoice.summaries.naming import pooled


def _by_subject(draws: xr.DataArray) -> pd.DataFrame:
    subjects, levels = (draws[dim].values for dim in draws.dims[2:])
    return pd.DataFrame(pooled(draws).mean(0), pd.Index(subjects, name="subject"), levels)


def subject_importance(posterior: xr.Dataset, details: xr.Dataset) -> pd.DataFrame:
    """See `Fit.subject_importance`."""
    if "importance" not in posterior:
        raise InputError("This model has no aspects. Fit EliminationByAspects for that.")
    return _by_subject(xr.ufuncs.exp(details["coefficient"]))


def subject_screens(details: xr.Dataset) -> pd.DataFrame:
    """See `Fit.subject_screens`."""
    if "screens" not in details:
        raise InputError(
            "This model has no screens. Fit EconomicScreening or ConjunctiveScreening for that."
        )
    return _by_subject(details["screens"])


def newton_raftery(details: xr.Dataset) -> float:
    """See `Fit.log_marginal_density`."""
    if "log_likelihood" not in details:
        raise InputError("This model keeps no likelihoods. Compare held-out predictions instead.")
    totals = pooled(details["log_likelihood"]).sum(1)
    return float(np.log(totals.size) - scipy.special.logsumexp(-totals))
