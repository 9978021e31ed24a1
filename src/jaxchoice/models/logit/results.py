"""What a fit says about consideration sets."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.labels import place
from jaxchoice.errors import InputError
from jaxchoice.models.logit import sets
from jaxchoice.models.protocol import Problem
from jaxchoice.models.random_coefficients import HierarchyResults
from jaxchoice.summaries import partitions
from jaxchoice.summaries.naming import intervals, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Consideration:
    """Reached as `fit.consideration`. Unless there is an outside option, population
    probabilities are conditional on a set that is not empty.
    """

    def __init__(self, posterior: xr.Dataset, details: xr.Dataset) -> None:
        if "inclusion" not in details:
            raise InputError("This model has no consideration sets. Fit a ConsiderationLogit.")
        self._posterior, self._details = posterior, details
        self._subjects = pd.Index(details["subject"].values, name="subject")
        self._alternatives = pd.Index(details["alternative"].values, name="alternative")
        self._outside = details["inclusion"].attrs.get("outside")

    def inclusion(self) -> pd.DataFrame:
        """The probability that each subject considers each alternative."""
        mean = pooled(self._details["inclusion"]).mean(0, dtype=float)
        return pd.DataFrame(mean, self._subjects, self._alternatives)

    def estimated_sets(self, threshold: float = 0.5) -> pd.Series:
        """Each subject's alternatives whose inclusion probability is above the threshold."""
        members = [self._alternatives[row].tolist() for row in self.inclusion().values > threshold]
        return pd.Series(members, self._subjects, name="set")

    def subject_set_probabilities(
        self, subject: object, named: Iterable[Iterable[object]] | None = None
    ) -> pd.Series:
        """The probability that one subject's set is each of the `named` sets (default: all)."""
        row = place(subject, self._subjects, "a subject of this fit")
        names, masks = sets.named_sets(self._alternatives, named, self._outside)
        inclusion = pooled(self._details["inclusion"].isel(subject=[row])).astype(float)
        draws = sets.set_probabilities(np.ones((len(inclusion), 1)), inclusion, masks, False)
        return pd.Series(draws.mean(0), pd.Index(names, name="set"), name="probability")

    def set_probabilities(self, named: Iterable[Iterable[object]] | None = None) -> pd.DataFrame:
        """The population's share with each of the `named` sets (default: all), with intervals."""
        names, masks = sets.named_sets(self._alternatives, named, self._outside)
        draws = sets.set_probabilities(*self._mixture(), masks, self._outside is None)
        return intervals(draws, pd.Index(names, name="set"))

    def attention(self) -> pd.DataFrame:
        """The population's share that considers each alternative, with intervals."""
        return intervals(pooled(self._posterior["attention"]), self._alternatives)

    def joint_attention(self) -> pd.DataFrame:
        """The population's share that considers both of each pair; attention on the diagonal."""
        weights, attention = self._mixture()
        if self._outside is None:
            weights = weights / sets.non_empty(weights, attention)[:, None]
        flat = attention.reshape(weights.size, -1)
        weighted = flat * weights.reshape(-1, 1) / len(weights)
        joint = weighted.T @ flat
        np.fill_diagonal(joint, weighted.sum(0))
        return pd.DataFrame(joint, self._alternatives, self._alternatives)

    def thinned(self, subjects: int) -> "Consideration":
        """The same results, for at most this many evenly spaced subjects."""
        step = -(-len(self._subjects) // subjects)
        return Consideration(self._posterior, self._details.isel(subject=slice(None, None, step)))

    def co_clustering(self) -> pd.DataFrame:
        """The probability that two subjects share a cluster."""
        return partitions.co_clustering(pooled(self._details["cluster"]), self._subjects)

    def cluster_counts(self) -> pd.Series:
        """The posterior probability of each number of occupied clusters."""
        counts = self._posterior.get("clusters")
        return partitions.count_probabilities(np.ones(1, int) if counts is None else pooled(counts))

    def _mixture(
        self,
    ) -> tuple[Float[np.ndarray, "sample cluster"], Float[np.ndarray, "sample cluster inside"]]:
        attention = pooled(self._details["cluster_attention"]).astype(float)
        return pooled(self._details["cluster_weight"]), attention


class ConsiderationResults(HierarchyResults[Problem]):
    """What a fit of `ConsiderationLogit` has beyond a fit of `Logit`."""

    @property
    def consideration(self) -> Consideration:
        """Inclusion probabilities, set probabilities, attention and clusters."""
        return Consideration(self.fit.posterior, self.fit.subject_draws)

    def plot_consideration(self) -> "Figure":
        """Attention, inclusion probabilities, co-clustering and the number of clusters."""
        from jaxchoice.models.logit import plots

        shown = self.consideration.thinned(plots.MOST_SUBJECTS)
        return plots.consideration(
            shown.attention(), shown.cluster_counts(), shown.co_clustering(), shown.inclusion()
        )

    def figures(self) -> "dict[str, Figure]":
        return {"consideration": self.plot_consideration()} | super().figures()
