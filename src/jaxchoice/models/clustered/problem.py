"""The clustered logit, bound to data."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.columns import selected
from jaxchoice.data.kinds import Data, require, with_only
from jaxchoice.data.labels import places, spell
from jaxchoice.errors import InputError, PredictionWarning, listing, rows
from jaxchoice.models.clustered import predict, prior_draws, starting
from jaxchoice.models.clustered.regressors import Regressors, moments
from jaxchoice.models.clustered.sampler import OVERFLOW_SHARE, SIDES
from jaxchoice.models.clustered.state import State
from jaxchoice.models.crowds import Crowd
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.protocol import Draws, Question, Sampler
from jaxchoice.random import splitmix_key
from jaxchoice.summaries.naming import labelled_draws, pairs

if TYPE_CHECKING:
    from jaxchoice.models.clustered.model import ClusteredLogit

DIMENSIONS = {
    "outcome_clusters": [],
    "level_clusters": [],
    "outcome_concentration": [],
    "level_concentration": [],
    "constant": ["outcome"],
    "beta": ["outcome", "term"],
    "sd": ["outcome"],
    "corr": ["pair"],
    "outcome_cluster": ["alternative"],
    "level_cluster": ["level"],
    "new_level_effect": ["outcome"],
    "coefficient": ["subject", "outcome"],
    "loading": ["outcome"],
}


@dataclass(frozen=True, eq=False)
class ClusteredProblem:
    """See `Problem`, `Scoring` and `Clustering` in `jaxchoice.models.protocol`."""

    model: "ClusteredLogit"
    source: CaseData
    x: Regressors
    units: dict[str, int]  # of each side that is clustered

    @property
    def data(self) -> CaseData:
        return with_only(self.source, self.x.used)

    @cached_property
    def concentrations(self) -> dict[str, tuple[float, float]]:
        return {side: self.model.prior.concentration(side, n) for side, n in self.units.items()}

    @property
    def control_means(self) -> pd.Series:
        return pd.Series(self.x.controls.mean(0), self.x.names)

    @property
    def random_origin(self) -> Float[np.ndarray, " other"]:
        """For each outcome but the base, the random variable's value at which subjects agree."""
        return self.x.origin

    @property
    def random_centre(self) -> Float[np.ndarray, " other"]:
        """The value of the random variable at which each constant has its prior."""
        if self.x.random is None or not self.model.prior.centred_random:
            return np.zeros(len(self.x.outcomes) - 1)
        return moments(self.x.random)[0]

    def describe(self) -> dict[str, str]:
        x, model = self.x, self.model
        lines = {
            "Base": f"{x.outcomes[0]}, with {(self.outcome_of(self.source) == 0).sum():,} cases"
        }
        for name, column in zip(x.names, x.controls.T, strict=True):
            lines[f"Control {name}"] = f"from {column.min():.4g} to {column.max():.4g}"
        if model.categorical:
            sizes = np.bincount(x.level)
            lines[f"Categorical {model.categorical}"] = (
                f"{len(sizes):,} levels with {sizes.min():,} to {sizes.max():,} cases; "
                f"reference {x.levels[0]}"
            )
        if x.random is not None:
            lines[f"Random {model.random}"] = f"from {x.random.min():.4g} to {x.random.max():.4g}"
            if model.random_origin == "mean":
                lines[f"Random {model.random}"] += (
                    "; subjects' deviations from the mean slope multiply its distance from its "
                    f"mean, {x.origin.mean():.6g}"
                )
        for side, (mean, _) in self.concentrations.items():
            room = starting.capacities(self)[SIDES.index(side)]
            lines[f"Clusters of {side}s"] = f"mean concentration {mean:.3g}; room for {room}"
        return lines

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[State]]:
        return starting.start(self, method == "published", chains, rng)

    def label(self, draws: Draws) -> xr.Dataset:
        x, model, draws = self.x, self.model, dict(draws)
        terms = x.names + [f"{model.categorical}={spell(level)}" for level in x.levels[1:]]
        terms += [model.random] if model.random else []
        if "beta" in draws:
            draws["beta"] = draws["beta"][..., -len(terms) :]
        coords = {
            "outcome": x.outcomes[1:],
            "alternative": x.outcomes,
            "level": x.levels,
            "term": terms,
            "subject": self.source.subjects,
            "pair": pairs(list(map(str, x.outcomes[1:]))) if "corr" in draws else [],
        }
        return labelled_draws(draws, DIMENSIONS, coords)

    def warnings(self, stats: Draws) -> list[str]:
        shares = {side: stats[f"last_{side}_cluster"].mean() for side in self.units}
        return [
            f"The last cluster of {side}s is in use in {share:.0%} of the draws, so the "
            f"truncation may matter. Raise max_{side}_clusters."
            for side, share in shares.items()
            if share > OVERFLOW_SHARE
        ]

    def outcome_of(self, data: CaseData) -> Int[np.ndarray, " case"]:
        """Each case's outcome in the sampler's order, or zero in data that have none."""
        if data.choice is None:
            return np.zeros(len(data.attributes), int)
        outcome = places(data.alternatives, self.x.outcomes)[data.choice]
        if (new := outcome < 0).any():
            raise InputError(
                f"The outcome '{data.alternatives[data.choice[new][0]]}' was not in the fit, in "
                f"{rows(data.attributes.index[new])}. Remove those rows, or fit again with every "
                "outcome listed in `alternatives`."
            )
        return outcome

    def check_new(self, data: CaseData) -> None:
        Regressors.read(self.model, data, self.x)
        self.outcome_of(data)

    def regressors(self, data: CaseData) -> Regressors:
        """Those of new data, with a warning of any new level."""
        x = Regressors.read(self.model, data, self.x)
        if (new := x.level < 0).any():
            unseen = (
                selected(data.attributes, [str(self.model.categorical)])
                .iloc[new, 0]
                .map(spell)
                .unique()
            )
            warnings.warn(
                f"The fit has not seen {self.model.categorical} {listing(map(repr, unseen))}, so "
                f"the effects for {new.sum():,} of the cases come from the prior. Check the "
                "spelling, or fit again with such cases.",
                PredictionWarning,
                stacklevel=5,
            )
        return x

    def known(self, data: CaseData) -> Int[np.ndarray, " subject"]:
        """Each subject's place in the fit, or -1."""
        if data.subjects is self.source.subjects:
            return np.arange(len(data.subjects))
        known = places(data.subjects, self.source.subjects)
        if not (data.has_subjects and self.source.has_subjects):
            known[:] = -1
        return known

    def _predictive(self, draws: xr.Dataset, data: CaseData, seed: int) -> tuple[np.ndarray, ...]:
        cases = self.regressors(data), self.outcome_of(data), data.subject, self.known(data)
        return predict.predictive(splitmix_key(seed), draws, *cases)

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        data, every = require(CaseData, data), self.source.alternatives
        probabilities = self._predictive(draws, data, seed)[0][:, places(every, self.x.outcomes)]
        return data.keys(every).assign(probability=probabilities.ravel())

    def log_predictive(
        self, draws: xr.Dataset, data: CaseData, seed: int
    ) -> Float[np.ndarray, " subject"]:
        return self._predictive(draws, data, seed)[1]

    def crowds(
        self, draws: xr.Dataset, lineups: list[Lineup], question: Question
    ) -> Iterator[list[Crowd]]:
        return predict.probabilities_by_draw(self, draws, lineups, question.seed)

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return prior_draws.prior_draw(self, rng)
