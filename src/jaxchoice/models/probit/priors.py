"""The mixture's hyperparameters as users state them."""

from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxchoice.models.naming import by_name, named
from jaxchoice.models.probit.state import MixturePrior
from jaxchoice.models.records import on_host
from jaxchoice.settings import Positive, Settings


class ProbitPrior(Settings):
    """In the data's own units. With no `slab_scale`, it follows each regressor's spread."""

    section: ClassVar[str] = "prior"

    size_concentration: Positive = 1.0
    inclusion_shapes: tuple[Positive, Positive] = (1.0, 1.0)
    slab_shape: Positive = 1.0
    slab_scale: Positive | dict[str, Positive] | None = None

    def for_terms(self, names: list[str], spread: Float[np.ndarray, " term"]) -> Self:
        """This prior with a value for every term."""
        scale = by_name(
            self.slab_scale, names, spread**-2, "a term of the utility, as [prior] needs"
        )
        return self.model_copy(update={"slab_scale": named(names, scale)})

    def arrays(self, names: list[str], selectable: Bool[np.ndarray, " term"]) -> MixturePrior:
        """The arrays of a prior that `for_terms` has completed."""
        numbers = self.size_concentration, self.inclusion_shapes, self.slab_shape
        scale = by_name(self.slab_scale, names, np.nan, "a term")
        return on_host(MixturePrior, *map(np.array, numbers), scale, selectable)
