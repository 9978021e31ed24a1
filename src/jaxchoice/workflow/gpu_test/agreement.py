"""Whether two runs drew from the same posterior.

Each parameter's draws are ranked over both runs together. The mean rank compares their locations,
and the mean distance from the middle rank compares their spreads. Ranks are bounded, so their Monte
Carlo errors can be trusted even where a posterior has heavy tails.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.stats
import xarray as xr
from arviz_stats.base import array_stats
from jaxtyping import Float

from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS
from jaxchoice.summaries.naming import flatten

# The probability that two correct runs are said to differ, shared among all their comparisons.
FALSE_ALARMS = 1e-4
# A parameter that has one value in this share of both runs' draws is left out. Its other values are
# too rare for a normal approximation.
NEARLY_ALWAYS = 0.98

Draws = Float[np.ndarray, "parameter chain draw"]


class Mixing(NamedTuple):
    """One run's largest R-hat and smallest bulk effective sample size."""

    r_hat: float
    ess: float

    @property
    def converged(self) -> bool:
        return self.r_hat < LARGEST_R_HAT and self.ess >= SMALLEST_ESS


class Agreement(NamedTuple):
    """The largest gap between two runs, and the most that chance explains, in standard errors."""

    gap: float
    limit: float
    where: str
    mixing: tuple[Mixing, Mixing]


def _label_free(posterior: xr.Dataset) -> tuple[list[str], Draws]:
    """The draws, with each one's values sorted over segments, which two runs may number apart."""

    def in_order(variable: xr.DataArray) -> xr.DataArray:
        if "segment" not in variable.dims:
            return variable
        return variable.copy(data=np.sort(variable.values, variable.dims.index("segment")))

    return flatten(posterior.map(in_order))


def _mixing(draws: Draws) -> Mixing:
    draws = draws[np.ptp(draws, axis=(1, 2)) > 0]
    if not len(draws):
        return Mixing(np.inf, 0.0)
    # The rank R-hat is undefined for an indicator that is as often 0 as 1, and the plain one is
    # not.
    r_hat = np.fmax(array_stats.rhat(draws), array_stats.rhat(draws, method="split"))
    return Mixing(float(r_hat.max()), float(array_stats.ess(draws, method="bulk").min()))


def _gaps(first: Draws, second: Draws) -> Float[np.ndarray, " parameter"]:
    """How many standard errors lie between two runs' means.

    If the runs agree they have one variance, so it is pooled. Both are given the slower one's
    autocorrelation, since a run that seldom meets a value cannot tell how long its visits last.
    """
    runs = first, second
    variance = np.hstack([run.reshape(len(run), -1) for run in runs]).var(1)
    inefficiency = np.fmax(*(run[0].size / array_stats.ess(run, method="mean") for run in runs))
    error = np.sqrt(variance * inefficiency * sum(1 / run[0].size for run in runs))
    return np.where(variance > 1e-20, abs(first.mean((1, 2)) - second.mean((1, 2))) / error, 0)


def agreement(first: xr.Dataset, second: xr.Dataset) -> Agreement:
    """Compare the finite draws of two runs, which may differ in their chains and their lengths."""
    (names, one), (_, other) = _label_free(first), _label_free(second)
    usual = np.median(one, (1, 2), keepdims=True)
    varies = np.minimum(*((run == usual).mean((1, 2)) for run in (one, other))) < NEARLY_ALWAYS
    one, other, compared = one[varies], other[varies], np.array(names)[varies]
    pooled = np.hstack([run.reshape(len(run), -1) for run in (one, other)])
    ranks = (scipy.stats.rankdata(pooled, axis=1) - 0.5) / pooled.shape[1] - 0.5
    left, right = np.split(ranks, [one[0].size], axis=1)
    left, right = left.reshape(one.shape), right.reshape(other.shape)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        gaps = np.stack([_gaps(left, right), _gaps(abs(left), abs(right))])
        mixing = _mixing(one), _mixing(other)
    aspect, parameter = np.unravel_index(gaps.argmax(), gaps.shape)
    where = f"the {('location', 'spread')[aspect]} of {compared[parameter]}"
    limit = scipy.stats.norm.isf(FALSE_ALARMS / (2 * gaps.size))
    return Agreement(float(gaps.max()), float(limit), where, mixing)
