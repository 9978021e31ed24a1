"""What warm-up adds to the sampler where it finds more clusters than the prior led one to expect.

Each addition means compiling the sweep again, so they are made together where possible.
"""

from typing import Any

import numpy as np

from jaxchoice.kernels.sticks import ConcentrationPrior, truncation_for
from jaxchoice.models.clustered.density import Cases
from jaxchoice.models.clustered.state import State

# Gibbs steps and a few reversible jumps suffice unless the clusters are this many, and this small.
MANY_CLUSTERS, SMALL_CLUSTER = 12, 8
# Reallocation compares every two units, and keeps a number for each outcome and case.
MOST_UNITS, MOST_OUTCOMES_BY_CASES, MOST_CONTROLS = 1000, 20_000_000, 24
MOST_ROUNDS = 60


def reallocation_rounds(cases: Cases, side: int, clusters: float, random_slopes: bool) -> int:
    """The rounds of reallocation that a side needs and can afford in each sweep, if any."""
    units = cases.counts.shape[side]
    if clusters < max(MANY_CLUSTERS, units / SMALL_CLUSTER) or units > MOST_UNITS:
        return 0
    if side == 1:
        return min(units // 3, MOST_ROUNDS)
    places = cases.outcome.size if cases.repeats is None else cases.repeats.shape[1]
    too_large = units * places > MOST_OUTCOMES_BY_CASES or len(cases.controls) > MOST_CONTROLS
    if random_slopes or too_large:
        return 0
    return min(units // (6 if cases.repeats is None else 3), MOST_ROUNDS)


def usual_truncation(mean: float, rate: float, units: int) -> int:
    """A truncation level for a concentration whose gamma distribution has this mean and rate."""
    return min(truncation_for(mean + (mean / rate) ** 0.5, units), 5 * units + 10)


def truncation_given(prior: ConcentrationPrior, units: int, clusters: float) -> int:
    """The truncation level for the concentration's approximate posterior, given the clusters."""
    mean = float(prior.shape / prior.rate)
    for _ in range(10):
        rate = float(prior.rate) + np.log1p(units / mean)
        mean = (float(prior.shape) + clusters) / rate
    # Where most clusters are small, the last is in use whenever the concentration is high.
    high = mean + 2.5 * (mean / rate) ** 0.5
    return min(truncation_for(high, units), 12 * units + 10)


def with_truncation(state: State, side: int, truncation: int) -> State:
    """The state, with empty clusters added to one side."""
    coefficients, widths = state.coefficients, np.zeros((2, 2), int)
    widths[side, 1] = truncation - coefficients.effects.shape[side]
    arrays: Any = (
        np.pad(coefficients.slopes, [widths[0], (0, 0)]),
        np.pad(coefficients.effects, widths),
    )
    return state._replace(coefficients=coefficients._replace(slopes=arrays[0], effects=arrays[1]))
