"""What every fit holds, and its summaries and predictions."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.doubts import prediction_cautions
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, PredictionWarning, suggestion
from jaxchoice.models.protocol import Model, Problem, Scoring, Tuned
from jaxchoice.results import diagnostics, share_scores
from jaxchoice.summaries.credible import CredibleInterval, IntervalKind, reporting
from jaxchoice.summaries.naming import groups_of

Outcomes = ChoiceData | PickAnyData | CaseData


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The base of `Fit`.

    Attributes:
        model: The model, with every default resolved.
        data: The data, with the columns that the model uses.
        options: The sampler's settings.
        posterior: Population-level draws, with the dimensions (chain, draw, ...).
        subject_draws: Bulky draws (subjects' own values, factor paths), at a subset
            of the posterior's draws.
        sample_stats: Acceptance rates and the like.
        record: Versions, device, data fingerprint, warnings, cautions and timings.
        source: The config's [data] or [simulate] table, and any [holdout] and [summary], if it
            came from one.
        held_out: The data that a config's [holdout] kept out.
    """

    model: Model
    data: Data
    options: SamplerOptions
    posterior: xr.Dataset
    subject_draws: xr.Dataset
    sample_stats: xr.Dataset
    record: dict[str, Any]
    source: dict[str, Any] = field(default_factory=dict)
    held_out: Data | None = None

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this run, each with what to try. Empty if there are none."""
        return list(self.record["warnings"])

    @property
    def cautions(self) -> list[str]:
        """Those of the `warnings` that are about how the input was read, not about sampling."""
        return list(self.record.get("cautions", []))

    @property
    def seconds(self) -> dict[str, float]:
        """Wall time for "compile", "warmup" and "sampling", and for any "checks" after them."""
        return dict(self.record["seconds"])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarise(self.posterior)

    @property
    def _configured_interval(self) -> CredibleInterval:
        """The interval of the summaries that are printed and saved."""
        return CredibleInterval(**self.source.get("summary", {}))

    def summary(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        interval: IntervalKind = "equal_tailed",
        probability: float = 0.95,
    ) -> pd.DataFrame:
        """Means, credible intervals and diagnostics.

        Args:
            parameters: Picks rows by name ("beta[price]") or by group ("beta").
            interval: "equal_tailed", with columns such as q2.5 and q97.5; or "hdi", the highest-
                density interval, with columns such as hdi95_low and hdi95_high.
            probability: The posterior probability that the interval holds.
        """
        table, wanted_interval = (
            self._summary,
            CredibleInterval(interval=interval, probability=probability),
        )
        if not wanted_interval.is_default:
            table = diagnostics.with_interval(table, self.posterior, wanted_interval)
        if parameters is None:
            return table.copy()
        groups = groups_of(table.index)
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in wanted:
            if name not in table.index and name not in groups:
                advice = suggestion(name, [*groups.unique(), *table.index])
                raise InputError(f"This fit has no parameter '{name}'. {advice}")
        return table[table.index.isin(wanted) | groups.isin(wanted)]

    def geweke(self) -> pd.DataFrame:
        """Geweke's test and the inefficiency factor, for each parameter in each chain."""
        return diagnostics.geweke(self.posterior)

    @cached_property
    def _problem(self) -> Problem:
        problem = self.model.bind(self.data)
        if isinstance(problem, Tuned) and "tuning" in self.record:
            return problem.with_tuning(self.record["tuning"])
        return problem

    def _complete_draws(self) -> xr.Dataset:
        if not self.subject_draws:
            return self.posterior
        population = self.posterior.sel(draw=self.subject_draws["draw"])
        return xr.merge([population, self.subject_draws], join="exact", compat="equals")

    def predict(
        self,
        data: Data | None = None,
        *,
        seed: int = 1,
        interval: IntervalKind = "equal_tailed",
        probability: float = 0.95,
    ) -> pd.DataFrame:
        """A prediction for each row of some data (default: the fit's), simulated with `seed`.

        For choices, it is the probability of each available alternative. A subject that the fit
        knows is predicted from its own history, and any other from the population. For shares,
        it is the predictive mean, sd and interval (see `summary`), in fitted periods or later ones.
        For pick-any data, it is the probability of a yes, given the subject's other answers. For
        cases, it is the probability of every outcome.
        """
        with working_on(), reporting(interval, probability) as wanted:
            table = self._problem.predict(
                self._complete_draws(), self.data if data is None else data, seed
            )
        if not wanted.is_default and wanted.columns[0] not in table:
            raise InputError(
                f"The predictions of '{self.model.kind}' have no intervals to change. Leave out "
                "`interval` and `probability`, or ask for a counterfactual, whose shares have them."
            )
        if isinstance(data, Data):
            self._warn_of_new_labels(data)
        return table

    def _warn_of_new_labels(self, data: Data) -> None:
        for caution in prediction_cautions(self.data, data):
            warnings.warn(caution, PredictionWarning, stacklevel=3)

    def _scoring(self) -> Scoring:
        if not isinstance(self._problem, Scoring):
            raise InputError(
                f"The model '{self.model.kind}' has no `log_predictive` method, on which log "
                "scores rest. Compare its predictions with the outcomes instead."
            )
        return self._problem

    def _with_outcomes(self, data: object) -> Outcomes:
        """Data that can be scored. Others are refused before any prediction is paid for."""
        if isinstance(self.data, PickAnyData):
            (answers := require(PickAnyData, data)).answered()
            return answers
        if isinstance(self.data, CaseData):
            (cases := require(CaseData, data)).choices()
            return cases
        (choices := require(ChoiceData, data)).choices()
        return choices

    def log_score(self, data: Data, *, seed: int = 1) -> float:
        """The mean over occasions, or answers, of the log predicted probability of the outcome.

        For shares, it is the mean of `log_predictive` over the held-out markets and periods.
        """
        if isinstance(self.data, ShareData):
            return float(self.log_predictive(data, seed=seed).mean())
        self._scoring()
        data = self._with_outcomes(data)
        return log_score(data, self.predict(data, seed=seed))

    def log_predictive(self, data: Data, *, seed: int = 1) -> pd.Series:
        """For each subject, the log predictive probability of all its outcomes in `data`.

        For shares, it is the log predictive density of the shares of each market and period, given
        their prices. Those must have been held out of the fit.
        """
        if isinstance(self.data, ShareData):
            with working_on():
                scores = share_scores.log_predictive(
                    self._problem, self._complete_draws(), data, seed
                )
            self._warn_of_new_labels(data)
            return scores
        problem, data = self._scoring(), self._with_outcomes(data)
        with working_on():
            values = problem.log_predictive(self._complete_draws(), data, seed)
        self._warn_of_new_labels(data)
        return pd.Series(values, data.subjects.rename("subject"), name="log_predictive")


def log_score(data: Outcomes, predictions: pd.DataFrame) -> float:
    """The mean log probability of some data's outcomes, from `Fit.predict`'s table for them."""
    every = predictions["probability"].to_numpy()
    if isinstance(data, CaseData):
        own = every[predictions["chosen"] == 1]
    else:
        own = data.outcome_probabilities(every)
    with np.errstate(divide="ignore"):
        return float(np.log(own).mean())
