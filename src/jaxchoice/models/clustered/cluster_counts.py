"""How a Dirichlet process's concentration sets the number of clusters (Nibbering, A.1, A.2)."""

from numbers import Integral

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from jaxtyping import Float

from jaxchoice.errors import InputError

QUANTILES = 400


def _log_stirling(units: int) -> Float[np.ndarray, " units"]:
    """The logs of the unsigned Stirling numbers of the first kind, for one cluster upwards."""
    if not isinstance(units, Integral) or not 1 <= units <= 10_000:
        raise InputError(f"units cannot be {units!r}. Give a whole number from 1 to 10,000.")
    logs = np.zeros(1)
    for size in range(1, units):
        logs = np.logaddexp(np.append(logs + np.log(size), -np.inf), np.append(-np.inf, logs))
    return logs


def concentration_for(clusters: int, units: int) -> float:
    """The Dirichlet-process concentration whose prior mode is `clusters`.

    A range of values has that mode, and this returns its midpoint.

    Args:
        clusters: The number of clusters that should be likeliest, from 1 to `units - 1`.
        units: The number of outcomes or levels that are clustered, up to 10,000.

    Returns:
        The concentration.

    Examples:
        ```python
        jc.concentration_for(15, 49)  # 7.15
        ```
    """
    ratios = np.exp(-np.diff(_log_stirling(units), prepend=0))
    if not isinstance(clusters, Integral) or not 1 <= clusters < units:
        raise InputError(
            f"{units} units cannot be expected to form {clusters!r} clusters. Give a whole number "
            f"from 1 to {units - 1}."
        )
    return float(ratios[clusters - 1 : clusters + 1].mean())


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < np.inf:
            raise InputError(f"{name} cannot be {value!r}. Give a positive number.")


def cluster_count_prior(units: int, concentration: float, rate: float | None = None) -> pd.Series:
    """The prior distribution of the number of clusters under an untruncated Dirichlet process.

    Args:
        units: The number of outcomes or levels that are clustered, up to 10,000.
        concentration: The concentration, or its prior mean if there is a `rate`.
        rate: The rate of a gamma prior on the concentration. By default the concentration is fixed.

    Returns:
        A series of probabilities, indexed by the number of clusters from 1 to `units`.

    Examples:
        ```python
        jc.cluster_count_prior(49, 7.15, rate=20).idxmax()
        ```
    """
    _require_positive(concentration=concentration, rate=1 if rate is None else rate)
    values, logs = np.array([concentration]), _log_stirling(units)
    if rate is not None:
        levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
        values = scipy.stats.gamma.ppf(levels, concentration * rate, scale=1 / rate).clip(1e-300)
    counts = pd.RangeIndex(1, units + 1, name="clusters")
    distributions = scipy.special.softmax(logs + np.outer(np.log(values), counts), 1)
    return pd.Series(distributions.mean(0), counts, name="probability")


def truncation_error(concentration: float, capacity: int) -> tuple[float, float]:
    """How much prior weight is left for the last cluster of a truncated Dirichlet process.

    The last cluster takes the weight of all later ones too, so a truncation level is high enough if
    this weight is small.

    Args:
        concentration: The Dirichlet process's concentration.
        capacity: The truncation level, which is the most clusters that there can be.

    Returns:
        The prior mean and standard deviation of the last cluster's weight.

    Examples:
        ```python
        mean, sd = jc.truncation_error(7.15, 40)
        ```
    """
    _require_positive(concentration=concentration, capacity=capacity)
    mean, square = ((concentration / (concentration + k)) ** (capacity - 1) for k in (1, 2))
    return mean, max(square - mean**2, 0) ** 0.5
