"""Which of several fits to the same data predicts best."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.special
from arviz_stats.base import array_stats
from jaxtyping import Float

from jaxchoice._xla.contexts import working_on
from jaxchoice.data import columns
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.protocol import PostEstimation
from jaxchoice.results.economics.situations import probabilities_of, thinned
from jaxchoice.results.fit import Fit
from jaxchoice.results.scores import Outcomes, with_outcomes
from jaxchoice.results.share_scores import HOW_TO_HOLD_OUT

UNITS = "occasion", "subject"
LARGEST_K, MOST_CELLS, FEWEST_DRAWS = 0.7, 4 * 10**7, 400
FEWEST_HELD_OUT_CELLS = 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """`table` has each measure's `value` for each fit, and its `difference` from the best's."""

    table: pd.DataFrame
    unit: str
    notes: list[str]  # read these first
    pareto_k: pd.DataFrame  # a row for each unit, and a column for each fit that has PSIS-LOO

    def __repr__(self) -> str:
        numbers = self.table.to_string(float_format="{:.4f}".format, na_rep="-")
        unit = f"Scores are means for each {self.unit}. Larger is better, but for DIC and BIC."
        if "log_predictive" in self.table.index:
            unit = f"log_score is the mean for each {self.unit}, and log_predictive the total. "
            unit += "Larger is better."
        return "\n".join([*(f"Note: {note}" for note in self.notes), unit, numbers])


def standard_error(values: pd.DataFrame, subject: np.ndarray) -> pd.Series:
    """Of each column's mean, allowing for dependence within subjects if there are several."""
    totals = (values - values.mean()).groupby(subject).sum()
    return totals.sem() * len(totals) / len(values) if len(totals) > 1 else values.sem()


def psis_loo(logs: Float[np.ndarray, "draw unit"]) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's leave-one-out log predictive density, and its Pareto k."""
    values, k = logs[0].astype(float), np.zeros(logs.shape[1])
    with warnings.catch_warnings(action="ignore"):
        # Where the likelihood is all but constant, so are the weights, and no tail can be fitted.
        for unit in np.flatnonzero(np.ptp(logs, axis=0) > 1e-6):
            own = logs[:, unit].astype(float)
            try:
                weights, k[unit] = array_stats.psislw(own)
            except ValueError:
                weights = np.nan
            if not np.isfinite(weights).all():
                # Ties defeat the fit. If many draws share the largest weight, it is a bound.
                weights, k[unit] = -own, 0 if (own == own.min()).sum() >= 10 else np.inf
            values[unit] = scipy.special.logsumexp(weights + own) - scipy.special.logsumexp(weights)
    return values, k


def _left_out(fit: Fit, unit: str, seed: int) -> Float[np.ndarray, "draw unit"]:
    if isinstance(fit.data, PickAnyData) and unit != "subject":
        raise InputError('A subject\'s answers are correlated. Use unit = "subject".')
    if unit == "subject" and (own := fit._results.subject_log_likelihoods(seed)) is not None:
        return own
    if isinstance(fit.data, PickAnyData):
        raise InputError("Its model gives no likelihood of a subject's answers. Hold data out.")
    probabilities, draws, data = probabilities_of(fit._problem), fit._complete_draws(), fit.data
    assert not isinstance(data, ShareData)
    draws, found = thinned(draws, max(MOST_CELLS // data.subject.size, FEWEST_DRAWS)), []
    for (consumers,) in probabilities(draws, [ChoiceSets.of(data)], PostEstimation(seed=seed)):
        logs = consumers.left_out(data.choices(), unit == "subject")
        found.append(
            (np.bincount(data.subject, logs) if unit == "subject" else logs).astype("float32")
        )
    return np.array(found)


def _held_out(fit: Fit, data: Outcomes, unit: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Each unit's scores, and its subject. Tied favourites share a hit."""
    data, table = with_outcomes(fit.data, data), fit.predict(data, seed=seed)
    p, subject = table["probability"], data.subject
    if isinstance(data, PickAnyData):
        own, subject = data.outcome_probabilities(p.to_numpy()), subject[data.answered()]
        hit = (np.sign(own - 0.5) + 1) / 2
    else:
        event = data.occasion if isinstance(data, ChoiceData) else table["case"]
        best, chosen = p == p.groupby(event).transform("max"), table["chosen"] == 1
        own, hit = (
            p[chosen].to_numpy(),
            (best / best.groupby(event).transform("sum"))[chosen].to_numpy(),
        )
    with np.errstate(divide="ignore"):
        scores = pd.DataFrame({"log_score": np.log(own), "hit_rate": hit, "hit_probability": own})
    if unit == "occasion":
        return scores, subject
    scores = scores.groupby(subject).mean()
    scores["log_score"] = fit.log_predictive(data, seed=seed).to_numpy()[scores.index]
    return scores, scores.index.to_numpy()


def _refuse_different(datasets: dict[str, Any], what: str) -> None:
    """Outcomes must be the same, and so must every column that two models both use."""
    seen: dict[tuple[bool, str], tuple[str, pd.Series]] = {}
    for name, data in datasets.items():
        keys = replace(data, attributes=data.attributes[[]]).to_long()
        parts = {(True, key): keys[key] for key in keys}
        parts |= {(False, key): data.attributes[key] for key in data.attributes}
        for (is_key, key), values in parts.items():
            read = columns.categories(values) if is_key else columns.regressor(values, key)
            read = pd.Series(np.asarray(read))
            first, known = seen.setdefault((is_key, key), (name, read))
            if not known.equals(read) or type(data) is not type(datasets[first]):
                raise InputError(
                    f"'{first}' and '{name}' {what} different data: they differ in '{key}'. "
                    "Their scores cannot be compared, so fit both to one dataset and one split."
                )


def _rows(scores: dict[str, Any], subject: np.ndarray) -> pd.DataFrame:
    values = pd.DataFrame(scores)
    gaps = values.sub(values[values.mean().idxmax()], axis=0)
    errors = standard_error(gaps, subject).where(np.isfinite(gaps).all())
    return pd.DataFrame({"value": values.mean(), "difference": gaps.mean(), "se": errors})


def _own_criteria(fits: dict[str, Fit], seed: int) -> dict[str, pd.DataFrame]:
    """A table for each measure that some of the models have of their own."""
    by_fit = {name: fit._results.criteria(seed) for name, fit in fits.items()}
    tables = {}
    for measure in dict.fromkeys(measure for criteria in by_fit.values() for measure in criteria):
        having = {name: own[measure] for name, own in by_fit.items() if measure in own}
        values = pd.Series({name: criterion.value for name, criterion in having.items()})
        best = values.min() if next(iter(having.values())).lower_is_better else values.max()
        tables[measure] = pd.DataFrame({"value": values, "difference": values - best})
    return tables


def _compare_shares(
    fits: dict[str, Fit], held_out: Data | None, notes: list[str], seed: int
) -> Comparison:
    """By the density of each held-out cell's shares."""
    if held_out is None:
        if lacking := [name for name, fit in fits.items() if fit.held_out is None]:
            raise InputError(
                "Fits to shares have no leave-one-out score, so they are compared on held-out "
                f"periods, and '{lacking[0]}' has none. {HOW_TO_HOLD_OUT}"
            )
        _refuse_different({name: fit.held_out for name, fit in fits.items()}, "held out")
    rests: dict[str, Any] = {name: held_out or fit.held_out for name, fit in fits.items()}
    scores = {name: fit.log_predictive(rests[name], seed=seed) for name, fit in fits.items()}
    index = next(iter(scores.values())).index
    unit = "market-period" if "market" in index.names else "period"
    if len(index) < FEWEST_HELD_OUT_CELLS:
        notes = [
            *notes,
            f"Standard errors are unreliable with fewer than {FEWEST_HELD_OUT_CELLS} held-out "
            f"{unit}s, and these data have {len(index)}. Hold out more.",
        ]
    means = _rows({name: own.to_numpy() for name, own in scores.items()}, np.arange(len(index)))
    tables = {"log_score": means, "log_predictive": means * len(index)}
    return Comparison(pd.concat(tables, names=["measure", "fit"]), unit, notes, pd.DataFrame())


def _named(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    each = list(
        fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else []
    )
    if not each or not all(isinstance(fit, Fit) for fit in each):
        raise InputError('compare takes a list of fits, or a dict such as {"plain": fit, ...}.')
    numbered = [f"{number} {fit.model.kind}" for number, fit in enumerate(each, 1)]
    return dict(zip(map(str, fits) if isinstance(fits, Mapping) else numbered, each, strict=True))


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    held_out: Data | None = None,
    *,
    unit: Literal["occasion", "subject"] | None = None,
    loo: bool = True,
    seed: int = 1,
) -> Comparison:
    """Score fits to the same data, with standard errors of their differences.

    Fits to shares are scored by the predictive density of held-out periods alone, so `unit` and
    `loo` do not apply to them.

    Args:
        fits: A list, or a dict by name.
        held_out: Data that no fit has seen. The default is what their configs held out.
        unit: What is predicted: an "occasion", or all the choices of a "subject". The default is
            an occasion, or for pick-any data a subject.
        loo: Whether to estimate leave-one-out scores on the fitted data, by PSIS.
        seed: Decides all that is simulated.
    """
    named = _named(fits)
    data: Any = next(iter(named.values())).data
    if unit is not None and isinstance(data, ShareData):
        raise InputError("Shares are scored one market and period at a time. Leave out `unit`.")
    unit = unit or ("subject" if isinstance(data, PickAnyData) else "occasion")
    if unit not in UNITS:
        raise InputError(f"unit cannot be {unit!r}. {suggestion(unit, UNITS)}")
    _refuse_different({name: fit.data for name, fit in named.items()}, "were fitted to")
    notes = [
        f"'{name}' has warnings. {fit.warnings[0]}" for name, fit in named.items() if fit.warnings
    ]
    if isinstance(data, ShareData):
        return _compare_shares(named, held_out, notes, seed)
    rests: dict[str, Any] = {name: held_out or fit.held_out for name, fit in named.items()}
    tables, shapes, estimates = {}, {}, {}
    if all(rests.values()):
        if held_out is None:
            _refuse_different(rests, "held out")
        scored = {name: _held_out(fit, rests[name], unit, seed) for name, fit in named.items()}
        first, subject = next(iter(scored.values()))
        for measure in first:
            tables[measure] = _rows({k: own[measure] for k, (own, _) in scored.items()}, subject)
    else:
        notes.append(
            "There are no held-out scores. Give such data, or put [holdout] in the configs."
        )
    for name, fit in named.items() if loo else []:
        try:
            with working_on():
                logs = _left_out(fit, unit, seed)
        except InputError as error:
            notes.append(f"'{name}' has no PSIS-LOO. {error}")
            continue
        estimates[name], shapes[name] = psis_loo(logs)
        limit = min(LARGEST_K, 1 - 1 / np.log10(max(len(logs), 11)))
        if bad := (~(shapes[name] <= limit)).sum():
            notes.append(
                f"The PSIS-LOO of '{name}' is unreliable and too high: Pareto's k is over "
                f"{limit:.2g} for {bad:,} of {logs.shape[1]:,} {unit}s. Prefer held-out scores."
            )
    if estimates:
        tables["psis_loo"] = _rows(
            estimates, data.subject if unit == "occasion" else np.arange(len(data.subjects))
        )
    tables |= _own_criteria(named, seed)
    if not tables:
        raise InputError("Nothing can be compared. " + " ".join(notes[-2:]))
    table = pd.concat(tables, names=["measure", "fit"])
    return Comparison(table, unit, notes, pd.DataFrame(shapes))
