"""What the three models share once bound to data: names, first states and prediction."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int, PyTree

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data, require, with_only
from jaxchoice.errors import listing
from jaxchoice.models.base_problem import BaseProblem
from jaxchoice.models.conjoint.attributes import Levels, inside_rows
from jaxchoice.models.conjoint.sampler.shared import ConjointSampler, State
from jaxchoice.models.protocol import Draws, Model
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.drawing import prior_tastes, reuses
from jaxchoice.models.tastes.state import TastePrior, Tastes
from jaxchoice.models.tastes.tuning import Information, preconditioners
from jaxchoice.models.tastes.upper_level import DIMENSIONS as UPPER_LEVEL_DIMENSIONS
from jaxchoice.models.tastes.upper_level import UpperLevelTerms
from jaxchoice.summaries.naming import labelled_draws, one_by_one, pairs

DIMENSIONS = {
    "importance": ["level"],
    "attribute_importance": ["attribute"],
    "beta": ["term"],
    "sd": ["random_term"],
    "corr": ["pair"],
    **UPPER_LEVEL_DIMENSIONS,
    "screened": ["level"],
    "log_threshold_mean": [],
    "log_threshold_sd": [],
    "coefficient": ["subject", "random_term"],
    "screens": ["subject", "level"],
    "log_threshold": ["subject"],
    "log_likelihood": ["subject"],
    "switch_chance": ["level"],
    "population_mean": ["random_term"],
    "population_root": ["random_term", "component"],
}


class Draw(NamedTuple):
    """One posterior draw, for the subjects of some new data."""

    values: dict[str, np.ndarray]
    coefficients: Float[np.ndarray, "subject term"]
    fitted: Int[np.ndarray, " subject"]  # each subject's index in the fit, or -1 for a new one


@dataclass(frozen=True, eq=False)
class ConjointProblem(BaseProblem):
    """A conjoint model bound to data. See `Problem` and `Scoring` in `models.protocol`."""

    model: Model
    source: ChoiceData
    columns: list[str]
    levels: Levels
    has: Bool[np.ndarray, "row level"]
    names: list[str]  # of the coefficients
    prior: TastePrior
    upper_terms: UpperLevelTerms

    @property
    def data(self) -> ChoiceData:
        return with_only(self.source, self.columns)

    def describe(self) -> dict[str, str]:
        kind = "with a none option" if self.source.has_outside else "forced"
        return {"Choice": kind} | self.levels.describe() | self.upper_terms.describe()

    @property
    def cautions(self) -> list[str]:
        table, messages = self.source.attributes[inside_rows(self.source)], []
        for attribute in self.levels.attributes:
            if absent := attribute.absent_levels(table):
                messages.append(
                    f"[model] ordinal lists {listing(map(repr, absent))} for '{attribute.name}', "
                    "which no alternative has, so the estimates for such a level rest on the "
                    "prior. Correct the spelling, or take it out of the list."
                )
        return messages

    def first_state(
        self, rng: np.random.Generator, scale: Float[np.ndarray, " term"], rule: PyTree
    ) -> State:
        """A random start, more dispersed than a posterior, for coefficients of about this scale."""
        prior, subjects = self.prior, len(self.source.subjects)
        beta = np.where(prior.beta_variance > 0, rng.normal(0, scale), prior.beta_mean)
        sd = scale * np.exp(rng.uniform(-0.7, 0.7, scale.size))
        tastes = on_host(
            Tastes, beta, np.zeros(0), np.diag(sd), rng.normal(0, sd, (subjects, sd.size))
        )
        sizes: Any = {"subjects": np.full(subjects, 0.5)}
        sizes |= {move: np.full(1, 0.3) for move in ("population", "walk", "thresholds")}
        return State(self.upper_terms.first_state(tastes, scale), rule, sizes)

    def tuned(
        self, sampler: ConjointSampler, states: list[State], spread: Float[np.ndarray, " term"]
    ) -> ConjointSampler:
        """The sampler with a first guess at its tuning, from each subject's number of tasks."""
        spread = np.where(self.upper_terms.signs == 0, spread, 1)
        of_subjects = np.bincount(self.source.subject)[:, None, None] * np.diag(spread**2)
        guess = Information(of_subjects, np.zeros((*of_subjects.shape[:2], 0)), np.zeros((0, 0)))
        trajectory = sampler.trajectory(states)
        tuning = preconditioners(self.prior, states[:1], [guess], None, 0, trajectory)
        return replace(sampler, tuning=tuning)

    def reported(self, values: Draws) -> Draws:
        values = self.upper_terms.trimmed(values)
        if "beta" in values:
            values["beta"] = values["beta"][..., np.flatnonzero(self.prior.beta_variance)]
        if "importance" in values and 1 < len(self.levels.columns) < len(self.names):
            members = np.eye(len(self.levels.columns))[self.levels.attribute]
            values["attribute_importance"] = values["importance"] @ members
        return values

    def label(self, draws: Draws) -> xr.Dataset:
        estimated = np.asarray(self.prior.beta_variance > 0)
        coords = {
            "level": self.levels.names,
            "attribute": self.levels.columns,
            "term": list(itertools.compress(self.names, estimated)),
            "random_term": self.names,
            "pair": pairs(self.names),
            "subject": self.source.subjects,
        }
        return labelled_draws(self.reported(draws), DIMENSIONS, coords | self.upper_terms.coords)

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return prior_tastes(rng, self.prior, self.upper_terms)

    def each_draw(
        self, draws: xr.Dataset, data: ChoiceData, rng: np.random.Generator, repeated: bool = True
    ) -> Iterator[Draw]:
        """Each posterior draw, with coefficients for the subjects of `data`.

        A subject that the fit knows keeps its coefficients, and a new one's are simulated. If there
        are new subjects and `repeated` is set, the draws are reused to make more simulations.
        """
        fitted = data.subjects_in(self.source)
        new = fitted < 0
        covariate_values = self.upper_terms.covariates_of(data)[new]
        for labelled in one_by_one(draws) * (reuses(draws) if new.any() and repeated else 1):
            coefficients, noise = (
                labelled["coefficient"][fitted],
                rng.normal(size=(new.sum(), len(self.names))),
            )
            normal = labelled["population_mean"] + noise @ labelled["population_root"].T
            coefficients[new] = self.upper_terms.coefficients(normal, covariate_values, labelled)
            yield Draw(
                labelled,
                coefficients + self.from_moved_origins(labelled["population_mean"]),
                fitted,
            )

    def from_moved_origins(self, beta: Float[np.ndarray, " term"]) -> Float[np.ndarray, " term"]:
        """What to add to reported coefficients before using them. See `Utility`."""
        return np.zeros_like(beta)

    def probabilities(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Iterator[Float[np.ndarray, " row"]]:
        """Each row's probability under each draw, or an unbiased estimate of it."""
        raise NotImplementedError

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        new = require(ChoiceData, data)
        return new.keys().assign(probability=average(self.probabilities(draws, new, seed)))

    def log_predictive(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Float[np.ndarray, " subject"]:
        picked, total, count = data.chosen_rows(), np.full(len(data.subjects), -np.inf), 0
        with np.errstate(divide="ignore"):
            for values in self.probabilities(draws, data, seed):
                total = np.logaddexp(total, np.bincount(data.subject, np.log(values[picked])))
                count += 1
        return total - np.log(count)


def average(arrays: Iterator[np.ndarray]) -> np.ndarray:
    """The mean of arrays that are too many to hold."""
    total, count = next(arrays).astype(float), 1
    for values in arrays:
        total += values
        count += 1
    return total / count
