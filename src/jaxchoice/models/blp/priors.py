"""The family's hyperparameters as users state them, and as arrays."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from jaxchoice.data.formula import Term
from jaxchoice.data.labels import place, spell
from jaxchoice.errors import InputError
from jaxchoice.models.blp.terms import FirstStage, Matrix, Terms, spreads
from jaxchoice.models.naming import by_name, named
from jaxchoice.models.terms import written
from jaxchoice.settings import NonNegative, Positive, Settings

# The paper's prior variance of a factor, here for a regressor with a spread of one.
UNIT_BETA_VARIANCE = 100.0
# The first stage's error variance is centred on this much of the endogenous variable's.
FIRST_STAGE_SHARE = 0.01


def by_column(
    given: float | Mapping[Any, float] | None,
    names: list[str],
    terms: list[Term],
    default: Any,
    what: str,
) -> Float[np.ndarray, " column"]:
    """`by_name`, where a categorical term's name also stands for all its columns."""
    if isinstance(given, Mapping):
        groups = [written(term).removeprefix("C(").split(",")[0] for term in terms]
        groups = [
            name.partition("=")[0] if "=" in name and ":" not in name else group
            for name, group in zip(names, groups, strict=True)
        ]
        for key in given:
            place(key, dict.fromkeys(names + groups), what)
        table = {spell(key): value for key, value in given.items()}
        given = {n: table[g] for n, g in zip(names, groups, strict=True) if g in table}
        given |= {name: table[name] for name in names if name in table}
    return by_name(given, names, default, what)


class BLPPrior(Settings):
    """Priors in the data's own units. `None` scales with each regressor's spread."""

    section: ClassVar[str] = "prior"

    beta_mean: float | dict[str, float] = 0.0
    beta_variance: NonNegative | dict[str, NonNegative] | None = None
    sd_median: Positive | dict[str, Positive] | None = None
    sd_log_variance: Positive | dict[str, Positive] | None = None
    correlation_df: Positive | None = None
    shock_df: Positive = 2.0
    shock_scale: Positive = 0.01
    state_df: Positive = 2.0
    state_scale: Positive = 0.001
    state_weight: Positive | dict[str, Positive] | None = None
    first_stage_variance: Positive | dict[str, Positive] | None = None
    first_stage_scale: Positive | None = None

    def for_terms(self, terms: Terms, loadings: Matrix, stage: FirstStage | None) -> Self:
        """This prior with a value for every term. `loadings` are the random terms' columns."""
        factors, random = terms.factors, len(terms.random_names)
        df = random + 2.0 if self.correlation_df is None else self.correlation_df
        if df <= random - 1:
            raise InputError(
                f"[prior] correlation_df is {df:g}, which is improper for {random} random "
                f"coefficients. Make it more than {random - 1}."
            )

        def resolve(key: str, names: list[str], own: list[Term], default: Any, what: str) -> Any:
            values = by_column(getattr(self, key), names, own, default, f"{what}, as {key} needs")
            return {key: named(names, values) or None}

        every = factors.names, factors.terms
        moving = [[x for x, d in zip(xs, terms.dynamic, strict=True) if d] for xs in every]
        varying = terms.random_names, terms.random_terms
        spread = spreads(factors.matrix)
        # Against the outside good a random term's level matters, and not only its spread.
        size = np.sqrt((loadings**2).sum(0) / np.maximum((loadings != 0).sum(0), 1))
        update: dict[str, Any] = {
            **resolve("beta_mean", *every, 0, "a term of the utility"),
            **resolve("beta_variance", *every, UNIT_BETA_VARIANCE / spread**2, "a term"),
            **resolve("sd_median", *varying, 1 / np.where(size > 0, size, 1), "a random term"),
            **resolve("sd_log_variance", *varying, 1, "a random term"),
            **resolve("state_weight", *moving, spread[terms.dynamic] ** -2, "a dynamic term"),  # type: ignore[call-arg, arg-type]
            "correlation_df": df if random > 1 else None,
        }
        if stage is not None:
            default = UNIT_BETA_VARIANCE * (stage.price**2).mean() / spreads(stage.matrix) ** 2
            alone = [Term([name]) for name in stage.names]
            update |= resolve("first_stage_variance", stage.names, alone, default, "an instrument")
            scale = FIRST_STAGE_SHARE * float(stage.price.var())
            update["first_stage_scale"] = self.first_stage_scale or scale
        return self.model_copy(update=update)

    def values(self, key: str) -> Float[np.ndarray, " term"]:
        """A key's values, in the order of its terms, once `for_terms` has completed it."""
        return np.array(list((getattr(self, key) or {}).values()), float)


def over_gaps(
    persistence: Float[np.ndarray, " factor"],
    weight: Float[np.ndarray, " factor"],
    gaps: Int[np.ndarray, " step"],
) -> tuple[Float[np.ndarray, "step factor"], Float[np.ndarray, "step factor"]]:
    """The transition and the noise's variance (per unit of state variance) across each gap."""
    transition, walks = persistence ** gaps[:, None], np.abs(persistence) == 1
    settling = (1 - transition**2) / np.where(walks, 1, 1 - persistence**2)
    return transition, weight * np.where(walks, gaps[:, None], settling)
