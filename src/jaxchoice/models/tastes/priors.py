"""The hierarchy's hyperparameters as users state them, and as arrays."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxchoice.errors import InputError
from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.models.naming import by_name, named
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.linking import Linking
from jaxchoice.models.tastes.state import TastePrior
from jaxchoice.settings import NonNegative, Positive, Settings

# Defaults for a regressor with a standard deviation of one within choice sets.
UNIT_BETA_VARIANCE = 2.5**2
UNIT_COVARIANCE_SCALE = 0.25
# Of the mean log of a signed coefficient, about that of one over the regressor's spread.
LOG_MEAN_VARIANCE = 4.0


class HierarchyPrior(Settings):
    """Priors on utility, in the data's own units. `None` scales with each regressor's spread."""

    section: ClassVar[str] = "prior"

    beta_mean: float | dict[str, float] | None = None
    beta_variance: NonNegative | dict[str, NonNegative] | None = None
    covariance_df: Positive | None = None
    covariance_scale: Positive | dict[str, Positive] | None = None
    covariate_variance: Positive | dict[str, Positive] | None = None

    def for_terms(
        self, names: list[str], spread: Float[np.ndarray, " term"], linking: Linking
    ) -> Self:
        """This prior with a value for every term. The random terms come first."""
        random = len(linking.terms)
        signed = np.pad(linking.signs != 0, (0, len(names) - random))
        # A log has no units.
        centre, spread = np.where(signed, -np.log(spread), 0), np.where(signed, 1, spread)
        df = random + 2.0 if self.covariance_df is None else self.covariance_df
        if df <= random - 1:
            raise InputError(
                f"[prior] covariance_df is {df:g}, which is improper for {random} random "
                f"coefficients. Make it more than {random - 1}."
            )
        term = "a term of the utility, as [prior] needs"
        mean = by_name(self.beta_mean, names, centre, term)
        usual = np.where(signed, LOG_MEAN_VARIANCE, UNIT_BETA_VARIANCE / spread**2)
        variance = by_name(self.beta_variance, names, usual, term)
        if not variance[signed].all():
            raise InputError("[prior] beta_variance is zero for a signed term. Make it positive.")
        usual = np.outer(linking.traits.var(0), spread[:random] ** 2).ravel() ** -1
        what = "a random term and a covariate, as [prior] covariate_variance needs"
        trends = by_name(self.covariate_variance, linking.effects, usual, what)
        scale = by_name(
            self.covariance_scale if random else None,
            names[:random],
            UNIT_COVARIANCE_SCALE / spread[:random] ** 2,
            "a random term, as [prior] covariance_scale needs",
        )
        return self.model_copy(
            update={
                "beta_mean": named(names, mean),
                "beta_variance": named(names, variance),
                "covariance_df": df if random else None,
                "covariance_scale": named(names[:random], scale) if random else None,
                "covariate_variance": named(linking.effects, trends) or None,
            }
        )

    def taste_arrays(
        self,
        names: list[str],
        linking: Linking,
        free: Bool[np.ndarray, " alt"],
        constant_variance: float,
    ) -> TastePrior:
        """The arrays of a prior that `for_terms` has completed."""
        scale = by_name(self.covariance_scale, linking.terms, np.nan, "a term")
        trends = by_name(self.covariate_variance, linking.effects, np.nan, "an effect")
        return on_host(
            TastePrior,
            by_name(self.beta_mean, names, np.nan, "a term"),
            by_name(self.beta_variance, names, np.nan, "a term"),
            np.array(constant_variance),
            free,
            on_host(CovariancePrior, np.array(self.covariance_df or 1.0), scale),
            trends.reshape(len(linking.names), scale.size) if linking.active else None,
        )
