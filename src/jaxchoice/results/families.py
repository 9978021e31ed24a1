"""The results that only some families have."""

import numpy as np
import pandas as pd

from jaxchoice._xla.contexts import working_on
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import require
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Clustering, Screening, Segmenting
from jaxchoice.results import conjoint, demand, integration
from jaxchoice.results.clusters import Clusters
from jaxchoice.results.consideration import Consideration
from jaxchoice.results.run import Run
from jaxchoice.results.segments import Segments
from jaxchoice.summaries.credible import IntervalKind, reporting
from jaxchoice.summaries.naming import intervals, pooled


class FamilyResults(Run):
    """Each says so if the fit's model has no such result."""

    def subject_coefficients(
        self, *, interval: IntervalKind = "equal_tailed", probability: float = 0.95
    ) -> pd.DataFrame:
        """Each subject's own random coefficients: mean, sd and interval (see `summary`)."""
        if "coefficient" not in self.subject_draws:
            raise InputError("This model has no random coefficients. Name some in `random`.")
        draws = self.subject_draws["coefficient"]
        labels = [draws[dim].values for dim in draws.dims[2:]]
        index = pd.MultiIndex.from_product(labels, names=["subject", "term"])
        with reporting(interval, probability):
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

    def factor_paths(
        self, *, interval: IntervalKind = "equal_tailed", probability: float = 0.95
    ) -> pd.DataFrame:
        """Each dynamic factor in each market and period: mean, sd and band (see `summary`)."""
        with reporting(interval, probability):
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
