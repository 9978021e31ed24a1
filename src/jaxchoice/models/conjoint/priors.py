"""The three models' hyperparameters as users state them."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxchoice.models.conjoint.attributes import Levels
from jaxchoice.models.tastes.priors import HierarchyPrior
from jaxchoice.models.tastes.upper_level import UpperLevelTerms
from jaxchoice.settings import Positive

# The paper's inverse Wishart has this many more degrees of freedom than there are aspects.
EXTRA_DF = 8
# Degrees of freedom and scale for the variance of the log threshold. The paper's hold its sd
# between 0.77 and 1.44 with probability 0.95, and ours between 0.37 and 4.4.
PAPERS_THRESHOLD_VARIANCE, THRESHOLD_VARIANCE = (20.0, 1.0), (2.0, 0.5)


class EliminationPrior(HierarchyPrior):
    """Priors on the log weights. An inverse Wishart has unit variances by default."""

    def for_terms(
        self, names: list[str], spread: Float[np.ndarray, " aspect"], upper_terms: UpperLevelTerms
    ) -> Self:
        update: dict[str, Any] = {}
        if self.is_inverse_wishart:
            scale, given = dict.fromkeys(names, EXTRA_DF - 1.0), self.covariance_scale
            update["covariance_scale"] = (
                scale | given if isinstance(given, dict) else given or scale
            )
            update["covariance_df"] = float(self.covariance_df or len(names) + EXTRA_DF)
        return HierarchyPrior.for_terms(self.model_copy(update=update), names, spread, upper_terms)


class EconomicPrior(HierarchyPrior):
    """The hierarchy's priors, and those on the mean and the variance of the log threshold."""

    threshold_mean: float = -3.0
    threshold_variance: Positive = 4.0
    threshold_df: Positive | None = None
    threshold_scale: Positive | None = None

    def for_terms(
        self, names: list[str], spread: Float[np.ndarray, " term"], upper_terms: UpperLevelTerms
    ) -> Self:
        """This prior with every default filled in.

        If only one of `threshold_df` and `threshold_scale` is set, the other takes the paper's
        value.
        """
        is_set = self.threshold_df or self.threshold_scale
        df, scale = PAPERS_THRESHOLD_VARIANCE if is_set else THRESHOLD_VARIANCE
        update = {"threshold_df": self.threshold_df or df}
        update["threshold_scale"] = self.threshold_scale or scale
        return super().for_terms(names, spread, upper_terms).model_copy(update=update)


class ConjunctivePrior(HierarchyPrior):
    """The hierarchy's priors, and those on the share of subjects who screen each level."""

    screened_shapes: tuple[Positive, Positive] = (1.0, 1.0)
    cutoff_concentration: Positive = 1.0

    def shapes(self, levels: Levels) -> Float[np.ndarray, "2 level"]:
        """The shapes of the beta prior on the probability that each level's switch is on.

        An ordinal attribute's are stick-breaking priors, which give its cut-off a Dirichlet prior.
        """
        ordinal = np.array([a.order is not None for a in levels.attributes])[levels.attribute]
        stick = self.cutoff_concentration * np.stack([np.ones(ordinal.size), levels.implies.sum(1)])
        return np.where(ordinal, stick, np.array(self.screened_shapes)[:, None])
