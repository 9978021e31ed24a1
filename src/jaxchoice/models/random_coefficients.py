"""Results that several families have, because their coefficients vary over people."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.special

from jaxchoice.errors import InputError
from jaxchoice.models.family_results import Criterion, FamilyResults, OwnProblem
from jaxchoice.summaries.credible import IntervalKind, reporting
from jaxchoice.summaries.naming import intervals, pooled, symmetric

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_RANDOM_COEFFICIENTS = "This model has no random coefficients. Name some in `random`."


class HeterogeneityResults(FamilyResults[OwnProblem]):
    """For a posterior that may have `sd` and `corr`, over the axes `random_term` and `pair`."""

    def correlations(self) -> pd.DataFrame:
        """The posterior mean of the random coefficients' correlation matrix."""
        posterior = self.fit.posterior
        if "sd" not in posterior:
            raise InputError(NO_RANDOM_COEFFICIENTS)
        names = posterior["random_term"].values
        upper = pooled(posterior["corr"]).mean(0) if "corr" in posterior else np.zeros(1)
        return pd.DataFrame(symmetric(np.nan_to_num(upper), names.size), names, names)

    def plot_heterogeneity(self) -> "Figure":
        """The random coefficients' standard deviations and correlations."""
        from jaxchoice.summaries import plots

        matrix = self.correlations()
        return plots.heterogeneity(self.fit.summary("sd").set_axis(matrix.index), matrix)

    def figures(self) -> "dict[str, Figure]":
        own = {"heterogeneity": self.plot_heterogeneity()} if "sd" in self.fit.posterior else {}
        return super().figures() | own


class SubjectResults(FamilyResults[OwnProblem]):
    """For subject draws that may have each subject's `coefficient`."""

    def subject_coefficients(
        self, *, interval: IntervalKind = "equal_tailed", probability: float = 0.95
    ) -> pd.DataFrame:
        """Each subject's own random coefficients: mean, sd and interval (see `summary`)."""
        if "coefficient" not in self.fit.subject_draws:
            raise InputError(NO_RANDOM_COEFFICIENTS)
        draws = self.fit.subject_draws["coefficient"]
        labels = [draws[dim].values for dim in draws.dims[2:]]
        index = pd.MultiIndex.from_product(labels, names=["subject", "term"])
        with reporting(interval, probability):
            return intervals(pooled(draws).reshape(-1, len(index)), index)


class LikelihoodResults(FamilyResults[OwnProblem]):
    """For subject draws that may have each subject's `log_likelihood`."""

    def log_marginal_density(self) -> float:
        """The harmonic-mean estimate of Newton and Raftery (1994), for comparison with papers.

        It is unstable, and favours flexible models. Prefer `log_score` on held-out choices.
        """
        if "log_likelihood" not in self.fit.subject_draws:
            raise InputError(
                "This model keeps no likelihoods. Compare held-out predictions instead."
            )
        totals = pooled(self.fit.subject_draws["log_likelihood"]).sum(1)
        return float(np.log(totals.size) - scipy.special.logsumexp(-totals))

    def criteria(self, seed: int) -> dict[str, Criterion]:
        criteria = super().criteria(seed)
        if "log_likelihood" in self.fit.subject_draws:
            criteria["newton_raftery"] = Criterion(self.log_marginal_density(), False)
        return criteria


class HierarchyResults(
    HeterogeneityResults[OwnProblem], SubjectResults[OwnProblem], LikelihoodResults[OwnProblem]
):
    """The results of a normal hierarchy of subjects' coefficients."""
