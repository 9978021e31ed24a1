"""Chains that have settled in different modes of the posterior, and how those modes differ.

R-hat is large whether chains are in different modes, merely slow, or still drifting. They are in
different modes only if each mixes well where it is, and none comes near the others. Both are judged
from the means of consecutive batches of each chain's draws.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Bool, Float, Int

from jaxchoice.errors import listing
from jaxchoice.results.mixing import ByParameter, Chains
from jaxchoice.summaries.naming import groups_of

ChainNumbers = Int[np.ndarray, " member"]

BATCHES, FEWEST_DRAWS = 10, 50
# Chains mix if their batches' means have under this share of their variance, which takes about 30
# effective draws in each. Above the second share they wander, as a random walk does.
MIXING, WANDERING = 0.3, 0.5
# Modes are at least this many standard deviations apart, of the draws and of the batches' means.
GAP, GAP_IN_BATCHES = 1.0, 6.0
# How many of the parameters that are furthest apart decide whether there are modes.
DECIDING = 10
# Chains drift if their two halves differ by this many standard errors and this share of the gap.
DRIFT_ERRORS, DRIFT_SHARE = 4.0, 0.005
# A chain has not settled if its batches' means have this many times a typical chain's variance.
UNSETTLED = 9.0
# A count that never changes in shorter chains than this may only be slow.
FEWEST_FOR_CONSTANT = 500
# Means are the same if they are shown to be within this many standard deviations of each other,
# and the standard deviations are within this ratio.
SAME_MEAN, SAME_SD = 0.3, 1.5
# The standard errors by which a difference must be under that margin, or else above zero.
ERRORS_TO_AGREE, ERRORS_TO_DIFFER = 2.0, 4.5


@dataclass(frozen=True, eq=False, repr=False)
class SeparateModes:
    """The modes in which a fit's chains have settled, as `Fit.separate_modes` returns them.

    The number of chains in a mode depends on where they started, and is not its probability.

    Attributes:
        chains: The chains in each mode, counted from zero. The mode with the most comes first.
        unsettled: The chains that moved between modes or were stuck. The table leaves them out.
        table: A row for each parameter, with those that differ most first. It has the mean in each
            mode (`mode_1`, `mode_2` and so on), the standard deviation within the modes (`sd`), the
            largest `difference` between modes in those standard deviations, and a `verdict`. That
            is "same" if the means are shown to be within 0.3 standard deviations and the spreads
            are alike, "differs" if the means are further apart than that and than their Monte Carlo
            error allows, and otherwise "unclear".

    Examples:
        ```python
        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        fit = jc.sample(jc.Logit("price + disp + feat"), data)
        if modes := fit.separate_modes():
            print(modes.chains, modes.table.query("verdict == 'same'"))
        ```
    """

    chains: list[list[int]]
    unsettled: list[int]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{membership(self)}\n{self.table.to_string(max_rows=60)}"


class _Moments(NamedTuple):
    """What is needed of each parameter in each chain."""

    batches: Float[np.ndarray, "parameter chain batch"]  # the batches' means
    variance: Float[np.ndarray, "parameter chain"]

    def of(self, chains: ChainNumbers) -> "_Moments":
        return _Moments(self.batches[:, chains], self.variance[:, chains])

    @property
    def mean(self) -> Float[np.ndarray, "parameter chain"]:
        return self.batches.mean(2)

    @property
    def batch_variance(self) -> Float[np.ndarray, "parameter chain"]:
        return np.where(self.variance > 0, self.batches.var(2, ddof=1), 0.0)


def _moments(draws: Chains) -> _Moments:
    kept = draws[..., draws.shape[2] % BATCHES :]
    variance = np.where(np.ptp(kept, axis=2) == 0, 0.0, kept.var(2, ddof=1))
    return _Moments(kept.reshape(*kept.shape[:2], BATCHES, -1).mean(3), variance)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """A ratio that is zero wherever its top is, as for a count that never changed."""
    return np.where(top > 0, top / bottom, 0.0)


def _unsettled(moments: _Moments) -> Bool[np.ndarray, " chain"]:
    """The chains that are stuck, or that roam where the chains' means differ most."""
    mean, wander = moments.mean, moments.batch_variance
    typical = np.median(wander, 1)
    row = _ratio(np.ptp(mean, axis=1), np.sqrt(typical)).argmax()
    roams = wander[row] > np.maximum(UNSETTLED * typical[row], WANDERING * moments.variance[row])
    # A count may rightly stay put, but nothing continuous does.
    is_continuous = (np.abs(mean - mean.round()) > 1e-9) & (np.ptp(mean, axis=1) > 0)[:, None]
    return roams | ((moments.variance == 0) & is_continuous).any(0)


def _upper_side(moments: _Moments, trust_constants: bool) -> Bool[np.ndarray, " chain"] | None:
    """The chains above a gap between modes, if some parameter shows one."""
    ordered = np.sort(moments.mean, 1)
    steps = np.diff(ordered, axis=1)
    gap, below = steps.max(1), np.take_along_axis(ordered, steps.argmax(1)[:, None], 1)
    upper = moments.mean > below
    sides = np.stack([~upper, upper])

    def by_side(values: Float[np.ndarray, "parameter chain"]) -> np.ndarray:
        return (sides * values).sum(2) / np.maximum(sides.sum(2), 1)

    variance, wander = by_side(moments.variance), by_side(moments.batch_variance)
    distance, slowness = _ratio(gap, np.sqrt(variance.max(0))), _ratio(wander, variance).max(0)
    apart = (distance > GAP) & (gap > GAP_IN_BATCHES * np.sqrt(wander.max(0)))
    apart &= (variance.max(0) > 0) | trust_constants
    furthest = np.flatnonzero(apart)[np.argsort(-distance[apart], kind="stable")][:DECIDING]
    # One slow parameter can hold apart many others, each of which mixes well given it.
    if not furthest.size or slowness[furthest[0]] > WANDERING:
        return None
    early, late = np.split(moments.batches, 2, axis=2)
    change = np.abs(by_side(late.mean(2) - early.mean(2)))
    # Successive differences measure the batches' noise without being inflated by a trend.
    noise = by_side((np.diff(moments.batches, axis=2) ** 2).mean(2) / 2)
    error = np.sqrt(4 * noise / BATCHES / np.maximum(sides.sum(2), 1))
    drifts = (change > np.maximum(DRIFT_ERRORS * error, DRIFT_SHARE * gap)).any(0)
    settled = furthest[(slowness[furthest] < MIXING) & ~drifts[furthest]]
    return upper[settled[0]] if 2 * settled.size >= furthest.size else None


def _grouped(moments: _Moments, chains: ChainNumbers, trust_constants: bool) -> list[ChainNumbers]:
    """Divide the chains at a gap between modes, and each side again, until none is left."""
    upper = _upper_side(moments.of(chains), trust_constants) if chains.size > 1 else None
    if upper is None:
        return [chains]
    sides = chains[~upper], chains[upper]
    return [group for side in sides for group in _grouped(moments, side, trust_constants)]


def _in_mode(moments: _Moments) -> tuple[ByParameter, ByParameter, ByParameter, ByParameter]:
    """A mode's mean, its variance, the mean's squared error, and how slowly its chains mix."""
    batches = moments.batches.reshape(len(moments.batches), -1)
    variance, chains = moments.variance.mean(1) + moments.mean.var(1), moments.mean.shape[1]
    # The batches are pooled, so that chains which disagree within the mode count as slow.
    wander = np.where(moments.variance.any(1), batches.var(1, ddof=1), moments.mean.var(1))
    slowness = _ratio(wander, variance)
    # The slower the chains, the more alike are neighbouring batches.
    squared_error = wander / batches.shape[1] * (1 + 2 * slowness)
    if chains > 1:
        squared_error = np.maximum(squared_error, moments.mean.var(1, ddof=1) / chains)
    return batches.mean(1), variance, squared_error, slowness


def _table(names: list[str], moments: _Moments, groups: list[ChainNumbers]) -> pd.DataFrame:
    mean, variance, squared_error, slowness = np.stack([_in_mode(moments.of(g)) for g in groups], 1)
    sd = np.sqrt(variance.mean(0))
    first, second = np.triu_indices(len(groups), 1)
    gap = np.abs(mean[first] - mean[second])
    error = np.sqrt(squared_error[first] + squared_error[second])
    # Errors that are estimated from a few batches have heavier tails than the normal's.
    freedom = BATCHES * sum(sorted(map(len, groups))[:2]) - 2
    to_differ = scipy.stats.t.isf(scipy.stats.norm.sf(ERRORS_TO_DIFFER), freedom)
    differs = (gap > np.maximum(SAME_MEAN * sd, to_differ * error)).any(0)
    same = (gap + ERRORS_TO_AGREE * error <= SAME_MEAN * sd).all(0)
    same &= (variance.max(0) <= SAME_SD**2 * variance.min(0)) & (slowness.max(0) < MIXING)
    # A count that never changed has no spread, and its batches' means differ only by rounding.
    same |= ~moments.variance.any(1) & (np.ptp(moments.mean, axis=1) == 0)
    differs &= (slowness.max(0) < WANDERING) | (gap.max(0) > GAP_IN_BATCHES * sd)
    table = pd.DataFrame(
        {f"mode_{number}": values for number, values in enumerate(mean, 1)}
        | {
            "sd": sd,
            "difference": np.where(same & (sd == 0), 0.0, _ratio(gap.max(0), sd)),
            "verdict": np.select([same, differs], ["same", "differs"], "unclear"),
        },
        pd.Index(names, name="parameter"),
    )
    return table.iloc[np.lexsort([-table["difference"], table["verdict"] != "differs"])]


def find(parts: Iterable[tuple[list[str], Chains]]) -> SeparateModes | None:
    """The modes that the chains are in, or `None` if the draws do not show two or more."""
    names, pieces = [], []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for part_names, draws in parts:
            _, chains, length = draws.shape
            if chains < 2 or length < FEWEST_DRAWS or not np.isfinite(draws).all():
                return None
            names += part_names
            pieces.append(_moments(draws))
        moments = _Moments(*map(np.concatenate, zip(*pieces, strict=True)))
        unsettled = _unsettled(moments)
        if unsettled.sum() > chains // 4:
            return None
        trust_constants = length >= FEWEST_FOR_CONSTANT and not unsettled.any()
        groups = _grouped(moments, np.flatnonzero(~unsettled), trust_constants)
        if len(groups) < 2:
            return None
        groups.sort(key=lambda group: (-group.size, group[0]))
        table = _table(names, moments, groups)
    return SeparateModes([g.tolist() for g in groups], np.flatnonzero(unsettled).tolist(), table)


def _chains_in_words(chains: list[int]) -> str:
    if len(chains) > 5:
        return f"{len(chains)} chains"
    return f"chain{'s' * (len(chains) > 1)} {listing(chains)}"


def membership(modes: SeparateModes) -> str:
    """Which chains are in which mode, as a sentence."""
    parts = [f"mode {k} has {_chains_in_words(c)}" for k, c in enumerate(modes.chains[:6], 1)]
    parts += ["and so on"] * (len(modes.chains) > 6)
    parts += [f"{_chains_in_words(modes.unsettled)} settled in none"] * bool(modes.unsettled)
    return f"{'; '.join(parts).capitalize()}."


def _shared_answers(table: pd.DataFrame) -> str:
    """The rows that are the same in all modes, naming a group once if that is true of all of it."""
    table = table.sort_index()
    same, groups = table["verdict"] == "same", groups_of(table.index)
    if not same.any():
        return "No row is shown to be the same in all modes."
    by_group = same.groupby(groups.to_numpy())
    whole = by_group.transform("all") & (by_group.transform("size") > 1)
    names = [f"every {group}" for group in groups[whole].unique()] + list(same.index[same & ~whole])
    return f"The same in all modes, in {same.sum():,} of {len(table):,} rows: {listing(names)}."


def _remedy(table: pd.DataFrame) -> str:
    shared = "Rely only on what the modes share. " * bool((table["verdict"] == "same").any())
    if "size" not in groups_of(table.index):
        return f"{shared}A simpler model may have only one mode."
    return (
        f"{shared}A segment need not be the same group of subjects in each mode. Too few segments "
        "can cause modes, as can too many, so try other numbers, or a simpler model within each."
    )


def warning(modes: SeparateModes) -> str:
    """That there are modes, how they differ, and which answers they share."""
    table = modes.table
    differing = table[table["verdict"] == "differs"]
    means = (differing if len(differing) else table[:1]).filter(like="mode_")
    entries = [
        f"{name} ({' against '.join(f'{value:.3g}' for value in values[:6])})"
        for name, values in zip(means.index, means.to_numpy(), strict=True)
    ]
    return (
        f"The posterior has several modes: the chains have settled in {len(modes.chains)}, and mix "
        f"within each. {membership(modes)} They differ most in {listing(entries, 3)}. "
        f"{_shared_answers(table)} The summary weights each mode by its number of chains, which is "
        f"not its probability, and more draws are unlikely to mend that. {_remedy(table)} The "
        "report and fit.separate_modes() compare the modes row by row."
    )
