"""The mixture's hyperparameters as users state them."""

from typing import ClassVar, Literal, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxchoice.data.labels import place
from jaxchoice.models.probit.state import MixturePrior
from jaxchoice.models.records import on_host
from jaxchoice.settings import Positive, Settings
from jaxchoice.summaries.naming import by_name, named

SLAB_SHAPE = 1.0


def _listed(terms: list[str] | None, names: list[str], key: str) -> Bool[np.ndarray, " term"]:
    """Which of the terms a key of [prior] lists."""
    what = f"a term of the utility, as [prior] {key} needs"
    return np.isin(np.arange(len(names)), [place(name, names, what) for name in terms or []])


class ProbitPrior(Settings):
    """The prior, in the data's own units. The default `slab_scale` follows each regressor's sd.

    Attributes:
        centred: The terms whose prior applies at the regressors' means, and not where they are
            zero. By default, those that are given no `slab_scale`.
        pooled: The terms whose `slab_scale` is multiplied by one common factor, which is
            estimated. By default, those that are given neither a `slab_scale` nor a `slab_shape`.
        correlations: Whether each correlation is uniform, or the matrix as a whole is.
    """

    section: ClassVar[str] = "prior"

    size_concentration: Positive = 1.0
    inclusion_shapes: tuple[Positive, Positive] = (1.0, 1.0)
    slab_shape: Positive | None = None
    slab_scale: Positive | dict[str, Positive] | None = None
    centred: list[str] | None = None
    pooled: list[str] | None = None
    correlations: Literal["marginally_uniform", "jointly_uniform"] = "marginally_uniform"

    def _scales(self, names: list[str], default: float | np.ndarray) -> Float[np.ndarray, " term"]:
        return by_name(self.slab_scale, names, default, "a term of the utility, as [prior] needs")

    def centred_terms(self, names: list[str]) -> Bool[np.ndarray, " term"]:
        """Which terms have their prior at the regressors' means."""
        if self.centred is None:
            return np.isnan(self._scales(names, np.nan))
        return _listed(self.centred, names, "centred")

    def pooled_terms(self, names: list[str]) -> Bool[np.ndarray, " term"]:
        """Which terms' slabs share the estimated factor."""
        if self.pooled is None and self.slab_shape is None:
            return np.isnan(self._scales(names, np.nan))
        return _listed(self.pooled, names, "pooled")

    def for_terms(self, names: list[str], spread: Float[np.ndarray, " term"]) -> Self:
        """This prior with a value for every key and term."""
        resolved = {
            "slab_shape": self.slab_shape or SLAB_SHAPE,
            "slab_scale": named(names, self._scales(names, spread**-2)),
            "centred": np.array(names)[self.centred_terms(names)].tolist(),
            "pooled": np.array(names)[self.pooled_terms(names)].tolist(),
        }
        return self.model_copy(update=resolved)

    def arrays(self, names: list[str], selectable: Bool[np.ndarray, " term"]) -> MixturePrior:
        """The arrays of a prior that `for_terms` has completed."""
        numbers = self.size_concentration, self.inclusion_shapes, self.slab_shape
        by_term = self._scales(names, np.nan), selectable, self.pooled_terms(names)
        return on_host(MixturePrior, *map(np.array, numbers), *by_term)
