"""Convergence diagnostics for many short chains, grouped in superchains that each share a start.

Nested R-hat (Margossian et al. 2024) asks whether the superchains have forgotten their starts. It
sees only their means, so it misses whatever is the same in all of them: chains that fall into
several modes from every start, a few chains that stray, arrive late or barely move, and a drift
that all the chains share. `faults` looks for those.
"""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
import xarray as xr
from jaxtyping import Bool, Int

from jaxchoice.results.mixing import (
    ByParameter,
    Chains,
    halves,
    never_moved,
    normal_scores,
    tail_scores,
)

Superchains = Int[np.ndarray, " chain"]
Flags = Bool[np.ndarray, " parameter"]

COORDINATE = "superchain"
# A fault must be large enough to matter, and this improbable by chance. With a few tests for each
# of a thousand parameters, about one sound run in two hundred then gets a warning.
SIGNIFICANCE = 1e-6
# The change from the first quarter of the draws to the last that matters, in standard deviations.
LARGEST_DRIFT = 0.1
# The share of the variance that may last from a chain's first quarter to its last. The second limit
# needs no test, so that it also holds when the chains are too few for one.
LASTING_SHARE, PLAINLY_LASTING_SHARE = 0.1, 0.3
# A chain strays if it spends this share of its draws further out than the other chains ever go.
# Those are the chains that do not stay in a tail that holds the second share of all the draws.
STRAY_TIME, TAIL = 0.9, 0.05
# The variance of all the draws may exceed that of the run's calmest part by this factor, or else by
# this many standard errors. The run is cut in each of these numbers of parts.
INFLATION, INFLATION_ERRORS, PARTS = 1.2, 7, (2, 10)
# With a draw this many standard deviations out, tails are too heavy for variances to be compared.
HEAVY_TAIL = 6
# A chain barely moves if its longest step is under this share of a typical chain's typical step.
CREEPING = 0.01
# Chains with fewer draws are too short for their autocorrelations to be estimated.
FEWEST_FOR_AUTOCORRELATION = 50
# Superchains whose means differ by this improbable an amount set the Monte Carlo error themselves.
DIFFERING = 1e-3


def of(posterior: xr.Dataset) -> Superchains | None:
    """Each chain's superchain, numbered from zero, or `None` if the draws are not so grouped."""
    if COORDINATE not in posterior.coords:
        return None
    _, numbers, sizes = np.unique(posterior[COORDINATE], return_inverse=True, return_counts=True)
    return numbers if 1 < len(sizes) < len(numbers) else None


def _bulk_and_tail(draws: Chains) -> tuple[Chains, Chains]:
    """The normal scores of the draws, and of their distances from the median."""
    return normal_scores(draws), tail_scores(draws)


def _nested_r_hat(draws: Chains, superchains: Superchains) -> ByParameter:
    groups = [draws[:, superchains == k] for k in range(superchains.max() + 1)]
    between = np.var([group.mean((1, 2)) for group in groups], 0, ddof=1)
    within = [group.var(2, ddof=1).mean(1) + group.mean(2).var(1, ddof=1) for group in groups]
    # Rounding leaves a tiny variance in superchains that never moved.
    moved = np.any([np.ptp(group, axis=(1, 2)) for group in groups], 0)
    return np.sqrt(1 + between / np.where(moved, np.mean(within, 0), 0.0))


def r_hat(draws: Chains, superchains: Superchains) -> ByParameter:
    """Rank-normalised nested R-hat of the half chains, the worse of its bulk and tail versions.

    This is arviz-stats' `rhat_nested`, except that superchains may differ in size.
    """
    scores = _bulk_and_tail(halves(draws))
    bulk, tail = (_nested_r_hat(x, np.tile(superchains, 2)) for x in scores)
    return np.fmax(bulk, tail)


def error_between(draws: Chains, superchains: Superchains) -> ByParameter:
    """The Monte Carlo error of the mean, from the superchains' means if those differ.

    The usual error takes the chains to be independent. Chains that still remember a shared start
    are not, and a trace of it too faint for nested R-hat can make that error several times too
    small. Otherwise the error is that of the chains' means if they are very short, or else NaN.
    """
    means, are_short = draws.mean(2), draws.shape[2] < FEWEST_FOR_AUTOCORRELATION
    of_chains = means.std(1, ddof=1) / np.sqrt(means.shape[1]) if are_short else np.nan
    groups = [means[:, superchains == k] for k in range(superchains.max() + 1)]
    centres = np.array([group.mean(1) for group in groups])
    differ = scipy.stats.f_oneway(*groups, axis=1).pvalue < DIFFERING
    return np.where(differ, centres.std(0, ddof=1) / np.sqrt(len(groups)), of_chains)


def _quarters(scores: Chains) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's mean over its first and its last quarter, in standard deviations."""
    length, scaled = scores.shape[2] // 4, scores / scores.std((1, 2), keepdims=True)
    return scaled[..., :length].mean(2), scaled[..., -length:].mean(2)


def _drifts(early: np.ndarray, late: np.ndarray) -> Flags:
    change, chains = late - early, early.shape[1]
    size, error = np.abs(change.mean(1)), change.std(1, ddof=1) / np.sqrt(chains)
    return (size > LARGEST_DRIFT) & (size > error * scipy.stats.t.isf(SIGNIFICANCE / 2, chains - 1))


def _keeps_apart(early: np.ndarray, late: np.ndarray) -> Flags:
    """Whether the chains' ends still resemble their beginnings.

    Split R-hat cannot tell this from the autocorrelation that any short chain has.
    """
    early, late = (x - x.mean(1, keepdims=True) for x in (early, late))
    lasting, freedom = (early * late).mean(1), early.shape[1] - 2
    critical = scipy.stats.t.isf(SIGNIFICANCE, freedom)
    significant = lasting > early.std(1) * late.std(1) * critical / np.hypot(critical, freedom**0.5)
    return (lasting > PLAINLY_LASTING_SHARE) | (significant & (lasting > LASTING_SHARE))


def _begins_elsewhere(scores: Chains) -> Flags:
    """A drift that is over too soon for the first quarter to show it, seen in the first draws."""
    first = scores[..., 0] / scores.std((1, 2))[:, None]
    # The test needs a statistic that is nearly normal, and so values that are not often tied.
    are_distinct = (np.diff(np.sort(first)) > 0).mean(1) > 0.9
    return are_distinct & _drifts(first, _quarters(scores)[1])


def _strays_upwards(draws: Chains) -> Flags:
    in_tail = (draws > np.quantile(draws, 1 - TAIL, axis=(1, 2), keepdims=True)).mean(2)
    others_reach = np.where(in_tail < STRAY_TIME, draws.max(2), -np.inf).max(1)
    return ((draws > others_reach[:, None, None]).mean(2) >= STRAY_TIME).any(1)


def _is_inflated(draws: Chains, parts: int) -> Flags:
    """Whether chains that are far out for part of the run make the standard deviation too large.

    The other checks use ranks, to which a few such chains make little difference.
    """
    squares = (draws - np.median(draws, (1, 2), keepdims=True)) ** 2
    pieces = np.array_split(squares, min(parts, draws.shape[2]), axis=2)
    by_chain = np.array([piece.mean(2) for piece in pieces])
    calmest = by_chain.mean(2).argmin(0), np.arange(len(draws))
    calm, largest = by_chain[calmest], np.array([piece.max((1, 2)) for piece in pieces])[calmest]
    variance, error = calm.mean(1), calm.std(1, ddof=1) / np.sqrt(calm.shape[1])
    limit = np.maximum(INFLATION * variance, variance + INFLATION_ERRORS * error)
    return (squares.mean((1, 2)) > limit) & (largest < HEAVY_TAIL**2 * variance)


def _unbounded(draws: Chains) -> Chains:
    """The draws, as logs if they are all positive, or as log odds if they are also under one."""
    is_positive, is_under_one = (x.all((1, 2), keepdims=True) for x in (draws > 0, draws < 1))
    logs = np.where(is_under_one, scipy.special.logit(draws), np.log(draws))
    return np.where(is_positive, logs, draws)


def _creeps(draws: Chains) -> Flags:
    """Whether a chain takes only tiny steps, as it does if its step size has collapsed."""
    # Near a bound, a sound chain's steps are small too, but not on an unbounded scale.
    steps = np.abs(np.diff(_unbounded(draws), axis=2))
    typical = np.median(np.median(steps, 2), 1, keepdims=True)
    return ((steps.max(2) < CREEPING * typical) & (draws % 1 > 0).all(2)).any(1)


def _freezes(draws: Chains) -> Flags:
    """Whether a chain never moved, although the others move so often that it should have."""
    moves = (np.diff(draws, axis=2) != 0).mean(2)
    # A count may rightly stay put, and so may a coefficient that is exactly zero.
    frozen = ((moves == 0) & (draws[..., 0] % 1 > 0)).any(1)
    by_chance = draws.shape[1] * (1 - np.median(moves, 1)) ** (draws.shape[2] - 1)
    return frozen & (by_chance < SIGNIFICANCE)


def faults(names: list[str], draws: Chains) -> pd.DataFrame:
    """Whether each parameter is `frozen` in a chain, `apart` in some, in `drift` or `inflated`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = _bulk_and_tail(draws)
        apart = [_keeps_apart(*_quarters(x)) for x in scores]
        drifts = [_drifts(*_quarters(x)) | _begins_elsewhere(x) for x in scores]
        # A skewed posterior's long tail can inflate the variance on one scale, but seldom on both.
        scales = draws, _unbounded(draws)
        inflated = [[_is_inflated(x, parts) for x in scales] for parts in PARTS]
        flags = {
            "frozen": never_moved(draws) | _freezes(draws) | _creeps(draws),
            "apart": np.any([*apart, _strays_upwards(draws), _strays_upwards(-draws)], 0),
            "drift": np.any(drifts, 0),
            "inflated": np.all(inflated, 1).any(0),
        }
    return pd.DataFrame(flags, names)
