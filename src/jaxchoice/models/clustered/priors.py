"""The family's hyperparameters as users state them."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from jaxchoice.errors import InputError
from jaxchoice.models.cluster_counts import concentration_for
from jaxchoice.models.naming import by_name, named
from jaxchoice.settings import Count, Positive, Settings

# The appendix expects these numbers of clusters. Few units get half as many clusters as units.
USUAL_CLUSTERS = {"outcome": 15, "level": 5}
RANDOM_VARIANCES = "random_mean_variance", "loading_variance", "uniqueness_scale"


class ClusteredPrior(Settings):
    """In the data's own units. What is left out follows the regressors' spreads and the sizes."""

    section: ClassVar[str] = "prior"

    outcome_clusters: Count | None = None
    outcome_concentration: Positive | None = None
    outcome_rate: Positive = 2.0
    level_clusters: Count | None = None
    level_concentration: Positive | None = None
    level_rate: Positive = 2.0
    constant_variance: Positive = 9.0
    beta_variance: Positive | dict[str, Positive] | None = None
    level_variance: Positive = 1.0
    random_mean_variance: Positive | None = None
    loading_variance: Positive | None = None
    uniqueness_shape: Positive = 5.0
    uniqueness_scale: Positive | None = None

    def resolved(
        self,
        names: list[str],
        spread: Float[np.ndarray, " control"],
        units: dict[str, int],
        random_size: float | None,
    ) -> Self:
        """This prior with every value that the data need. `units` counts the clustered sides."""
        what = "a term of the controls, as [prior] needs"
        values: dict[str, Any] = {
            "beta_variance": named(names, by_name(self.beta_variance, names, spread**-2, what))
        }
        for side, count in units.items():
            clusters, concentration = self._stated(side)
            if clusters is not None and concentration is not None:
                raise InputError(
                    f"[prior] {side}_clusters and {side}_concentration are one thing. Keep one."
                )
            if clusters is not None and clusters >= count:
                raise InputError(
                    f"[prior] {side}_clusters is {clusters}, but there are only {count} {side}s. "
                    "Make it smaller than that, or do not cluster them."
                )
            if concentration is None:
                values[f"{side}_clusters"] = clusters or min(
                    USUAL_CLUSTERS[side], math.ceil(count / 2)
                )
        if random_size is not None:
            values |= {key: getattr(self, key) or random_size**-2 for key in RANDOM_VARIANCES}
        return self.model_copy(update=values)

    def _stated(self, side: str) -> tuple[Any, Any]:
        return getattr(self, f"{side}_clusters"), getattr(self, f"{side}_concentration")

    def concentration(self, side: str, units: int) -> tuple[float, float]:
        """The mean and the rate of a resolved prior's gamma law."""
        clusters, mean = self._stated(side)
        return mean or concentration_for(clusters, units), getattr(self, f"{side}_rate")
