"""R-hat and effective sample sizes (Vehtari et al. 2021), for many parameters at once.

They equal those of arviz-stats, which takes one parameter at a time and ranks its draws three
times. That would be slow for thousands of rows, judged again whenever a run is extended.
"""

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Bool, Float

Chains = Float[np.ndarray, "parameter chain draw"]
Halves = Float[np.ndarray, "parameter half_chain half_draw"]
ByParameter = Float[np.ndarray, " parameter"]

# The quantiles whose indicators give the tail ESS.
TAILS = 0.05, 0.95


def halves(draws: Chains) -> Halves:
    """Each chain cut in two, without the middle draw if there is one."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def normal_scores(draws: Chains) -> Chains:
    """The normal quantiles of the draws' ranks over all chains. Ties share their average rank."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], flat.argsort(1)
    # An average rank is a multiple of a half, so all the quantiles fit in a short table.
    table = scipy.special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    for values, places, row in zip(flat, order, scores, strict=True):
        ordered = values[places]
        edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
        tied = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
        row[places] = np.nan if np.isnan(ordered[-1]) else tied
    return scores.reshape(draws.shape)


def tail_scores(draws: Chains) -> Chains:
    """The normal scores of the draws' distances from their median."""
    return normal_scores(np.abs(draws - np.median(draws, (1, 2), keepdims=True)))


def never_moved(draws: Chains) -> Bool[np.ndarray, " parameter"]:
    """Whether no chain has moved a continuous parameter. A count may rightly stay put."""
    return (np.ptp(draws, axis=2) == 0).all(1) & (draws[..., 0] % 1 > 0).any(1)


def plain_r_hat(draws: Chains) -> ByParameter:
    """R-hat of the chains as they are given, neither split nor ranked."""
    between, within = draws.mean(2).var(1, ddof=1), draws.var(2, ddof=1).mean(1)
    # Rounding leaves a tiny variance in chains that never moved.
    within = np.where(np.ptp(draws, axis=2).any(1), within, 0.0)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def plain_ess(draws: Chains) -> ByParameter:
    """The ESS of two or more chains as they are given, by Geyer's initial monotone sequence."""
    parameters, chains, length = draws.shape
    means, padded = draws.mean(2, keepdims=True), scipy.fft.next_fast_len(2 * length, real=True)
    spectrum = scipy.fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariances = scipy.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(1, ddof=1))
    correlations[:, 0] = 1
    count = max((length - 3) // 2, 0) + 1
    pairs = correlations[:, : 2 * count].reshape(parameters, count, 2).sum(2)
    # Pairs of lags are added up until one is not positive, and then only its first lag may count.
    last = np.cumprod(pairs[:, :-1] > 0, axis=1).sum(1)
    total = np.sum(np.minimum.accumulate(pairs, 1), 1, where=np.arange(count) < last[:, None])
    rows = np.arange(parameters)
    next_lag = correlations[rows, 2 * last]
    next_lag = np.where(pairs[rows, last] >= 0, next_lag, np.maximum(next_lag, 0))
    size = chains * length
    ess = size / np.maximum(2 * total + next_lag - 1, 1 / np.log10(size))
    ess[np.isnan(within[:, 0])] = np.nan
    return np.where(np.ptp(draws, axis=(1, 2)) < np.finfo(float).resolution, size, ess)


def diagnose(draws: Chains) -> dict[str, ByParameter]:
    """Each parameter's `mcse`, `ess_bulk`, `ess_tail` and rank-normalised split `r_hat`."""
    split = halves(draws)
    scores = normal_scores(split)
    quantiles = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
    tails = np.minimum(*(plain_ess(1.0 * (split <= quantile)) for quantile in quantiles))
    # R-hat compares chains, so a lone chain is compared with itself, half against half.
    compared = split
    if draws.shape[1] == 1:
        compared = halves(draws[:, 0, : 2 * split.shape[2]].reshape(split.shape))
    bulk = plain_r_hat(scores if compared is split else normal_scores(compared))
    return {
        "mcse": draws.std((1, 2), ddof=1) / np.sqrt(plain_ess(split)),
        "ess_bulk": plain_ess(scores),
        "ess_tail": np.where(np.isnan(quantiles[0].ravel()), np.nan, tails),
        "r_hat": np.fmax(bulk, plain_r_hat(tail_scores(compared))),
    }
