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
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.files import write_table
from jaxchoice.engine.devices import working_on
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.naming import flatten
from jaxchoice.models.protocol import Model, Problem
from jaxchoice.models.registry import model_from
from jaxchoice.results import diagnostics, storage
from jaxchoice.results.consideration import Consideration, intervals, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `sample` returns and `load` reads back.

    Attributes:
        model: The model, with every default resolved.
        data: The data, with the columns that the model uses.
        options: The sampler's settings.
        posterior: Population-level draws, with the dimensions (chain, draw, ...).
        subject_draws: Subject-level draws, at a subset of the posterior's draws.
        sample_stats: Acceptance rates and the like.
        record: Versions, device, data fingerprint, warnings and timings.
        source: The config's [data] or [simulate] table, if the fit came from one.
    """

    model: Model
    data: ChoiceData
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
        """Wall time for "compile", "warmup" and "sampling"."""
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
        groups = table.index.str.partition("[").get_level_values(0)
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in wanted:
            if name not in table.index and name not in groups:
                advice = suggestion(name, [*groups.unique(), *table.index])
                raise InputError(f"This fit has no parameter '{name}'. {advice}")
        return table[table.index.isin(wanted) | groups.isin(wanted)]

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

    @cached_property
    def _problem(self) -> Problem:
        return self.model.bind(self.data)

    def _complete_draws(self) -> xr.Dataset:
        if not self.subject_draws:
            return self.posterior
        population = self.posterior.sel(draw=self.subject_draws["draw"])
        return xr.merge([population, self.subject_draws], join="exact", compat="equals")

    def _new(self, data: ChoiceData) -> ChoiceData:
        if not isinstance(data, ChoiceData):
            raise InputError(
                f"Predictions need ChoiceData, not {type(data).__name__}. Read the table with "
                "ChoiceData.from_long or ChoiceData.from_wide first."
            )
        return data

    def predict(self, data: ChoiceData | None = None, *, seed: int = 1) -> pd.DataFrame:
        """The probability of each available alternative on each occasion (default: the fit's).

        A subject that the fit knows is predicted from its own history, and any other from the
        population. Sets and new subjects' tastes are simulated, with the given seed.
        """
        data = self.data if data is None else self._new(data)
        with working_on():
            probability = self._problem.predict(self._complete_draws(), data, seed)
        return data.keys().assign(probability=probability)

    def log_score(self, data: ChoiceData, *, seed: int = 1) -> float:
        """The mean over occasions of the log predicted probability of the choice."""
        self._new(data).choices()
        return log_score(self.predict(data, seed=seed))

    def log_predictive(self, data: ChoiceData, *, seed: int = 1) -> pd.Series:
        """For each subject, the log predictive probability of all its choices in `data`."""
        with working_on():
            values = self._problem.log_predictive(self._complete_draws(), self._new(data), seed)
        return pd.Series(values, data.subjects.rename("subject"), name="log_predictive")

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

    def figures(self) -> dict[str, "Figure"]:
        """Every standard figure that this fit has the draws for, by name."""
        figures = {"trace": self.plot_trace()}
        if "inclusion" in self.subject_draws:
            figures["consideration"] = self.plot_consideration()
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


def log_score(predictions: pd.DataFrame) -> float:
    """The mean log probability of the chosen rows of `Fit.predict`'s table."""
    return float(np.log(predictions["probability"][predictions["chosen"] == 1]).mean())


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
