"""The family's two public models."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
import pydantic

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.labels import label_index, spell
from jaxchoice.errors import InputError
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.logit import cautions, sets, simulate, starting
from jaxchoice.models.logit.priors import CONSTANT_VARIANCE, ConsiderationPrior, LogitPrior
from jaxchoice.models.logit.problem import LogitProblem
from jaxchoice.models.logit.results import ConsiderationResults
from jaxchoice.models.protocol import Model, Simulation
from jaxchoice.models.random_coefficients import HierarchyResults
from jaxchoice.models.tastes.binding import bind_prior
from jaxchoice.models.tastes.upper_level import Signs
from jaxchoice.models.tastes.utility import Utility, random_terms


class Logit(Model):
    """The multinomial logit (MNL), or with `random` the hierarchical logit (MNL_R).

    Args:
        utility: A formula, such as "price + display".
        random: The terms whose coefficients vary over subjects, as a formula; True for all.
        covariates: A formula in the subjects' traits, on which the random terms' mean depends.
        signs: For a random term, "negative" or "positive". Its size is then log-normal.
        constants: Whether each alternative but the base has a constant. The default is that it
            has, unless the utility has "0 +" or "- 1" and no base is named.
        base: The alternative whose constant is zero. The default is the outside option if there
            is one, and else the last alternative.
        centre: Whether the default priors describe the regressors' means, so that no answer
            depends on a regressor's origin. Estimates are in the user's own terms either way.
        prior: A dict with any keys of a config's [prior] table.
    """

    kind: ClassVar[str] = "logit"
    results_class: ClassVar[type[FamilyResults]] = HierarchyResults
    needs_float64: ClassVar[str | None] = None
    earlier_defaults: ClassVar = {1: {"model": {"centre": False}}}

    utility: str = ""
    random: str | bool = ""
    covariates: str = ""
    signs: Signs = pydantic.Field(default_factory=dict)
    constants: bool = True
    base: Annotated[str, pydantic.BeforeValidator(spell)] | None = None
    centre: bool = True
    prior: LogitPrior = LogitPrior()

    def __init__(self, /, utility: str = "", **settings: Any) -> None:
        says_none = isinstance(utility, str) and Formula(utility).intercept is False
        if says_none and settings.get("constants") is None and settings.get("base") is None:
            settings["constants"] = False
        super().__init__(utility=utility, **settings)

    @pydantic.model_validator(mode="after")
    def _check_formulas(self) -> Self:
        random_terms(Formula(self.utility), self.random)
        Formula(self.covariates)
        return self

    def bind(self, data: Data) -> LogitProblem:
        data = require(ChoiceData, data)
        data.choices()
        problem = self._problem(data)
        utility, estimated = problem.utility, np.asarray(problem.taste_prior.beta_variance > 0)
        if not (estimated.any() or utility.random or self.constants or problem.set_prior):
            raise InputError("The model has nothing to estimate. Give it a utility or constants.")
        utility.refuse_collinear(estimated)
        doubts = cautions.outside_without_constant(utility) or list(utility.cautions)
        doubts += cautions.ignored_intercepts(utility, self.random)
        doubts += [] if self.base is None else cautions.differing_bases(utility, self.base)
        return replace(problem, cautions=doubts)

    def _problem(self, data: ChoiceData) -> LogitProblem:
        utility = Utility.build(
            data, self.utility, self.random, self.constants, self.base, self.covariates, self.signs
        )
        variance = self.prior.constant_variance or CONSTANT_VARIANCE
        utility, prior, arrays = bind_prior(utility, self.prior, self.centre, variance)
        prior = prior.model_copy(update={"constant_variance": variance})
        base = spell(data.alternatives[~utility.free][0]) if self.constants else None
        return LogitProblem(self.model_copy(update={"prior": prior, "base": base}), utility, arrays)

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate a panel. See `SimulationSettings` for the keys."""
        chosen = simulate.SimulationSettings(**settings)
        columns = Formula(self.utility).columns, Formula(self.covariates).columns
        return simulate.simulate(chosen, *columns, self._problem)


class ConsiderationLogit(Logit):
    """The logit within a latent consideration set (MNL_C), or with `random` MNL_RC.

    It takes the arguments of `Logit`, whose prior here also has keys for the sets, and two more.

    Args:
        max_clusters: The most clusters that the mixture over sets may use. By default there is
            room for as many as the data want. One gives independent consideration.
        given_non_empty: Whether, without an outside option, the likelihood allows for the fact
            that nobody with an empty set is ever seen. The paper's does not.
    """

    kind: ClassVar[str] = "consideration_logit"
    results_class: ClassVar[type[FamilyResults]] = ConsiderationResults
    earlier_defaults: ClassVar = {1: {"model": {"centre": False, "given_non_empty": False}}}

    max_clusters: Annotated[int, pydantic.Field(ge=1, le=1000)] | None = None
    given_non_empty: bool = True
    prior: ConsiderationPrior = ConsiderationPrior()

    def _problem(self, data: ChoiceData) -> LogitProblem:
        problem = super()._problem(data)
        prior = problem.model.prior.for_alternatives(data.inside)  # type: ignore[attr-defined]
        return replace(
            problem,
            model=problem.model.model_copy(update={"prior": prior}),
            set_prior=prior.set_arrays(data.inside),
            max_clusters=self.max_clusters,
            given_non_empty=self.given_non_empty and not data.has_outside,
        )

    def prior_set_probabilities(
        self,
        alternatives: Iterable[object],
        named: Iterable[Iterable[object]] | None = None,
        *,
        given_non_empty: bool = True,
        draws: int = 10_000,
        seed: int = 1,
    ) -> pd.DataFrame:
        """Simulate the prior over sets: a row for each draw, and a column for each set.

        `named` lists the sets wanted; the default is every non-empty set of `alternatives`.
        """
        inside = label_index(map(spell, alternatives))
        prior, rng = self.prior.set_arrays(inside), np.random.default_rng(seed)
        truncation = self.max_clusters or starting.first_truncation(prior, 100)
        names, masks = sets.named_sets(inside, named)
        batches = []
        for start in range(0, draws, 500):
            _, weights, attention = starting.prior_mixtures(
                rng,
                prior,
                truncation,
                min(500, draws - start),
                given_non_empty and self.given_non_empty,
            )
            batches.append(sets.set_probabilities(weights, attention, masks, given_non_empty))
        return pd.DataFrame(np.concatenate(batches), columns=names)
