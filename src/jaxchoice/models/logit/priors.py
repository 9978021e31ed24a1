"""The family's hyperparameters as users state them, and as arrays."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
import pydantic
from jaxtyping import Bool, Float

from jaxchoice.errors import InputError
from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.kernels.sticks import ConcentrationPrior
from jaxchoice.models.logit.state import SetPrior, TastePrior, on_host
from jaxchoice.models.naming import by_name, named
from jaxchoice.settings import NonNegative, Positive, Settings

Interior = Annotated[float, pydantic.Field(gt=0, lt=1)]

# Defaults for a regressor with a standard deviation of one within choice sets.
UNIT_BETA_VARIANCE = 2.5**2
UNIT_COVARIANCE_SCALE = 0.25


class LogitPrior(Settings):
    """Priors on utility, in the data's own units. `None` scales with each regressor's spread."""

    section: ClassVar[str] = "prior"

    beta_mean: float | dict[str, float] = 0.0
    beta_variance: NonNegative | dict[str, NonNegative] | None = None
    constant_variance: Positive = 9.0
    covariance_df: Positive | None = None
    covariance_scale: Positive | dict[str, Positive] | None = None

    def for_terms(self, names: list[str], spread: Float[np.ndarray, " term"], random: int) -> Self:
        """This prior with a value for every term. The first `random` terms are random."""
        df = random + 2.0 if self.covariance_df is None else self.covariance_df
        if df <= random - 1:
            raise InputError(
                f"[prior] covariance_df is {df:g}, which is improper for {random} random "
                f"coefficients. Make it more than {random - 1}."
            )
        term = "a term of the utility, as [prior] needs"
        mean = by_name(self.beta_mean, names, 0, term)
        variance = by_name(self.beta_variance, names, UNIT_BETA_VARIANCE / spread**2, term)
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
            }
        )

    def taste_arrays(
        self, names: list[str], random: int, free: Bool[np.ndarray, " alt"]
    ) -> TastePrior:
        """The arrays of a prior that `for_terms` has completed."""
        scale = by_name(self.covariance_scale, names[:random], np.nan, "a term")
        return on_host(
            TastePrior,
            by_name(self.beta_mean, names, np.nan, "a term"),
            by_name(self.beta_variance, names, np.nan, "a term"),
            np.array(self.constant_variance),
            free,
            on_host(CovariancePrior, np.array(self.covariance_df or 1.0), scale),
        )


class ConsiderationPrior(LogitPrior):
    """Also the priors on sets: attention ~ Beta(strength * mean, strength * (1 - mean))."""

    set_size: Positive | None = None
    attention_mean: Interior | dict[str | int, Interior] | None = None
    attention_strength: Positive = 5.0
    concentration_shape: Positive = 2.0
    concentration_rate: Positive = 4.0

    def for_alternatives(self, inside: Sequence[object]) -> Self:
        """This prior with the expected set size resolved."""
        if isinstance(self.attention_mean, float):
            if self.set_size is not None:
                raise InputError(
                    "[prior] set_size and attention_mean both set one thing. Keep one."
                )
            return self
        size = min(30, 0.4 * len(inside)) if self.set_size is None else self.set_size
        if size >= len(inside):
            raise InputError(
                f"[prior] set_size is {size:g}, but only {len(inside)} alternatives may or may "
                "not be considered. Make it smaller than that."
            )
        return self.model_copy(update={"set_size": float(size)})

    def set_arrays(self, inside: Sequence[object]) -> SetPrior:
        """The arrays of this prior for the given alternatives."""
        size = self.for_alternatives(inside).set_size or np.nan
        what = "an alternative, as [prior] attention_mean needs"
        mean = by_name(self.attention_mean, inside, size / len(inside), what)
        gamma = np.array(self.concentration_shape), np.array(self.concentration_rate)
        shapes = self.attention_strength * np.stack([mean, 1 - mean])
        return on_host(SetPrior, shapes, on_host(ConcentrationPrior, *gamma))
