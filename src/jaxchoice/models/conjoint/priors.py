"""The three models' hyperparameters as users state them."""

from typing import Self

import numpy as np
from jaxtyping import Float

from jaxchoice.models.conjoint.attributes import Levels
from jaxchoice.models.tastes.linking import Linking
from jaxchoice.models.tastes.priors import HierarchyPrior
from jaxchoice.settings import Positive

# The paper's degrees of freedom, beyond the number of aspects.
EXTRA_DF = 8


class EliminationPrior(HierarchyPrior):
    """Priors on the log weights, whose variances are one on average by default."""

    def for_aspects(self, linking: Linking) -> Self:
        """This prior with a value for every aspect."""
        names = linking.terms
        df, ones = self.covariance_df or len(names) + EXTRA_DF, np.ones(len(names))
        scale = dict.fromkeys(names, EXTRA_DF - 1.0)
        given = self.covariance_scale
        update = {"covariance_scale": scale | given if isinstance(given, dict) else given or scale}
        prior = self.model_copy(update=update | {"covariance_df": float(df)})
        return prior.for_terms(names, ones, linking)


class EconomicPrior(HierarchyPrior):
    """Also the priors on the mean and the variance of the log threshold."""

    threshold_mean: float = -3.0
    threshold_variance: Positive = 4.0
    threshold_df: Positive = 20.0
    threshold_scale: Positive = 1.0


class ConjunctivePrior(HierarchyPrior):
    """Also the priors on the share who screen each level."""

    screened_shapes: tuple[Positive, Positive] = (1.0, 1.0)
    cutoff_concentration: Positive = 1.0

    def shapes(self, levels: Levels) -> Float[np.ndarray, "2 level"]:
        """Each switch's beta prior. An ordinal attribute's break a Dirichlet's stick."""
        ordinal = np.array([a.order is not None for a in levels.attributes])[levels.attribute]
        stick = self.cutoff_concentration * np.stack([np.ones(ordinal.size), levels.implies.sum(1)])
        return np.where(ordinal, stick, np.array(self.screened_shapes)[:, None])
