"""How far a run is from its targets, how much to lengthen it, and what to say if it stops short."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Bool

from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import listing
from jaxchoice.results import diagnostics, mixing
from jaxchoice.results.fit import Fit
from jaxchoice.results.multimodality import SeparateModes

# A run that misses its targets is lengthened by a factor in this range, if time allows. The length
# that it needs is known only roughly, and judging it again costs less than going too far.
LEAST_GROWTH, MOST_GROWTH = 1.1, 1.5
# A run stops for modes once it is this many times its least length, and no chain has left its own.
PATIENCE_WITH_MODES = 2
# It stops too once no chain has moved some continuous parameter in this many draws.
PATIENCE_WHEN_FROZEN = 100
# How many of the slowest parameters are examined for a drift, or for chains that never move.
EXAMINED = 5
# A drift that the chains share must be this large, in standard deviations, and this improbable.
DRIFT_SIZE, DRIFT_CHANCE = 0.2, 5e-3
# The start is at fault if R-hat's excess over one is this many times smaller in the second half.
# Chains that had forgotten their starts would have twice the excess there.
RECOVERY = 8
# A chain began far out if its first draw is this many standard deviations beyond all the late ones.
FAR_OUT = 3
# A model advises on the rows that need at least this share of the slowest row's draws.
NEARLY_SLOWEST = 1 / 3
# With fewer effective draws than this for each chain, or each superchain if there are any, the ESS
# is itself likely to be too high.
FEWEST_TO_FORECAST = 10


class Shortfall(NamedTuple):
    """The parameters that miss a target, worst first."""

    factors: pd.Series  # about how many times as long a run each one needs
    faults: pd.DataFrame | None  # the `short_chain_faults` of all the parameters

    @property
    def growth(self) -> float:
        """The factor by which to lengthen the run before it is judged again."""
        # The worst of many noisy estimates is too high, so a step goes only part of the way.
        return float(np.clip(self.factors.iloc[0] ** 0.6, LEAST_GROWTH, MOST_GROWTH))


def shortfall(
    summary: pd.DataFrame, options: SamplerOptions, faults: pd.DataFrame | None
) -> Shortfall | None:
    """What keeps a run from its targets, or `None` if it has met them."""
    factors = pd.Series(0.0, summary.index)
    # Both the excess of R-hat over one and the inverse of ESS fall as one over the length.
    if options.target_r_hat:
        factors = np.fmax(factors, (summary["r_hat"] - 1) / (options.target_r_hat - 1))
        # Nested R-hat is to be believed only once the checks for what it cannot see are passed.
        if faults is not None:
            factors = np.fmax(factors, 2.0 * faults.any(axis=1).to_numpy())
    if options.target_ess:
        factors = np.fmax(factors, options.target_ess / diagnostics.judged_ess(summary).min(axis=1))
    missing = factors[factors > 1].sort_values(ascending=False, kind="stable")
    return None if missing.empty else Shortfall(missing, faults)


def _frozen(fit: Fit, short: Shortfall) -> list[str]:
    """The slowest continuous parameters, if any, that no chain has moved in a long while."""
    if fit.options.draws < PATIENCE_WHEN_FROZEN:
        return []
    slowest = short.factors.index[:EXAMINED]
    return list(slowest[mixing.never_moved(diagnostics.draws_of(fit.posterior, slowest))])


def is_futile(fit: Fit, short: Shortfall, modes: SeparateModes | None, least_draws: int) -> bool:
    """Whether the chains have kept still, or to their modes, for too long to be worth extending."""
    has_waited = fit.options.draws >= PATIENCE_WITH_MODES * least_draws
    return bool((modes and not modes.unsettled and has_waited) or _frozen(fit, short))


def drifts(draws: mixing.Chains) -> Bool[np.ndarray, " parameter"]:
    """Whether the chains were still leaving their starts.

    Chains that are merely slow look alike forwards and backwards. These do not: they all move the
    same way, or they disagree in their first halves alone, or one begins where none returns.
    """
    _, chains, length = draws.shape
    with np.errstate(divide="ignore", invalid="ignore"):
        scores, quarter = mixing.normal_scores(draws), length // 4
        whole, late = (
            mixing.plain_r_hat(mixing.halves(mixing.normal_scores(part))) - 1
            for part in (draws, draws[..., length // 2 :])
        )
        recovers = (whole > 2 * (diagnostics.LARGEST_R_HAT - 1)) & (whole > RECOVERY * late)
        if chains == 1:
            return recovers
        change = scores[..., -quarter:].mean(2) - scores[..., :quarter].mean(2)
        error = change.std(1, ddof=1) / np.sqrt(chains)
        limit = np.maximum(DRIFT_SIZE, error * scipy.stats.t.isf(DRIFT_CHANCE / 2, chains - 1))
        return recovers | (np.abs(change.mean(1)) > limit) | _begins_far_out(draws)


def _begins_far_out(draws: mixing.Chains) -> Bool[np.ndarray, " parameter"]:
    """A short way back from far out hardly shows in ranks, so this looks at the values."""
    first, late = draws[..., 0], draws[..., draws.shape[2] // 2 :]
    beyond = np.maximum(first.max(1) - late.max((1, 2)), late.min((1, 2)) - first.min(1))
    spread = late.std((1, 2))
    return (spread > 0) & (beyond > FAR_OUT * spread)


def _is_drifting(fit: Fit, short: Shortfall) -> bool:
    if short.faults is not None:
        return bool(short.faults["drift"].any())
    drifting = drifts(diagnostics.draws_of(fit.posterior, short.factors.index[:EXAMINED]))
    return bool(drifting[0] or drifting.mean() > 0.5)


def _rounded_up(value: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(int(np.log10(max(value, 1))) - 1, 0)
    return int(np.ceil(value / unit)) * unit


def _length_needed(fit: Fit, short: Shortfall) -> str:
    draws, factor = fit.options.draws, 1.1 * short.factors.iloc[0]
    ess = fit.summary().loc[short.factors.index, "ess_bulk"].min()
    if not np.isfinite(factor):
        return "No chain has moved in the slowest of them yet, so look at the trace plot."
    minutes = _rounded_up((factor - 1) * fit.seconds["sampling"] / 60)
    amount = (
        f"{_rounded_up(factor * draws):,} draws in each chain, which would take about {minutes:,} "
        f"more minute{'s' * (minutes > 1)}"
    )
    if ess < FEWEST_TO_FORECAST * fit.options.starts:
        return (
            "The chains have mixed too little to tell slowness from a drift or from separate "
            f"modes, so look at the trace plot. A rough guess is that they need {amount}."
        )
    return f"The chains show no drift, so they should need about {amount}."


def _on_short_warmup(fit: Fit) -> str:
    """Chains that are badly tuned look just like slow ones, so only the setting can tell."""
    usual = SamplerOptions(method=fit.options.method).with_defaults(fit.model.sampler_defaults)
    if 2 * fit.options.warmup >= usual.warmup:
        return ""
    return (
        "Warm-up also tunes the sampler, so a new run with the default warmup = "
        f"{usual.warmup} may need far fewer draws."
    )


def _targets_in_words(options: SamplerOptions) -> str:
    named = {"R-hat": options.target_r_hat, "ESS": options.target_ess}
    return " and ".join(f"{name} {value:,.10g}" for name, value in named.items() if value)


def stopped_short(fit: Fit, short: Shortfall, limit: str, has_modes: bool) -> str:
    """The warning for a run that missed its targets. `limit` says how to let it go on."""
    summary, slow = fit.summary(), list(short.factors.index)
    ess = diagnostics.judged_ess(summary).min(axis=1)
    entries = [
        f"{name} (R-hat {summary.at[name, 'r_hat']:.3f}, ESS {ess[name]:.0f})" for name in slow[:3]
    ]
    anyway = f"To go on anyway, set draws above {fit.options.draws:,}."
    if frozen := _frozen(fit, short):
        remedy = (
            f"No chain has moved {listing(frozen, 3)} since warm-up, so more draws are unlikely to "
            "help. Look for extreme values in the data, and try a new run with a longer warm-up. "
            f"{anyway}"
        )
    elif has_modes:
        remedy = f"The chains are in separate modes, so more draws are unlikely to help. {anyway}"
    elif _is_drifting(fit, short):
        # The draws so far were spent on leaving the starts, so warm-up must cover them too.
        options = fit.options
        warmup = _rounded_up(max(2 * options.warmup, options.warmup + options.draws * options.thin))
        remedy = (
            "The chains were still drifting after warm-up, so a new run with a longer one, such as "
            f"warmup = {warmup}, should do better than more draws. {limit}"
        )
    elif short.faults is not None and short.faults.any(axis=None):
        # A failed check says nothing of how many draws would pass it, so there is no forecast.
        failed = short.faults.index[short.faults.any(axis=1)]
        remedy = (
            "Short chains must also pass checks for what R-hat cannot see. Those failed for "
            f"{listing(failed, 3)}, and the warnings that follow say what to try. {limit}"
        )
    else:
        remedy = f"{_length_needed(fit, short)} {limit} {_on_short_warmup(fit)}".rstrip()
    slowest = short.factors.index[short.factors >= NEARLY_SLOWEST * short.factors.iloc[0]]
    # What makes a row slow is not what freezes it, nor what makes modes.
    advice = None if has_modes or frozen else fit._results.advice_on_slow_rows(list(slowest))
    return (
        f"Sampling stopped short of its targets ({_targets_in_words(fit.options)}), at R-hat "
        f"{summary['r_hat'].max():.3f} and ESS {ess.min():.0f}. The slowest "
        f"{'are' if len(slow) > 1 else 'is'} {listing(entries + slow[3:], 3)}. "
        f"{remedy} {advice or ''}"
    ).rstrip()
