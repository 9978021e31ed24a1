"""What a fit says about consideration sets."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.labels import place
from jaxchoice.errors import InputError
from jaxchoice.models.family_results import advice_by_group, as_probabilities
from jaxchoice.models.logit import sets
from jaxchoice.models.protocol import Problem
from jaxchoice.models.random_coefficients import HierarchyResults
from jaxchoice.summaries import partitions
from jaxchoice.summaries.naming import intervals, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Consideration:
    """The posterior of the consideration sets, which a fit has as `fit.consideration`.

    An outside option is in every set, so the tables leave it out. Without an outside option, the
    population's probabilities are conditional on a set that is not empty.

    Args:
        posterior: The draws of the population's parameters, as in `fit.posterior`.
        details: The individual-level draws, as in `fit.subject_draws`.

    Examples:
        ```python
        model = jc.ConsiderationLogit("price")
        fit = jc.sample(model, model.simulate(subjects=50, alternatives=4).data)
        consideration = fit.consideration
        ```
    """

    def __init__(self, posterior: xr.Dataset, details: xr.Dataset) -> None:
        if "inclusion" not in details:
            raise InputError("This model has no consideration sets. Fit a ConsiderationLogit.")
        self._posterior, self._details = posterior, details
        self._subjects = pd.Index(details["subject"].values, name="subject")
        self._alternatives = pd.Index(details["alternative"].values, name="alternative")
        self._outside = details["inclusion"].attrs.get("outside")

    def inclusion(self) -> pd.DataFrame:
        """The posterior probability that each subject considers each alternative.

        Returns:
            A table with a row for each subject and a column for each alternative. The probability
            is one for an alternative that the subject chose.

        Examples:
            ```python
            consideration.inclusion()
            ```
        """
        mean = pooled(self._details["inclusion"]).mean(0, dtype=float)
        return pd.DataFrame(mean, self._subjects, self._alternatives)

    def estimated_sets(self, threshold: float = 0.5) -> pd.Series:
        """A point estimate of each subject's consideration set.

        Args:
            threshold: An alternative is in the set if its inclusion probability is above this.

        Returns:
            A series with a list of alternatives for each subject.

        Examples:
            ```python
            consideration.estimated_sets(threshold=0.8)
            ```
        """
        members = [self._alternatives[row].tolist() for row in self.inclusion().values > threshold]
        return pd.Series(members, self._subjects, name="set")

    def subject_set_probabilities(
        self, subject: object, named: Iterable[Iterable[object]] | None = None
    ) -> pd.Series:
        """The posterior distribution of one subject's consideration set.

        Args:
            subject: The subject's label in the fitted data.
            named: The sets of interest, each as a list of alternatives. The default is every
                possible set, which needs 12 alternatives or fewer.

        Returns:
            A series with the probability that the subject's set is exactly each of those sets. Its
            index has names like "{1, 2}".

        Examples:
            ```python
            consideration.subject_set_probabilities(subject=1)
            ```
        """
        row = place(subject, self._subjects, "a subject of this fit")
        names, masks = sets.named_sets(self._alternatives, named, self._outside)
        inclusion = pooled(self._details["inclusion"].isel(subject=[row])).astype(float)
        draws = sets.set_probabilities(np.ones((len(inclusion), 1)), inclusion, masks, False)
        return pd.Series(draws.mean(0), pd.Index(names, name="set"), name="probability")

    def set_probabilities(self, named: Iterable[Iterable[object]] | None = None) -> pd.DataFrame:
        """The share of the population that has each consideration set.

        Args:
            named: The sets of interest, each as a list of alternatives. The default is every
                possible set, which needs 12 alternatives or fewer.

        Returns:
            A table with a row for each set, under a name like "{1, 2}". The columns are the share's
            posterior `mean` and `sd`, and the ends of its 95% interval, `q2.5` and `q97.5`.

        Examples:
            ```python
            consideration.set_probabilities([[1, 2], [1, 2, 3]])
            ```
        """
        names, masks = sets.named_sets(self._alternatives, named, self._outside)
        draws = sets.set_probabilities(*self._mixture(), masks, self._outside is None)
        return intervals(draws, pd.Index(names, name="set"))

    def attention(self) -> pd.DataFrame:
        """The share of the population that considers each alternative.

        Returns:
            A table with a row for each alternative. The columns are the share's posterior `mean`
            and `sd`, and the ends of its 95% interval, `q2.5` and `q97.5`.

        Examples:
            ```python
            consideration.attention()
            ```
        """
        return intervals(pooled(self._posterior["attention"]), self._alternatives)

    def joint_attention(self) -> pd.DataFrame:
        """The share of the population that considers both alternatives of each pair.

        Returns:
            A table of posterior means, with a row and a column for each alternative. The diagonal
            has the share that considers each single alternative.

        Examples:
            ```python
            consideration.joint_attention()
            ```
        """
        weights, attention = self._mixture()
        if self._outside is None:
            weights = weights / sets.non_empty(weights, attention)[:, None]
        flat = attention.reshape(weights.size, -1)
        weighted = flat * weights.reshape(-1, 1) / len(weights)
        joint = weighted.T @ flat
        np.fill_diagonal(joint, weighted.sum(0))
        return pd.DataFrame(joint, self._alternatives, self._alternatives)

    def thinned(self, subjects: int) -> "Consideration":
        """The same results for fewer subjects, which keeps a table such as `co_clustering` small.

        Args:
            subjects: The most subjects to keep. They are evenly spaced in the order of the data.

        Returns:
            A `Consideration` for those subjects. Its results for the population are unchanged.

        Examples:
            ```python
            consideration.thinned(10).co_clustering()
            ```
        """
        step = -(-len(self._subjects) // subjects)
        return Consideration(self._posterior, self._details.isel(subject=slice(None, None, step)))

    def co_clustering(self) -> pd.DataFrame:
        """The posterior probability that two subjects are in the same cluster.

        Returns:
            A table with a row and a column for each subject.

        Examples:
            ```python
            consideration.co_clustering()
            ```
        """
        return partitions.co_clustering(pooled(self._details["cluster"]), self._subjects)

    def cluster_counts(self) -> pd.Series:
        """The posterior distribution of the number of clusters that have members.

        Returns:
            A series of probabilities, indexed by the numbers of clusters that occur in the draws.

        Examples:
            ```python
            consideration.cluster_counts()
            ```
        """
        counts = self._posterior.get("clusters")
        return partitions.count_probabilities(np.ones(1, int) if counts is None else pooled(counts))

    def _mixture(
        self,
    ) -> tuple[Float[np.ndarray, "sample cluster"], Float[np.ndarray, "sample cluster inside"]]:
        attention = pooled(self._details["cluster_attention"]).astype(float)
        return pooled(self._details["cluster_weight"]), attention


class ConsiderationResults(HierarchyResults[Problem]):
    """The results that a fit of `ConsiderationLogit` has, in addition to those of `Logit`.

    Examples:
        ```python
        model = jc.ConsiderationLogit("price")
        fit = jc.sample(model, model.simulate(subjects=50, alternatives=4).data)
        fit.consideration.attention()
        ```
    """

    @property
    def consideration(self) -> Consideration:
        """A `Consideration`, whose methods describe the sets, the attention and the clusters."""
        return Consideration(self.fit.posterior, self.fit.subject_draws)

    def plot_consideration(self) -> "Figure":
        """Plot who considers what, and how the subjects cluster.

        Returns:
            A Matplotlib figure with four panels: the share that considers each alternative, the
            distribution of the number of clusters, each subject's inclusion probabilities, and the
            probability that two subjects share a cluster. It shows at most 600 subjects.

        Examples:
            ```python
            fit.plot_consideration().savefig("consideration.png")
            ```
        """
        from jaxchoice.models.logit import plots

        shown = self.consideration.thinned(plots.MOST_SUBJECTS)
        return plots.consideration(
            shown.attention(), shown.cluster_counts(), shown.co_clustering(), shown.inclusion()
        )

    def figures(self) -> "dict[str, Figure]":
        return {"consideration": self.plot_consideration()} | super().figures()

    def subject_tables(self) -> dict[str, pd.DataFrame]:
        inclusion = as_probabilities(self.consideration.inclusion())
        return super().subject_tables() | {"consideration": inclusion}

    def advice_on_slow_rows(self, rows: list[str]) -> str | None:
        advice: dict[tuple[str, ...], str] = {
            ("clusters", "concentration"): (
                "The number of clusters is slow when some groups of subjects are only just "
                "distinguishable. The other rows may be usable before it is, so look at their own"
                " diagnostics."
            ),
            ("attention", "constant"): (
                "An alternative's attention and its constant are told apart only by repeated "
                "choices, so they are slow where few subjects chose it. Consider merging the "
                "rarest alternatives."
            ),
        }
        return advice_by_group(rows, advice) or super().advice_on_slow_rows(rows)
