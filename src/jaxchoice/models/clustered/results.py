"""What a fit says about its clusters of outcomes and of levels."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, Protocol, get_args, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.labels import place
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.clustered.cluster_counts import cluster_count_prior
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Problem
from jaxchoice.models.random_coefficients import (
    NO_RANDOM_COEFFICIENTS,
    HeterogeneityResults,
    SubjectResults,
)
from jaxchoice.summaries import partitions
from jaxchoice.summaries.naming import by_name, intervals, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Side = Literal["outcomes", "levels"]


@runtime_checkable
class Clustering(Problem, Protocol):
    """A problem in which outcomes, or a variable's levels, can share coefficients."""

    @property
    def data(self) -> CaseData:
        """See `Problem`."""

    @property
    def concentrations(self) -> dict[str, tuple[float, float]]:
        """For "outcome" and "level", if clustered, the mean and rate of the gamma prior."""

    @property
    def control_means(self) -> pd.Series:
        """The mean of each term of the controls."""

    def check_new(self, data: CaseData) -> None:
        """Refuse data that could not be predicted."""


class Clusters:
    """Reached as `fit.clusters`."""

    def __init__(self, problem: Clustering, posterior: xr.Dataset, details: xr.Dataset) -> None:
        self._problem, self._posterior, self._details = problem, posterior, details

    @property
    def sides(self) -> list[str]:
        """Which of "outcomes" and "levels" this fit clusters."""
        return [f"{side}s" for side in self._problem.concentrations]

    def _labels(self, side: str) -> tuple[np.ndarray, pd.Index]:
        if side not in self.sides:
            raise InputError(
                f"This fit has no clusters of '{side}'. {suggestion(side, self.sides)}"
            )
        draws = self._details[f"{side[:-1]}_cluster"]
        return pooled(draws), pd.Index(draws[draws.dims[-1]].values, name=side[:-1])

    def co_clustering(self, side: Side = "outcomes") -> pd.DataFrame:
        """The probability that two outcomes, or two levels, share a cluster."""
        return partitions.co_clustering(*self._labels(side))

    def point_clustering(self, side: Side = "outcomes") -> pd.Series:
        """One representative clustering. Cluster 1 holds the base, or the reference."""
        return partitions.point_clustering(*self._labels(side))

    def disagreement(self, side: Side = "outcomes") -> float:
        """The largest gap between two chains' probabilities that some pair shares a cluster."""
        labels, units = self._labels(side)
        chains = np.split(labels, self._details.sizes["chain"])
        return float(np.ptp([partitions.co_clustering(x, units) for x in chains], axis=0).max())

    def counts(self, side: Side = "outcomes") -> pd.DataFrame:
        """The prior and posterior probability of each number of clusters."""
        units, name = self._labels(side)[1], side[:-1]
        prior = cluster_count_prior(len(units), *self._problem.concentrations[name])
        posterior = partitions.count_probabilities(pooled(self._posterior[f"{name}_clusters"]))
        return pd.DataFrame({"prior": prior, "posterior": posterior.reindex(prior.index).fillna(0)})

    def _gap(self, values: xr.DataArray, outcome: object, versus: object) -> np.ndarray:
        every, draws = self._details["alternative"].values, pooled(values)
        first, second = (
            place(every[0] if label is None else label, every, "an outcome of this fit")
            for label in (outcome, versus)
        )
        return draws[:, first - 1] * (first > 0) - draws[:, second - 1] * (second > 0)

    def odds_ratios(self, outcome: object, versus: object = None) -> pd.DataFrame:
        """By how much a unit of each term multiplies one outcome's odds against another's.

        `versus` is the base by default. A level's ratio is against the reference level.
        """
        terms = pd.Index(self._posterior["term"].values, name="term")
        return _odds_table(self._gap(self._posterior["beta"], outcome, versus), terms)

    def odds(
        self, outcome: object, versus: object = None, at: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """One outcome's odds against another at each level, and any random variable's origin.

        `at` gives values to terms of the controls. The others stand at their means.
        """
        means, every = self._problem.control_means, self._posterior["beta"]
        beta, origin = self._gap(every, outcome, versus), getattr(self._problem, "random_origin", 0)
        constants = self._posterior["constant"] + every.values[..., -1] * origin
        values = by_name(at, list(means.index), means.to_numpy(), "a term of the controls")
        levels = pd.Index(self._details["level"].values, name="level")
        slopes, effects, _ = np.hsplit(beta, [len(means), len(means) + len(levels) - 1])
        logs = self._gap(constants, outcome, versus) + slopes @ values
        return _odds_table(logs[:, None] + np.pad(effects, ((0, 0), (1, 0))), levels)

    def covariance(self) -> pd.DataFrame:
        """The posterior mean of the random slopes' covariance over the outcomes."""
        if "loading" not in self._details:
            raise InputError("This model has no random slopes. Name a variable in `random`.")
        loadings, outcomes = pooled(self._details["loading"]), self._posterior["outcome"].values
        matrix = loadings.T @ loadings / len(loadings)
        np.fill_diagonal(matrix, (pooled(self._posterior["sd"]) ** 2).mean(0))
        return pd.DataFrame(matrix, outcomes, outcomes)

    def plot(self) -> "Figure":
        """For each side, the co-clustering and the number of clusters."""
        from jaxchoice.models.clustered import plots

        sides = [side for side in get_args(Side) if side in self.sides]
        if not sides:
            raise InputError('This fit has no clusters to plot. Fit one with cluster = "both".')
        return plots.clusterings(
            {side: (self.co_clustering(side), self.counts(side)) for side in sides}
        )

    def plot_coefficients(self) -> "Figure":
        """Every outcome's coefficients, with outcomes that share a cluster side by side."""
        from jaxchoice.models.clustered import plots

        means = self._posterior["beta"].mean(("chain", "draw")).to_pandas()
        together = self.co_clustering().iloc[1:, 1:] if "outcomes" in self.sides else None
        return plots.coefficients(means, self._problem.control_means.size, together)

    def plot_odds(
        self, outcome: object, versus: object = None, at: Mapping[str, float] | None = None
    ) -> "Figure":
        """The table that `odds` gives."""
        from jaxchoice.models.clustered import plots

        other = self._details["alternative"].values[0] if versus is None else versus
        return plots.odds(self.odds(outcome, versus, at), f"{outcome} against {other}")


def _odds_table(logs: Float[np.ndarray, "sample item"], index: pd.Index) -> pd.DataFrame:
    """Odds are skewed, so the median stands in for the mean and sd."""
    table = intervals(np.exp(logs), index).assign(median=np.exp(np.median(logs, 0)))
    return table[["median", "q2.5", "q97.5"]].assign(above_one=(logs > 0).mean(0))


class ClusterResults(FamilyResults[Clustering]):
    """What a fit says about its clusters."""

    @property
    def clusters(self) -> Clusters:
        """A clustered logit's co-clustering, numbers of clusters, odds and their plots."""
        return Clusters(self.problem, self.fit.posterior, self.fit.subject_draws)

    def figures(self) -> "dict[str, Figure]":
        figures = super().figures()
        if "outcome_cluster" in self.fit.subject_draws:
            figures["coefficients"] = self.clusters.plot_coefficients()
            if self.clusters.sides:
                figures["clusters"] = self.clusters.plot()
        return figures


class ClusteredResults(
    ClusterResults, HeterogeneityResults[Clustering], SubjectResults[Clustering]
):
    """The results of `ClusteredLogit`."""

    def correlations(self) -> pd.DataFrame:
        """The posterior mean of the random slopes' covariance over outcomes, as correlations."""
        if "loading" not in self.fit.subject_draws:
            raise InputError(NO_RANDOM_COEFFICIENTS)
        covariance = self.clusters.covariance()
        return covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
