"""A fitted model."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxchoice import _compat
from jaxchoice._xla.contexts import working_on
from jaxchoice.data import archive
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.doubts import prediction_cautions
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.data.writing import write_table
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, PredictionWarning, listing, suggestion
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Model, Problem, Tuned
from jaxchoice.models.registry import model_from, models_offering, own_results
from jaxchoice.results import checks, diagnostics, display, report, scores, share_scores, storage
from jaxchoice.results.economics import money, substitution, surplus
from jaxchoice.results.economics.requests import answered, scenario_from
from jaxchoice.results.economics.situations import FEWEST_DRAWS
from jaxchoice.summaries.credible import CredibleInterval, IntervalKind, reporting
from jaxchoice.summaries.naming import complete_draws, flatten, groups_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOURCE_TABLES = "data", "simulate", "holdout", "summary"
MOST_TRACES = 10
# With more products than this in a period, the report's elasticities take fewer draws.
WIDE = 40


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, which `sample` returns and `load` reads back.

    Besides the methods here, it has its model's own results, such as `consideration`.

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

    Post-estimation settings:
        data: The occasions or cases to ask about. The default is the fitted ones. For shares,
            fitted markets and periods whose products have other prices or attributes.
        market, period: For shares, a label or a list. The default is each market's last period.
        shocks: For shares, "realised", which reproduce the observed shares; "averaged" over their
            law; or "drawn" from it.
        logged: Whether the variable's column already holds a log.
        draws: The most posterior draws to use.
        seed: Decides all that is simulated.
        interval, probability: As in `summary`. The default is the equal-tailed 95% interval.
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
        return complete_draws(self.posterior, self.subject_draws)

    @cached_property
    def _results(self) -> FamilyResults:
        kind = self.model.results_class
        if kind is FamilyResults:
            kind = _compat.implied_results(self._problem, self._complete_draws())
        return kind(self, lambda: self._problem)

    def _own_result(self, name: str) -> Any:
        offered = self._results.offered()
        if name in offered:
            return getattr(self._results, name)
        others = listing((model.__name__ for model in models_offering(name)), 10)
        own = f" This fit's own results are {listing(offered, 15)}." if offered else ""
        raise InputError(
            f"The model '{self.model.kind}' has no `{name}`. For that, fit one of: {others}.{own}"
        )

    def __getattr__(self, name: str) -> Any:
        """The results of a model from outside the package. See `FamilyResults`."""
        if not name.startswith("_") and name in self.model.results_class.offered():
            return getattr(self._results, name)
        raise AttributeError(f"A Fit has no attribute '{name}'.", name=name, obj=self)

    def __dir__(self) -> list[str]:
        """Of the models' own results, only this model's, so that completion offers no others."""
        shared = set(super().__dir__()).difference(own_results())
        return sorted(shared.union(self._results.offered()))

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

    def log_score(self, data: Data, *, seed: int = 1) -> float:
        """The mean over occasions, or answers, of the log predicted probability of the outcome.

        For shares, it is the mean of `log_predictive` over the held-out markets and periods.
        """
        if isinstance(self.data, ShareData):
            return float(self.log_predictive(data, seed=seed).mean())
        scores.scoring(self._problem)
        data = scores.with_outcomes(self.data, data)
        return scores.log_score(data, self.predict(data, seed=seed))

    def log_predictive(self, data: Data, *, seed: int = 1) -> pd.Series:
        """For each subject, the log predictive probability of all its outcomes in `data`.

        For shares, it is the log predictive density of the shares of each market and period, given
        their prices. Those must have been held out of the fit.
        """
        if isinstance(self.data, ShareData):
            with working_on():
                by_cell = share_scores.log_predictive(
                    self._problem, self._complete_draws(), data, seed
                )
            self._warn_of_new_labels(data)
            return by_cell
        problem, data = scores.scoring(self._problem), scores.with_outcomes(self.data, data)
        with working_on():
            values = problem.log_predictive(self._complete_draws(), data, seed)
        self._warn_of_new_labels(data)
        return pd.Series(values, data.subjects.rename("subject"), name="log_predictive")

    def counterfactual(self, **settings: Any) -> pd.DataFrame:
        """Shares `before` and after some changes, and the `change` itself.

        Args:
            set, scale, shift: By column, one value for all alternatives or a dict by alternative,
                as in scale={"price": {"nabisco": 1.1}}. They apply in that order.
            remove: An alternative, or a list of them.
            add: For each new label, the alternative that it is like until its attributes change.
            noticed: A new alternative is in the latent sets that hold the "alike" one, or is
                noticed "by_all".
        """
        changes = scenario_from(self._problem, settings)
        return answered(
            self._problem, self._complete_draws(), substitution.counterfactual, settings, changes
        )

    def elasticities(self, variable: str, **settings: Any) -> pd.DataFrame:
        """The elasticity of each share in the variable of the alternative that `changes`.

        The variable is a column that the utility uses in whatever way. A chooser's trait changes
        for "(all)" alternatives at once. Given any of `counterfactual`'s changes, such as
        scale={"price": 1.5}, the elasticities are those after the changes.
        """
        changes = scenario_from(self._problem, settings)
        return answered(
            self._problem,
            self._complete_draws(),
            substitution.elasticities,
            settings,
            variable,
            changes,
        )

    def diversion(
        self, variable: str | None = None, *, remove: str | int | None = None, **settings: Any
    ) -> pd.DataFrame:
        """Where an alternative's lost sales go, as its variable moves a little or it is removed.

        Any of `counterfactual`'s other changes, such as scale={"price": 1.5}, are made first.
        """
        if (variable is None) == (remove is None):
            raise InputError(
                'Give either a variable, such as "price", or an alternative to remove.'
            )
        if remove is None:
            changes = scenario_from(self._problem, settings)
            return answered(
                self._problem,
                self._complete_draws(),
                substitution.marginal_diversion,
                settings,
                variable,
                changes,
            )
        settings["remove"] = remove
        changes = scenario_from(self._problem, settings)
        return answered(
            self._problem, self._complete_draws(), substitution.removal_diversion, settings, changes
        )

    def willingness_to_pay(self, price: str = "price", **settings: Any) -> pd.DataFrame:
        """Willingness to pay for one unit of each term, as a median and quartiles over consumers.

        It is the term's marginal utility over that of money. An intercept, or a term that is also
        in an interaction, is valued where the other regressors are at their means.
        """
        return answered(
            self._problem, self._complete_draws(), money.willingness_to_pay, settings, price
        )

    def surplus(self, price: str = "price", **settings: Any) -> pd.DataFrame:
        """The change in consumer surplus on one occasion, from `counterfactual`'s changes.

        A change in price costs the area under demand along its path, and a removal the area under
        the whole demand curve. So the price may enter utility in any way.
        """
        changes = scenario_from(self._problem, settings)
        return answered(
            self._problem, self._complete_draws(), surplus.surplus, settings, price, changes
        )

    def predictive_check(self, *, draws: int = 200, seed: int = 1) -> checks.Check:
        """Statistics of the data, beside their law in data simulated from the posterior."""
        return checks.check(self._problem, self._complete_draws(), draws, seed, "Posterior")

    def plot_trace(self, parameters: str | Iterable[str] | None = None) -> "Figure":
        """Trace plots of the named parameters. The default is the ten that mix slowest."""
        from jaxchoice.results import plots

        table = self.summary(parameters)
        if parameters is None:
            table = table[table.index.isin(table["ess_bulk"].sort_values().index[:MOST_TRACES])]
        names, draws = flatten(self.posterior)
        return plots.trace(list(table.index), draws[np.isin(names, table.index)], table)

    def plot_elasticities(
        self, variable: str, *, market: object = None, period: object = None, **settings: Any
    ) -> "Figure":
        """Own and cross elasticities. For shares, by default the first market's last period."""
        from jaxchoice.results import plots

        if market is None and isinstance(self.data, ShareData) and self.data.has_markets:
            market = self.data.markets[0]
        table = self.elasticities(variable, market=market, period=period, **settings)
        return plots.elasticities(table, variable)

    def figures(self) -> dict[str, "Figure"]:
        """Every standard figure that this fit has the draws for, by name."""
        figures = {"trace": self.plot_trace()} | self._results.figures()
        if "price" in self.data.attributes and isinstance(self.data, ShareData | ChoiceData):
            wide = isinstance(self.data, ShareData) and np.bincount(self.data.cell).max() > WIDE
            draws = FEWEST_DRAWS if wide else 200
            # Not every model has a slope in it.
            with contextlib.suppress(InputError):
                figures["elasticities"] = self.plot_elasticities("price", draws=draws)
        return figures

    def report(self) -> str:
        """A self-contained HTML page: the verdict, the data as read, estimates and figures."""
        return report.page(self)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, report: bool = True
    ) -> None:
        """Write a run folder that `load` opens. An existing run is kept unless `overwrite`.

        Without the `report`, a small run is saved many times faster.
        """
        with storage.locked(folder := Path(folder)):
            storage.claim(folder, overwrite)
            write(self, folder, report)

    def __repr__(self) -> str:
        return f"{display.headline(self)}\n{display.describe_fit(self)}"

    def _repr_html_(self) -> str:
        return report.fragment(self)


def _forwarded(name: str) -> Any:
    """A member of `Fit` that stands for a model's own result, with its signature and docstring."""
    original = getattr(models_offering(name)[0].results_class, name)
    if isinstance(original, property):
        return property(lambda fit: fit._own_result(name), doc=original.__doc__)

    @functools.wraps(original)
    def method(self: Fit, *arguments: Any, **keywords: Any) -> Any:
        return self._own_result(name)(*arguments, **keywords)

    return method


for _name in own_results():
    if not hasattr(Fit, _name):
        setattr(Fit, _name, _forwarded(_name))


def write(fit: Fit, folder: Path, with_report: bool = True) -> None:
    """Put a fit's files in a folder that the caller has locked and claimed."""
    config = {**fit.source, **fit.model.sections(), "sampler": fit.options.table()}
    groups = {
        "posterior": fit.posterior,
        "sample_stats": fit.sample_stats,
        "subject_draws": fit.subject_draws,
        "constant_data": archive.to_dataset(fit.data),
    }
    if fit.held_out is not None:
        groups["held_out_data"] = archive.to_dataset(fit.held_out)
    with storage.staged(folder) as scratch:
        storage.write(scratch, groups, config, fit.record)
        summary = fit.summary(**fit._configured_interval.table())
        write_table(summary.reset_index(), scratch / storage.SUMMARY)
    if with_report:  # the draws are safe before any figure is attempted
        storage.write_report(folder, fit.report())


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
            {name: config[name] for name in SOURCE_TABLES if name in config},
            archive.from_dataset(groups["held_out_data"]) if "held_out_data" in groups else None,
        )
    except KeyError as error:
        raise InputError(
            f"The run in {folder} lacks {error}. Restore it from a copy, or run it again."
        ) from None
