"""The family's three public models."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import Data, require
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.conjoint import simulate
from jaxchoice.models.conjoint.attributes import MOST_LEVELS, Levels, Order
from jaxchoice.models.conjoint.density.paths import MOST_BITS
from jaxchoice.models.conjoint.priors import ConjunctivePrior, EconomicPrior, EliminationPrior
from jaxchoice.models.conjoint.problem.elimination import EliminationProblem
from jaxchoice.models.conjoint.problem.screening import (
    ConjunctiveProblem,
    EconomicProblem,
    ScreeningProblem,
    screening_utility,
)
from jaxchoice.models.conjoint.results import EliminationResults, ScreeningResults
from jaxchoice.models.conjoint.sampler.economic import ThresholdPrior
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Model, Simulation
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.binding import bind_prior, bind_prior_without_utility
from jaxchoice.models.tastes.priors import HierarchyPrior
from jaxchoice.models.tastes.upper_level import Signs, UpperLevelTerms
from jaxchoice.settings import Count

Bins = (
    Annotated[int, pydantic.Field(ge=2, le=MOST_LEVELS)]
    | Annotated[list[float], pydantic.Field(min_length=1)]
)


class _ConjointModel(Model):
    attributes: list[str] = pydantic.Field(default_factory=list)
    ordinal: dict[str, Order] = pydantic.Field(default_factory=dict)
    bins: dict[str, Bins] = pydantic.Field(default_factory=dict)
    covariates: str = ""

    @property
    def _flags(self) -> list[str]:
        return []

    @pydantic.model_validator(mode="after")
    def _check_attributes(self) -> Self:
        named = self.attributes + self._flags
        if not named:
            raise InputError('[model] needs attributes. List columns, as in ["brand", "price"].')
        if repeated := [name for name in named if named.count(name) > 1]:
            raise InputError(f"[model] names the column '{repeated[0]}' twice. Name it once.")
        for key, table in (("ordinal", self.ordinal), ("bins", self.bins)):
            if stray := [name for name in table if name not in self.attributes]:
                raise InputError(
                    f"[model] {key} has '{stray[0]}', but attributes does not. Add it there. "
                    + suggestion(stray[0], self.attributes)
                )
        if both := [name for name in self.bins if isinstance(self.ordinal.get(name), list)]:
            raise InputError(
                f"[model] '{both[0]}' is binned, so its ordinal cannot list levels. Write "
                '"low" or "high".'
            )
        return self

    def _levels(self, data: ChoiceData, screens: bool) -> Levels:
        return Levels.of(data, self.attributes, self.ordinal, self.bins, self._flags, screens)

    def _columns(self, numbers: list[str]) -> simulate.Columns:
        return simulate.Columns(
            self.attributes,
            self.ordinal,
            list(self.bins),
            self._flags,
            numbers,
            Formula(self.covariates).columns,
        )


class EliminationByAspects(_ConjointModel):
    """Tversky's elimination by aspects, with log weights that are normal over subjects.

    Args:
        attributes: Columns whose levels are the aspects.
        ordinal: For an attribute that has an order, the end that people prefer ("low" or "high"),
            or its levels from best to worst. Its aspects are then "this level or better".
        bins: For a numeric attribute, a number of equally full bins, or a list of inner edges.
        aspects: Yes/no columns that are each an aspect.
        covariates: A formula in the subjects' traits, on which the log weights' mean depends.
        max_states: Past this many states of the process, probabilities are simulated.
        simulations: How often to run each task, if they are.
        prior: A dict with any keys of a config's [prior] table.
    """

    kind: ClassVar[str] = "eba"
    results_class: ClassVar[type[FamilyResults]] = EliminationResults
    needs_float64: ClassVar[str | None] = "products of small probabilities underflow"

    aspects: list[str] = pydantic.Field(default_factory=list)
    max_states: Annotated[int, pydantic.Field(ge=0, le=10**8)] = 3_000_000
    simulations: Annotated[Count, pydantic.Field(le=10**6)] = 500
    prior: EliminationPrior = EliminationPrior()

    def __init__(self, /, attributes: Any = (), **settings: Any) -> None:
        super().__init__(attributes=attributes, **settings)

    @property
    def _flags(self) -> list[str]:
        return self.aspects

    def bind(self, data: Data) -> EliminationProblem:
        problem = self._problem(require(ChoiceData, data))
        problem.refuse_impossible_choices()
        return problem

    def _problem(self, data: ChoiceData) -> EliminationProblem:
        levels = self._levels(data, screens=False)
        if len(levels.columns) > MOST_BITS or len(levels.names) < 2:
            raise InputError(
                f"[model] needs at least two aspects, and at most {MOST_BITS} columns in "
                "attributes and aspects together. Change how many it names."
            )
        upper_terms = UpperLevelTerms.build(data, self.covariates, {}, levels.names)
        upper_terms, prior, arrays = bind_prior_without_utility(data, upper_terms, self.prior)
        used = levels.columns + upper_terms.formula.columns
        return EliminationProblem(
            self.model_copy(update={"prior": prior, "bins": levels.bins}),
            *(data, list(dict.fromkeys(used)), levels, levels.matrix(data), levels.names),
            arrays,
            upper_terms,
            max_states=self.max_states,
            simulations=self.simulations,
        )

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate a survey. See `SimulationSettings` for the keys."""
        chosen = simulate.SimulationSettings(**settings)
        return simulate.simulate(chosen, self._columns([]), self._problem, simulate.eliminate)


class _Screening(_ConjointModel):
    earlier_defaults: ClassVar = {1: {"model": {"centre": False}}}

    utility: str = ""
    signs: Signs = pydantic.Field(default_factory=dict)
    centre: bool = True
    prior: HierarchyPrior

    def __init__(self, /, utility: str = "", **settings: Any) -> None:
        super().__init__(**{"utility": utility, **settings})

    @pydantic.model_validator(mode="after")
    def _check_utility(self) -> Self:
        if not Formula(self.utility).terms:
            raise InputError('[model] utility has no terms. Give it some, as in "brand + price".')
        return self

    def bind(self, data: Data) -> ScreeningProblem:
        data = require(ChoiceData, data)
        data.choices()
        problem = self._problem(data)
        problem.utility.refuse_collinear(np.asarray(problem.prior.beta_variance > 0))
        return problem

    def _fields(self, data: ChoiceData) -> tuple[Any, ...]:
        levels = self._levels(data, screens=True)
        utility = screening_utility(data, self.utility, self.covariates, self.signs)
        utility, prior, arrays = bind_prior(utility, self.prior, self.centre)
        names, upper_terms = utility.names, utility.upper_terms
        used = Formula(self.utility).columns + levels.columns + upper_terms.formula.columns
        model = self.model_copy(update={"prior": prior, "bins": levels.bins})
        described = model, data, list(dict.fromkeys(used)), levels, levels.matrix(data), names
        return *described, arrays, upper_terms, utility

    def _problem(self, data: ChoiceData) -> ScreeningProblem:
        raise NotImplementedError

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate a survey. See `SimulationSettings` for the keys."""
        chosen, columns = simulate.SimulationSettings(**settings), Formula(self.utility).columns
        return simulate.simulate(chosen, self._columns(columns), self._problem, simulate.screen)


class EconomicScreening(_Screening):
    """A hierarchical logit in which subjects screen out the levels that cost them little to lose.

    Args:
        utility: A formula, such as "brand + log(price)". Every coefficient varies over subjects.
        attributes: Columns whose levels can be screened.
        ordinal: For an attribute that has an order, the end that people prefer ("low" or "high"),
            or its levels from best to worst. Its screens are then "this level or worse".
        bins: For a numeric attribute, a number of equally full bins, or a list of inner edges.
        covariates: A formula in the subjects' traits, on which the coefficients' mean depends.
        signs: For a term, "negative" or "positive". Its size is then log-normal.
        centre: Whether the default priors describe the regressors' means, as in `Logit`.
        prior: A dict with any keys of a config's [prior] table.
    """

    kind: ClassVar[str] = "economic_screening"
    results_class: ClassVar[type[FamilyResults]] = ScreeningResults
    needs_float64: ClassVar[str | None] = "products of small probabilities underflow"

    prior: EconomicPrior = EconomicPrior()

    def _problem(self, data: ChoiceData) -> EconomicProblem:
        fields = self._fields(data)
        values = (getattr(fields[0].prior, f"threshold_{name}") for name in ThresholdPrior._fields)
        prior = on_host(ThresholdPrior, *map(np.array, values))
        return on_host(EconomicProblem, *fields, prior)


class ConjunctiveScreening(_Screening):
    """A hierarchical logit in which each level is unacceptable to its own share of subjects.

    It takes the arguments of `EconomicScreening`.
    """

    kind: ClassVar[str] = "conjunctive_screening"
    results_class: ClassVar[type[FamilyResults]] = ScreeningResults
    needs_float64: ClassVar[str | None] = "products of small probabilities underflow"

    prior: ConjunctivePrior = ConjunctivePrior()

    def _problem(self, data: ChoiceData) -> ConjunctiveProblem:
        fields = self._fields(data)
        return on_host(ConjunctiveProblem, *fields, self.prior.shapes(fields[3]))
