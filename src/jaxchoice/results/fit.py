"""A fitted model."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice.data import archive
from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.files import write_table
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine.devices import working_on
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.naming import flatten, groups_of, intervals, pooled
from jaxchoice.models.protocol import (
    Clustering,
    Data,
    Model,
    Problem,
    Question,
    Scoring,
    Screening,
    Segmenting,
    require,
)
from jaxchoice.models.registry import model_from
from jaxchoice.results import conjoint, demand, diagnostics, integration, storage
from jaxchoice.results.clusters import Clusters
from jaxchoice.results.consideration import Consideration
from jaxchoice.results.segments import Segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 10
Outcomes = ChoiceData | PickAnyData | CaseData


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `sample` returns and `load` reads back.

    Attributes:
        model: The model, with every default resolved.
        data: The data, with the columns that the model uses.
        options: The sampler's settings.
        posterior: Population-level draws, with the dimensions (chain, draw, ...).
        subject_draws: Bulky draws (subjects' own values, factor paths), at a subset
            of the posterior's draws.
        sample_stats: Acceptance rates and the like.
        record: Versions, device, data fingerprint, warnings and timings.
        source: The config's [data] or [simulate] table, if the fit came from one.
    """

    model: Model
    data: Data
    options: SamplerOptions
    posterior: xr.Dataset
    subject_draws: xr.Dataset
    sample_stats: xr.Dataset
    record: dict[str, Any]
    source: dict[str, Any] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """Reasons not to trust this run, each with what to try. Empty if there are none."""
        return list(self.record["warnings"])

    @property
    def seconds(self) -> dict[str, float]:
        """Wall time for "compile", "warmup" and "sampling", and for any "checks" after them."""
        return dict(self.record["seconds"])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return diagnostics.summarise(self.posterior)

    def summary(self, parameters: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Means, 95% intervals and diagnostics.

        `parameters` picks rows by name ("beta[price]") or by group ("beta").
        """
        table = self._summary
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

    def subject_coefficients(self) -> pd.DataFrame:
        """Each subject's own random coefficients: mean, sd and 95% interval."""
        if "coefficient" not in self.subject_draws:
            raise InputError("This model has no random coefficients. Name some in `random`.")
        draws = self.subject_draws["coefficient"]
        labels = [draws[dim].values for dim in draws.dims[2:]]
        index = pd.MultiIndex.from_product(labels, names=["subject", "term"])
        return intervals(pooled(draws).reshape(-1, len(index)), index)

    @property
    def consideration(self) -> Consideration:
        """Inclusion probabilities, set probabilities, attention and clusters."""
        return Consideration(self.posterior, self.subject_draws)

    @property
    def segments(self) -> Segments:
        """A mixture's coefficients, memberships, correlations, criteria and their plots."""
        if not isinstance(self._problem, Segmenting):
            raise InputError(f"The model '{self.model.kind}' has no segments. Use ProbitMixture.")
        return Segments(self._problem, self.posterior, self._complete_draws())

    @property
    def clusters(self) -> Clusters:
        """A clustered logit's co-clustering, numbers of clusters, odds and their plots."""
        if not isinstance(self._problem, Clustering):
            raise InputError(
                f"The model '{self.model.kind}' does not cluster outcomes. Use ClusteredLogit, or "
                "for the consideration logit's clusters of subjects, fit.consideration."
            )
        return Clusters(self._problem, self.posterior, self.subject_draws)

    @cached_property
    def _problem(self) -> Problem:
        return self.model.bind(self.data)

    def _complete_draws(self) -> xr.Dataset:
        if not self.subject_draws:
            return self.posterior
        population = self.posterior.sel(draw=self.subject_draws["draw"])
        return xr.merge([population, self.subject_draws], join="exact", compat="equals")

    def predict(self, data: Data | None = None, *, seed: int = 1) -> pd.DataFrame:
        """A prediction for each row of some data (default: the fit's), simulated with `seed`.

        For choices, it is the probability of each available alternative. A subject that the fit
        knows is predicted from its own history, and any other from the population. For shares,
        it is the predictive mean, sd and 95% interval, in fitted periods or later ones. For
        pick-any data, it is the probability of a yes, given the subject's other answers. For
        cases, it is the probability of every outcome.
        """
        with working_on():
            return self._problem.predict(
                self._complete_draws(), self.data if data is None else data, seed
            )

    def _scoring(self) -> Scoring:
        if not isinstance(self._problem, Scoring):
            raise InputError(
                f"Log scores are for choices, which '{self.model.kind}' does not model. Compare "
                "the forecasts from predict with the shares instead."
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

    def log_score(self, data: Outcomes, *, seed: int = 1) -> float:
        """The mean over occasions, or answers, of the log predicted probability of the outcome."""
        self._scoring()
        data = self._with_outcomes(data)
        return log_score(data, self.predict(data, seed=seed))

    def log_predictive(self, data: Outcomes, *, seed: int = 1) -> pd.Series:
        """For each subject, the log predictive probability of all its outcomes in `data`."""
        problem, data = self._scoring(), self._with_outcomes(data)
        with working_on():
            values = problem.log_predictive(self._complete_draws(), data, seed)
        return pd.Series(values, data.subjects.rename("subject"), name="log_predictive")

    def log_marginal_density(self) -> float:
        """The harmonic-mean estimate of Newton and Raftery (1994), for comparison with papers.

        It is unstable, and favours flexible models. Prefer `log_score` on held-out choices.
        """
        return conjoint.newton_raftery(self.subject_draws)

    def subject_importance(self) -> pd.DataFrame:
        """The probability that each subject draws each aspect first."""
        return conjoint.subject_importance(self.posterior, self.subject_draws)

    def subject_screens(self) -> pd.DataFrame:
        """The probability that each subject screens out each level."""
        return conjoint.subject_screens(self.subject_draws)

    def considered(self, data: ChoiceData | None = None, *, seed: int = 1) -> pd.DataFrame:
        """The probability that each row of some data (default: the fit's) passes the screens."""
        if not isinstance(self._problem, Screening):
            raise InputError(
                f"The model '{self.model.kind}' has no screens. For the consideration logit's "
                "sets, use consideration.inclusion()."
            )
        data = require(ChoiceData, self.data if data is None else data)
        values = self._problem.considered(self._complete_draws(), data, seed)
        return data.keys().assign(considered=values)

    def elasticities(
        self, variable: str, *, market: object = None, period: object = None, **settings: Any
    ) -> pd.DataFrame:
        """The elasticity of each `product`'s share in the variable of the product that `changes`.

        Args:
            variable: A column that the utility uses, in whatever way.
            market: A label or a list of them. The default is all.
            period: A label or a list of them. The default is each market's last.
            shocks: "realised", which reproduce the observed shares, or "averaged" over their law.
            logged: Whether the column already holds a log.
            draws: The most posterior draws to use.
            seed: Decides the simulated shocks.
        """
        question = Question(variable=variable, **settings)
        with working_on():
            return demand.elasticities(
                self._problem, self._complete_draws(), question, market, period
            )

    def factor_paths(self) -> pd.DataFrame:
        """Each dynamic factor in each market and period: mean, sd and 95% band."""
        return demand.factor_paths(self.subject_draws)

    def correlations(self) -> pd.DataFrame:
        """The posterior mean of the random coefficients' correlation matrix."""
        if "loading" in self.subject_draws:
            covariance = self.clusters.covariance()
            return covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
        return demand.correlations(self.posterior)

    def integration_error(self, nodes: int | None = None, *, seed: int = 1) -> pd.DataFrame:
        """How far each posterior mean would move with more nodes (default: eight times as many).

        `move` is in the parameter's units, and `move_in_sd` in posterior standard deviations.
        """
        with working_on():
            return integration.table(self._problem, self.posterior, self._summary, nodes, seed)

    def plot_trace(self, parameters: str | Iterable[str] | None = None) -> "Figure":
        """Trace plots of the named parameters. The default is the ten that mix slowest."""
        from jaxchoice.results import plots

        table = self.summary(parameters)
        if parameters is None:
            table = table[table.index.isin(table["ess_bulk"].sort_values().index[:MOST_TRACES])]
        names, draws = flatten(self.posterior)
        return plots.trace(list(table.index), draws[np.isin(names, table.index)], table)

    def plot_consideration(self) -> "Figure":
        """Attention, inclusion probabilities, co-clustering and the number of clusters."""
        from jaxchoice.results import plots

        return plots.consideration(self.consideration)

    def plot_importance(self) -> "Figure":
        """The probability that each aspect is drawn first, on average and for each subject."""
        from jaxchoice.results import conjoint_plots

        own, titles = self.subject_importance(), ("Drawn first", "Who seeks what")
        return conjoint_plots.levels(self.summary("importance"), own, *titles)

    def plot_screens(self) -> "Figure":
        """The share who screen out each level, and who they are."""
        from jaxchoice.results import conjoint_plots

        own, titles = self.subject_screens(), ("Share who screen", "Who screens what")
        return conjoint_plots.levels(self.summary("screened"), own, *titles)

    def plot_considered(self) -> "Figure":
        """How much of each fitted task passes its subject's screens."""
        from jaxchoice.results import conjoint_plots

        passes = self.considered()["considered"].to_numpy()
        return conjoint_plots.considered(require(ChoiceData, self.data), passes)

    def plot_factors(self, market: object = None) -> "Figure":
        """The dynamic factors' paths in one market (default: the first), with 95% bands."""
        from jaxchoice.results import demand_plots

        return demand_plots.factors(demand.one_market(self.factor_paths(), market))

    def plot_heterogeneity(self) -> "Figure":
        """The random coefficients' standard deviations and correlations."""
        from jaxchoice.results import demand_plots

        matrix = self.correlations()
        return demand_plots.heterogeneity(self.summary("sd").set_axis(matrix.index), matrix)

    def plot_elasticities(
        self, variable: str, *, market: object = None, period: object = None, **settings: Any
    ) -> "Figure":
        """Own and cross elasticities in one market (default: the first) and period (its last)."""
        from jaxchoice.results import demand_plots

        if market is None and isinstance(self.data, ShareData) and self.data.has_markets:
            market = self.data.markets[0]
        table = self.elasticities(variable, market=market, period=period, **settings)
        return demand_plots.elasticities(table, variable)

    def plot_forecast(self, data: ShareData | None = None, market: object = None) -> "Figure":
        """One market's largest products: their shares so far, and `predict`'s bands for `data`."""
        from jaxchoice.results import demand_plots

        fitted = require(ShareData, self.data)
        new = demand.in_market(fitted if data is None else require(ShareData, data), market)
        history = demand.in_market(fitted, new.markets[0] if new.has_markets else None)
        return demand_plots.forecast(history.keys(), self.predict(new))

    def figures(self) -> dict[str, "Figure"]:
        """Every standard figure that this fit has the draws for, by name."""
        figures = {"trace": self.plot_trace()}
        if "inclusion" in self.subject_draws:
            figures["consideration"] = self.plot_consideration()
        if "importance" in self.posterior:
            figures["importance"] = self.plot_importance()
        if "screens" in self.subject_draws:
            figures["screens"] = self.plot_screens()
            figures["considered"] = self.plot_considered()
        if "sd" in self.posterior:
            figures["heterogeneity"] = self.plot_heterogeneity()
        if "factor" in self.subject_draws:
            figures["factors"] = self.plot_factors()
        if "membership" in self.subject_draws:
            figures["coefficients"] = self.segments.plot_coefficients()
            figures["choices"] = self.segments.plot_choices()
            if "corr" in self.posterior:
                figures["correlations"] = self.segments.plot_correlations()
        if "outcome_cluster" in self.subject_draws:
            figures["coefficients"] = self.clusters.plot_coefficients()
            if self.clusters.sides:
                figures["clusters"] = self.clusters.plot()
        if isinstance(self.data, ShareData):
            figures["forecast"] = self.plot_forecast()
            if "price" in self.data.attributes:
                figures["elasticities"] = self.plot_elasticities("price")
        return figures

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder that `load` opens. An existing run is kept unless `overwrite`."""
        folder = Path(folder)
        storage.claim(folder, overwrite)
        config = {**self.source, **self.model.sections(), "sampler": self.options.table()}
        groups = {
            "posterior": self.posterior,
            "sample_stats": self.sample_stats,
            "subject_draws": self.subject_draws,
            "constant_data": archive.to_dataset(self.data),
        }
        with storage.staged(folder) as scratch:
            storage.write(scratch, groups, config, self.record)
            write_table(self._summary.reset_index(), scratch / storage.SUMMARY)

    def __repr__(self) -> str:
        size = f"{self.options.chains} chains of {self.options.draws} draws"
        lines = [f"Fit of {self.model.kind} to {self.data}: {size}"]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def log_score(data: Outcomes, predictions: pd.DataFrame) -> float:
    """The mean log probability of some data's outcomes, from `Fit.predict`'s table for them."""
    every = predictions["probability"].to_numpy()
    if isinstance(data, CaseData):
        own = every[predictions["chosen"] == 1]
    else:
        own = data.outcome_probabilities(every)
    with np.errstate(divide="ignore"):
        return float(np.log(own).mean())


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a run folder."""
    groups, config, record = storage.read(Path(folder))
    try:
        return Fit(
            model_from(config),
            archive.from_dataset(groups["constant_data"]),
            SamplerOptions(**config["sampler"]),
            groups["posterior"],
            groups["subject_draws"],
            groups["sample_stats"],
            record,
            {name: config[name] for name in ("data", "simulate") if name in config},
        )
    except KeyError as error:
        raise InputError(
            f"The run in {folder} lacks {error}. Restore it from a copy, or run it again."
        ) from None
