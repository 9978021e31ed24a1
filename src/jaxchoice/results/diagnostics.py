"""Summaries of posterior draws, convergence diagnostics, and the warnings that follow from them."""

import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from jaxtyping import Float

from jaxchoice.errors import listing
from jaxchoice.models.protocol import Draws
from jaxchoice.results import mixing, multimodality, superchains
from jaxchoice.results.multimodality import SeparateModes
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.summaries.naming import flatten

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400
STUCK_ACCEPTANCE = 0.01
# With superchains, so low a rate must also be this improbable, given the other chains' rates.
CHANCE_OF_STICKING = 1e-3
# The share of a move's trajectories that may diverge without a warning.
TOLERATED_DIVERGENCES = 0.002
# Draws are summarised about this many numbers at a time, in each of at most this many threads.
PART_SIZE, MOST_THREADS = 2**18, 8
# The window of a long-run variance, as a share of the series' length.
BANDWIDTH = 0.04


def summarise(posterior: xr.Dataset) -> pd.DataFrame:
    """The summary table, with a row for each parameter.

    The diagnostics follow Vehtari et al. (2021). They are NaN for a quantity that never changed. If
    the chains have a `superchain` coordinate, R-hat is the nested one.
    """
    groups = superchains.of(posterior)
    return _tabulated(posterior, lambda names, draws: _summarise(names, draws, groups))


def short_chain_faults(posterior: xr.Dataset) -> pd.DataFrame | None:
    """What nested R-hat cannot see, by `superchains.faults`. `None` without superchains."""
    if superchains.of(posterior) is None:
        return None
    return _tabulated(posterior, superchains.faults)


def separate_modes(posterior: xr.Dataset) -> SeparateModes | None:
    """The modes in which the chains have settled, if the draws show two or more."""
    return multimodality.find(_in_parts(posterior))


def draws_of(posterior: xr.Dataset, names: pd.Index) -> mixing.Chains:
    """The draws of a few of the summary's rows, in the order of their names."""
    found = {
        name: values.copy()
        for part in _in_parts(posterior)
        for name, values in zip(*part, strict=True)
        if name in names
    }
    return np.stack([found[name] for name in names])


def r_hat_name(posterior: xr.Dataset) -> str:
    """What the summary's `r_hat` is called in messages."""
    return "R-hat" if superchains.of(posterior) is None else "nested R-hat"


def with_interval(
    summary: pd.DataFrame, posterior: xr.Dataset, interval: CredibleInterval
) -> pd.DataFrame:
    """A posterior's whole summary, with another credible interval in place of the default."""
    ends = pd.concat(
        pd.DataFrame(interval.ends(draws.reshape(len(draws), -1).T))
        for _, draws in _in_parts(posterior)
    )
    table = summary.rename(columns=dict(zip(["q2.5", "q97.5"], interval.columns, strict=True)))
    table[interval.columns] = ends.to_numpy()
    return table


def _parts(posterior: xr.Dataset) -> list[xr.Dataset]:
    """The draws cut in parts, since the diagnostics copy their input several times."""
    parts = []
    for variable in posterior.data_vars.values():
        dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
        if not dims:
            parts.append(variable)
            continue
        size = variable.sizes[dims[0]]
        variable = variable.assign_coords({dims[0]: variable[dims[0]]})
        step = max(PART_SIZE * size // variable.size, 1)
        parts += [variable.isel({dims[0]: slice(k, k + step)}) for k in range(0, size, step)]
    return [part.to_dataset() for part in parts]


def _in_parts(
    posterior: xr.Dataset,
) -> Iterator[tuple[list[str], Float[np.ndarray, "parameter chain draw"]]]:
    """Flatten the draws a part at a time."""
    return ((names, draws) for names, draws in map(flatten, _parts(posterior)) if names)


def _tabulated(
    posterior: xr.Dataset, tabulate: Callable[[list[str], mixing.Chains], pd.DataFrame]
) -> pd.DataFrame:
    """Tabulate the parts side by side, on the cores that the chains have left idle."""

    def one_part(part: xr.Dataset) -> pd.DataFrame | None:
        names, draws = flatten(part)
        with np.errstate(all="ignore"):
            return tabulate(names, draws) if names else None

    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool,
    ):
        return pd.concat(list(pool.map(one_part, _parts(posterior))))


def _summarise(
    names: list[str],
    draws: Float[np.ndarray, "parameter chain draw"],
    groups: superchains.Superchains | None,
) -> pd.DataFrame:
    low, high = np.quantile(draws, [0.025, 0.975], axis=(1, 2))
    moments = {"mean": draws.mean((1, 2)), "sd": draws.std((1, 2), ddof=1)}
    table = pd.DataFrame(
        moments | {"q2.5": low, "q97.5": high} | mixing.diagnose(draws),
        index=pd.Index(names, name="parameter"),
    )
    if groups is not None:
        table["r_hat"] = superchains.r_hat(draws, groups)
        error = superchains.error_between(draws, groups)
        table["mcse"] = table["mcse"].mask(error > table["mcse"], error)
        ess = (table["sd"] / error) ** 2
        table["ess_bulk"] = table["ess_bulk"].mask(ess < table["ess_bulk"], ess)
    table.loc[np.ptp(draws, axis=(1, 2)) == 0, "mcse":] = np.nan
    return table


def _long_run_variance(draws: Float[np.ndarray, "*series draw"]) -> Float[np.ndarray, "*series"]:
    """The long-run variance of each series, by the estimator of Newey and West (1987).

    Squaring moving sums is equivalent to giving the autocovariances Bartlett's weights.
    """
    size = draws.shape[-1]
    width = 1 + round(BANDWIDTH * size)
    padding = [(0, 0)] * (draws.ndim - 1) + [(width, width)]
    totals = np.pad(draws - draws.mean(-1, keepdims=True), padding).cumsum(-1)
    return ((totals[..., width:] - totals[..., :-width]) ** 2).sum(-1) / (width * size)


def geweke(posterior: xr.Dataset) -> pd.DataFrame:
    """Geweke's (1992) test of each chain's first 20% against its last 40%, and its inefficiency."""
    names, draws = flatten(posterior)
    size = draws.shape[2]
    early, late = draws[..., : round(0.2 * size)], draws[..., round(0.6 * size) :]
    variance = sum(_long_run_variance(part) / part.shape[2] for part in (early, late))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (early.mean(2) - late.mean(2)) / np.sqrt(variance)
        inefficiency = _long_run_variance(draws) / draws.var(2)
    values = np.stack([z, 2 * scipy.stats.norm.sf(np.abs(z)), inefficiency], 2)
    values[np.ptp(draws, axis=2) == 0] = np.nan
    index = pd.MultiIndex.from_product([names, range(draws.shape[1])], names=["parameter", "chain"])
    return pd.DataFrame(values.reshape(-1, 3), index, ["z", "p_value", "inefficiency"])


def _is_discrete(summary: pd.DataFrame) -> pd.Series:
    """Whether each row's interval ends on a whole number, as a count's or an indicator's does."""
    return (summary[["q2.5", "q97.5"]] % 1 == 0).any(axis=1)


def judged_ess(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary's `ess_bulk` and `ess_tail`, with NaN where a tail ESS says nothing.

    Tail ESS measures how well the ends of an interval are known. The interval of a count, of an
    indicator or of a coefficient that is often exactly zero ends on a whole number that many draws
    share. Its tail ESS then describes a few stray draws, so its bulk ESS alone is judged.
    """
    return summary[["ess_bulk"]].assign(ess_tail=summary["ess_tail"].mask(_is_discrete(summary)))


def smallest_ess(summary: pd.DataFrame) -> float:
    """The smallest effective sample size, bulk or tail, among those that `judged_ess` keeps."""
    return float(judged_ess(summary).min().min())


def _divergences(stats: Draws) -> list[str]:
    # Under `thin` these are the statistics of the kept iterations, a fair sample of them all.
    shares = {
        name.removeprefix("diverged_").replace("_", " "): values.mean()
        for name, values in stats.items()
        if name.startswith("diverged_")
    }
    moves = [
        f"{share:.1%} for the move '{move}'"
        for move, share in shares.items()
        if share > TOLERATED_DIVERGENCES
    ]
    if not moves:
        return []
    return [
        f"Some trajectories diverged ({listing(moves)}), so part of the posterior may be missed. "
        "Lengthen the warm-up, and look for extreme values in the data. If the data say little "
        "about some terms, use fewer of them (random terms above all) or tighter priors."
    ]


def _is_stuck(acceptance: Float[np.ndarray, "chain draw"], many_chains: bool) -> bool:
    rates, (chains, draws) = acceptance.mean(1), acceptance.shape
    if not rates.min() < STUCK_ACCEPTANCE:
        return False
    # Among hundreds of short chains, one may reject every proposal just by chance.
    usual = np.median(rates)
    by_chance = chains * scipy.stats.binom.cdf(rates.min() * draws, draws, usual)
    return not many_chains or usual < STUCK_ACCEPTANCE or by_chance < CHANCE_OF_STICKING


def _unmixed(faults: pd.DataFrame) -> list[str]:
    # Chains that drift or are stuck also keep apart, but what they need is a longer warm-up.
    needs_warmup = faults[["drift", "frozen"]].any(axis=None)
    texts = {
        "apart": "Some chains keep apart from the others in {}, so they are too short or the "
        "posterior has several modes. Look at the trace plot"
        + ("." if needs_warmup else ", and raise draws (or thin)."),
        "drift": "The chains are still drifting together in {}, so warm-up was too short. Raise "
        "warmup.",
        "inflated": "Some chains are far from the others for part of the run in {}, which inflates "
        "the sd. Look at the trace plot. If they arrive late, raise warmup.",
    }
    return [
        text.format(listing(faults.index[faults[fault]], 3))
        for fault, text in texts.items()
        if faults[fault].any()
    ]


def verdicts(
    summary: pd.DataFrame,
    stats: Draws,
    faults: pd.DataFrame | None = None,
    modes: SeparateModes | None = None,
    advise: bool = True,
) -> list[str]:
    """The warnings about a run's convergence, worst first, each with what to try.

    A run with superchains also needs its `short_chain_faults`. If the chains are in separate
    `modes`, a warning about those replaces any advice to run for longer. Without `advise`, R-hat
    and ESS come with no remedy, since a run that stops short of its targets is given a better one.
    """
    messages = []
    broken = summary.index[~np.isfinite(summary["mean"])]
    if len(broken):
        messages.append(
            f"Numerical trouble: some draws of {listing(broken)} are not finite. Do not use this "
            "run. Look for extreme values in the data, and for priors in the wrong units."
        )
    # A count may rightly stay put, but nothing continuous does.
    all_at_one_value = summary["r_hat"].isna() & (summary["mean"] % 1 > 0)
    frozen_apart = np.isinf(summary["r_hat"]) & ~_is_discrete(summary)
    if faults is not None:
        frozen_apart |= faults["frozen"]
    frozen = summary.index[all_at_one_value | frozen_apart]
    # More draws would not free such chains.
    advise = advise and not frozen_apart.any()
    stuck = [
        name.removeprefix("accept_")
        for name, values in stats.items()
        if name.startswith("accept_") and _is_stuck(values, faults is not None)
    ]
    if stuck or len(frozen):
        messages.append(
            f"A chain is stuck: it almost never moved {listing([*stuck, *frozen])}. Lengthen the "
            "warm-up, and look for extreme values in the data."
        )
    messages += _divergences(stats)
    if modes is not None:
        messages.append(multimodality.warning(modes))
    r_hat = summary["r_hat"][summary["r_hat"] >= LARGEST_R_HAT].sort_values(ascending=False)
    if len(r_hat):
        worst = listing((f"{name} ({value:.3f})" for name, value in r_hat.items()), 3)
        name, first, then = "R-hat", "draws (or thin)", "warmup"
        if faults is not None:  # short chains have only warm-up in which to forget their starts
            name, first, then = "nested R-hat", then, first
        remedy = (
            f" Raise {first} and {then}. If that does not help, the posterior may have several "
            "modes: look at the trace plot."
        )
        messages.append(
            f"The chains do not agree yet: {name} is {LARGEST_R_HAT} or more for {worst}."
            + remedy * (advise and modes is None)
        )
    if modes is not None:
        return messages
    if faults is not None:
        messages += _unmixed(faults)
    both_ess = judged_ess(summary)
    short = both_ess[(both_ess < SMALLEST_ESS).any(axis=1)]
    if len(short):
        short = short.iloc[np.argsort(short.min(axis=1).to_numpy(), kind="stable")]
        ess, kinds = short.min(axis=1), short.idxmin(axis=1).str.removeprefix("ess_")
        entries = zip(short.index, kinds, ess, strict=True)
        worst = listing((f"{name} ({kind} {value:.0f})" for name, kind, value in entries), 3)
        factor = np.ceil(1.2 * SMALLEST_ESS / ess.iloc[0])
        messages.append(
            f"Too few effective draws: ESS is under {SMALLEST_ESS} for {worst}."
            + f" Try about {factor:.0f} times the draws (or thin)." * advise
        )
    return messages
