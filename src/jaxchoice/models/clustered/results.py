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
from jaxchoice.models.family_results import FamilyResults, advice_by_group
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
    """What a `ClusteredLogit` fit says about its clusters and odds. Get it as `fit.clusters`.

    The example has random slopes only so that `covariance` applies to it.

    Examples:
        ```python
        model = jc.ClusteredLogit("age", categorical="region", random="distance")
        data = model.simulate(subjects=60, occasions=5, outcomes=6, levels=6).data
        fit = jc.sample(model, data)
        ```
    """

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
        """The posterior probability that two outcomes, or two levels, share a cluster.

        Args:
            side: "outcomes", or "levels" for those of the categorical variable.

        Returns:
            A symmetric table with a row and a column for each outcome, or for each level.

        Examples:
            ```python
            fit.clusters.co_clustering("levels")
            ```
        """
        return partitions.co_clustering(*self._labels(side))

    def point_clustering(self, side: Side = "outcomes") -> pd.Series:
        """One representative clustering: the draw that is nearest to `co_clustering` (Dahl 2006).

        Args:
            side: "outcomes", or "levels" for those of the categorical variable.

        Returns:
            A series with the cluster of each outcome, or of each level. Clusters are numbered from
            1, and cluster 1 holds the base outcome or the reference level.

        Examples:
            ```python
            fit.clusters.point_clustering("outcomes")
            ```
        """
        return partitions.point_clustering(*self._labels(side))

    def disagreement(self, side: Side = "outcomes") -> float:
        """How far the chains disagree about the clustering, as a check of convergence.

        Args:
            side: "outcomes", or "levels" for those of the categorical variable.

        Returns:
            The largest difference between two chains' probabilities that a pair shares a cluster,
            over all pairs. It runs from 0, for perfect agreement, to 1.

        Examples:
            ```python
            fit.clusters.disagreement()
            ```
        """
        labels, units = self._labels(side)
        chains = np.split(labels, self._details.sizes["chain"])
        return float(np.ptp([partitions.co_clustering(x, units) for x in chains], axis=0).max())

    def counts(self, side: Side = "outcomes") -> pd.DataFrame:
        """The prior and posterior distributions of the number of clusters.

        Args:
            side: "outcomes", or "levels" for those of the categorical variable.

        Returns:
            A table with a row for each possible number of clusters, and its probabilities in the
            columns `prior` and `posterior`. The prior ignores the truncation.

        Examples:
            ```python
            fit.clusters.counts("outcomes")
            ```
        """
        units, name = self._labels(side)[1], side[:-1]
        prior = cluster_count_prior(len(units), *self._problem.concentrations[name])
        posterior = partitions.count_probabilities(pooled(self._posterior[f"{name}_clusters"]))
        return pd.DataFrame({"prior": prior, "posterior": posterior.reindex(prior.index).fillna(0)})

    def _gap(self, values: xr.DataArray, outcome: object, versus: object) -> np.ndarray:
        """Draws of one outcome's values less another's. The base's values are zero."""
        outcomes, draws = self._details["alternative"].values, pooled(values)
        first, second = (
            place(outcomes[0] if label is None else label, outcomes, "an outcome of this fit")
            for label in (outcome, versus)
        )
        return draws[:, first - 1] * (first > 0) - draws[:, second - 1] * (second > 0)

    def odds_ratios(self, outcome: object, versus: object = None) -> pd.DataFrame:
        """The factor by which one unit of each term multiplies an outcome's odds against another.

        For a level of the categorical variable, the ratio is against the reference level.

        Args:
            outcome: The label of the outcome whose odds are wanted.
            versus: The label of the outcome to compare it with. The default is the base.

        Returns:
            A table with a row for each term. Its columns are the ratio's posterior `median`, `q2.5`
            and `q97.5`, and `above_one`, the probability that it is over one.

        Examples:
            ```python
            fit.clusters.odds_ratios(6, versus=2)
            ```
        """
        terms = pd.Index(self._posterior["term"].values, name="term")
        return _odds_table(self._gap(self._posterior["beta"], outcome, versus), terms)

    def odds(
        self, outcome: object, versus: object = None, at: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """One outcome's odds against another, at each level of the categorical variable.

        A variable with random slopes is held at its `random_origin`.

        Args:
            outcome: The label of the outcome whose odds are wanted.
            versus: The label of the outcome to compare it with. The default is the base.
            at: Values for terms of the controls, by name. Other terms are held at their means.

        Returns:
            A table with a row for each level. Its columns are the odds' posterior `median`, `q2.5`
            and `q97.5`, and `above_one`, the probability that they are over one.

        Examples:
            ```python
            fit.clusters.odds(6, at={"age": 1.0})
            ```
        """
        means, all_beta = self._problem.control_means, self._posterior["beta"]
        beta, origin = (
            self._gap(all_beta, outcome, versus),
            getattr(self._problem, "random_origin", 0),
        )
        constants = self._posterior["constant"] + all_beta.values[..., -1] * origin
        values = by_name(at, list(means.index), means.to_numpy(), "a term of the controls")
        levels = pd.Index(self._details["level"].values, name="level")
        slopes, effects, _ = np.hsplit(beta, [len(means), len(means) + len(levels) - 1])
        logs = self._gap(constants, outcome, versus) + slopes @ values
        return _odds_table(logs[:, None] + np.pad(effects, ((0, 0), (1, 0))), levels)

    def covariance(self) -> pd.DataFrame:
        """The posterior mean of the covariance of subjects' random slopes.

        Returns:
            A symmetric table with a row and a column for each outcome but the base.

        Raises:
            InputError: If the model has no `random` variable.

        Examples:
            ```python
            fit.clusters.covariance()
            ```
        """
        if "loading" not in self._details:
            raise InputError("This model has no random slopes. Name a variable in `random`.")
        loadings, outcomes = pooled(self._details["loading"]), self._posterior["outcome"].values
        matrix = loadings.T @ loadings / len(loadings)
        np.fill_diagonal(matrix, (pooled(self._posterior["sd"]) ** 2).mean(0))
        return pd.DataFrame(matrix, outcomes, outcomes)

    def plot(self) -> "Figure":
        """Plot which outcomes and levels share clusters, and how many clusters there are.

        Returns:
            A Matplotlib figure with a column for each side that is clustered, which shows its
            `co_clustering` above its `counts`.

        Raises:
            InputError: If the model has `cluster="none"`.

        Examples:
            ```python
            figure = fit.clusters.plot()
            ```
        """
        from jaxchoice.models.clustered import plots

        sides = [side for side in get_args(Side) if side in self.sides]
        if not sides:
            raise InputError('This fit has no clusters to plot. Fit one with cluster = "both".')
        return plots.clusterings(
            {side: (self.co_clustering(side), self.counts(side)) for side in sides}
        )

    def plot_coefficients(self) -> "Figure":
        """Plot the posterior means of every outcome's coefficients as heat maps.

        Returns:
            A Matplotlib figure with a row for each outcome but the base, ordered so that outcomes
            which share a cluster are neighbours. The controls and the other terms have separate
            panels.

        Examples:
            ```python
            figure = fit.clusters.plot_coefficients()
            ```
        """
        from jaxchoice.models.clustered import plots

        means = self._posterior["beta"].mean(("chain", "draw")).to_pandas()
        together = self.co_clustering().iloc[1:, 1:] if "outcomes" in self.sides else None
        return plots.coefficients(means, self._problem.control_means.size, together)

    def plot_odds(
        self, outcome: object, versus: object = None, at: Mapping[str, float] | None = None
    ) -> "Figure":
        """Plot one outcome's `odds` against another, at each level of the categorical variable.

        Args:
            outcome: The label of the outcome whose odds are wanted.
            versus: The label of the outcome to compare it with. The default is the base.
            at: Values for terms of the controls, by name. Other terms are held at their means.

        Returns:
            A Matplotlib figure of the medians and 95% intervals, on a log scale.

        Examples:
            ```python
            figure = fit.clusters.plot_odds(6, versus=2)
            ```
        """
        from jaxchoice.models.clustered import plots

        other = self._details["alternative"].values[0] if versus is None else versus
        return plots.odds(self.odds(outcome, versus, at), f"{outcome} against {other}")


def _odds_table(logs: Float[np.ndarray, "sample item"], index: pd.Index) -> pd.DataFrame:
    """Odds are skewed, so the median stands in for the mean and sd."""
    table = intervals(np.exp(logs), index).assign(median=np.exp(np.median(logs, 0)))
    return table[["median", "q2.5", "q97.5"]].assign(above_one=(logs > 0).mean(0))


class ClusterResults(FamilyResults[Clustering]):
    """The results that only a `ClusteredLogit` fit has.

    Examples:
        ```python
        model = jc.ClusteredLogit("age", categorical="region")
        data = model.simulate(subjects=300, outcomes=6, levels=6).data
        fit = jc.sample(model, data)
        fit.clusters.point_clustering()
        ```
    """

    @property
    def clusters(self) -> Clusters:
        """The clusterings, the numbers of clusters, the odds and their plots. See `Clusters`."""
        return Clusters(self.problem, self.fit.posterior, self.fit.subject_draws)

    def figures(self) -> "dict[str, Figure]":
        figures = super().figures()
        if "outcome_cluster" in self.fit.subject_draws:
            figures["coefficients"] = self.clusters.plot_coefficients()
            if self.clusters.sides:
                figures["clusters"] = self.clusters.plot()
        return figures

    def advice_on_slow_rows(self, rows: list[str]) -> str | None:
        advice: dict[tuple[str, ...], str] = {
            (
                "outcome_clusters",
                "level_clusters",
                "outcome_concentration",
                "level_concentration",
            ): (
                "The clustering itself is slow. See whether the chains agree on it with "
                "fit.clusters.disagreement(), and consider clustering one side only."
            ),
            ("beta", "constant"): (
                "An effect is slow where its outcome is seldom or never seen at its level. "
                "Consider merging the rarest outcomes or levels."
            ),
            ("sd", "corr"): (
                "The spread of a random slope is slow where its outcome is seldom chosen. Consider "
                "merging the rarest outcomes."
            ),
        }
        return advice_by_group(rows, advice) or super().advice_on_slow_rows(rows)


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
