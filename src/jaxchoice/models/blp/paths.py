"""Factors' paths on the host, in the user's own terms, for forecasts, simulation and prior draws.

Factors move independently in the coordinates of `Specification.basis`, not in the user's.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxchoice.data import periods
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.centring import unit_inverse

Factors = Float[np.ndarray, "*stack factor"]
Basis = Float[np.ndarray, "*market factor factor"]


def completed(
    basis: Basis, average: Factors, which: Bool[np.ndarray, " factor"], known: np.ndarray
) -> Factors:
    """All the factors, when only the coordinates in `which` depart from their average.

    `known` holds the factors in `which`. Others can differ from their averages too: where a slope
    moves about its regressor's mean, so does a fixed intercept at the regressor's zero.
    """
    departures = np.nan_to_num(known - average[..., which])
    coordinates = np.matvec(unit_inverse(basis[..., which, :][..., which]), departures)
    return average + np.matvec(basis[..., which], coordinates)


def expected(
    spec: Specification, basis: Basis, factors: Factors, long_run: Factors, gap: int
) -> Factors:
    """The mean of the factors `gap` periods on."""
    (transition,), _ = spec.movement(np.array([gap]))
    away = np.matvec(unit_inverse(basis), np.nan_to_num(factors - long_run))
    return factors + np.matvec(basis, (transition - 1) * away)


def advanced(
    rng: np.random.Generator,
    spec: Specification,
    basis: Basis,
    factors: Factors,
    long_run: Factors,
    state_variance: Float[np.ndarray, "*stack"],
    gap: int,
) -> Factors:
    """A draw of the factors `gap` periods on."""
    _, (noise,) = spec.movement(np.array([gap]))
    innovations = np.sqrt(noise * state_variance[..., None]) * rng.normal(size=factors.shape)
    return expected(spec, basis, factors, long_run, gap) + np.matvec(basis, innovations)


def over_markets(
    rng: np.random.Generator, spec: Specification, centre: Factors, sd: Float[np.ndarray, " factor"]
) -> tuple[Float[np.ndarray, "market factor"], dict[str, np.ndarray]]:
    """Markets' factors about a centre, and what a fit would report of their pooling."""
    basis, pooled = spec.centring.factors.basis, spec.pooled
    deviations = rng.normal(0, sd * ~spec.shared, basis.shape[:2])
    unpooled = centre + np.matvec(basis, deviations * ~pooled)
    reported = {"pooled_mean": unpooled[:, pooled].mean(0), "pooled_sd": sd[pooled]}
    return centre + np.matvec(basis, deviations), reported


def simulated(
    rng: np.random.Generator,
    spec: Specification,
    levels: Float[np.ndarray, "market factor"],
    state_variance: Float[np.ndarray, " market"],
) -> tuple[Float[np.ndarray, "market period factor"], dict[str, np.ndarray]]:
    """Paths over the data's periods, and what a fit would report of them.

    `levels` are the long-run means where those are estimated, and else the first period's factors.
    """
    basis, reverting, paths = spec.basis, spec.reverting, [levels]
    long_run = levels if reverting.any() else spec.prior_mean
    if reverting.any():
        sd = np.sqrt(spec.stationary_variance * state_variance[:, None])
        paths = [levels + np.matvec(basis, sd * rng.normal(size=sd.shape))]
    for gap in periods.elapsed(spec.data.periods):
        paths.append(advanced(rng, spec, basis, paths[-1], long_run, state_variance, gap))
    whole = np.stack(paths[:-1], 1)
    weights = np.broadcast_to(spec.step_weights, whole.shape[:2])
    beta = (weights[..., None] * whole).sum(1) / weights.sum(1, keepdims=True)
    passing = reverting * np.matvec(unit_inverse(basis), beta - long_run)
    return whole, {"beta": beta, "long_run_mean": (beta - np.matvec(basis, passing))[:, reverting]}
