"""The two screening rules, bound to data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from jaxchoice.data import identification
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.conjoint.attributes import inside_rows
from jaxchoice.models.conjoint.density import grouping
from jaxchoice.models.conjoint.density.screening import Tasks
from jaxchoice.models.conjoint.predict import (
    Rows,
    ScreenedProbabilities,
    Screens,
    log_losses,
    logit_within,
    passing,
)
from jaxchoice.models.conjoint.problem.shared import ConjointProblem, average
from jaxchoice.models.conjoint.published import (
    PublishedConjunctiveSampler,
    PublishedEconomicSampler,
)
from jaxchoice.models.conjoint.sampler.conjunctive import ConjunctiveSampler, Switches
from jaxchoice.models.conjoint.sampler.economic import EconomicSampler, ThresholdPrior, Thresholds
from jaxchoice.models.conjoint.sampler.shared import ConjointSampler, State
from jaxchoice.models.density import Density, no_density
from jaxchoice.models.probabilities import ChoiceProbabilities
from jaxchoice.models.protocol import PostEstimation, Sampler
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.upper_level import Signs
from jaxchoice.models.tastes.utility import Utility

NONE_TERM = "none_option"


def with_none_column(data: ChoiceData) -> ChoiceData:
    """The data with a dummy for the outside option."""
    return replace(data, attributes=data.attributes.assign(**{NONE_TERM: 1.0 - inside_rows(data)}))


def screening_utility(data: ChoiceData, formula: str, covariates: str, signs: Signs) -> Utility:
    """Every term is random. A none option gets a constant, unless the terms already give it one."""
    utility = Utility.build(data, formula, True, False, None, covariates, signs)
    if not data.has_outside:
        return utility
    wider = Utility.build(
        with_none_column(data), f"{formula} + {NONE_TERM}", True, False, None, covariates, signs
    )
    x = identification.centred(data, wider.matrix)
    x /= np.linalg.norm(x, axis=0)
    return utility if identification.collinear(x.T @ x)[-1] else wider


@dataclass(frozen=True, eq=False)
class ScreeningProblem(ConjointProblem):
    """A screening model bound to data. See also `jaxchoice.models.conjoint.results.Screening`."""

    utility: Utility

    def describe(self) -> dict[str, str]:
        return super().describe() | self.utility.describe()

    def new_screens(
        self,
        rng: np.random.Generator,
        at: dict[str, Any],
        data: ChoiceData,
        has: Bool[np.ndarray, "row level"],
        utility: Rows,
    ) -> Screens:
        """Draw screens for all the data's subjects, from the population in the draw `at`."""
        raise NotImplementedError

    def _first_rule(
        self, rng: np.random.Generator, tasks: Tasks, state: State
    ) -> Thresholds | Switches:
        raise NotImplementedError

    def _sampler(self, method: str, tasks: Tasks) -> ConjointSampler:
        raise NotImplementedError

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[State]]:
        x, spread = self.utility.matrix, self.utility.spread
        tasks = grouping.make_tasks(self.source, x, self.has)
        # The likelihood multiplies the probabilities of a block's choices. The starting
        # coefficients must be small enough that this product stays within floating-point range.
        widest = np.abs(identification.centred(self.source, x)).max(0)
        scale = np.minimum(0.3 / spread, 2 / widest / np.sqrt(spread.size))
        states = [self.first_state(rng, scale, None) for _ in range(chains)]
        states = [state._replace(rule=self._first_rule(rng, tasks, state)) for state in states]
        sampler = self._sampler(method, tasks)
        return self.tuned(sampler, states, spread) if method == "default" else sampler, states

    def _matrix(self, data: ChoiceData) -> Float[np.ndarray, "row term"]:
        return self.utility.matrix_for(with_none_column(data))

    @property
    def cautions(self) -> list[str]:
        return super().cautions + self.utility.cautions

    def weights_at_means(self, data: ChoiceData) -> dict[str, dict[str, float]]:
        return self.utility.weights_at_means()

    def from_moved_origins(self, beta: Float[np.ndarray, " term"]) -> Float[np.ndarray, " term"]:
        return self.utility.from_moved_origins(beta)[0]

    @cached_property
    def _own_matrix(self) -> Float[np.ndarray, "row term"]:
        return self._matrix(self.source)

    def utilities(self, coefficients: Float[np.ndarray, "subject term"]) -> Rows:
        """The fitted rows' utilities, for coefficients with `from_moved_origins` added."""
        return (self._own_matrix * coefficients[self.source.subject[self.source.occasion]]).sum(1)

    def _subjects(
        self, draws: xr.Dataset, data: ChoiceData, seed: int, repeated: bool
    ) -> Iterator[tuple[np.ndarray, Screens, Rows]]:
        """Each draw's coefficients, screens and utilities. A known subject keeps its own."""
        rng, has = np.random.default_rng(seed), self.levels.matrix(data)
        x, owner = self._matrix(data), data.subject[data.occasion]
        for labelled, coefficients, fitted in self.each_draw(draws, data, rng, repeated):
            utility, screens = (
                np.einsum("rk,rk->r", x, coefficients[owner]),
                labelled["screens"][fitted],
            )
            if (new := fitted < 0).any():
                screens[new] = self.new_screens(rng, labelled, data, has, utility)[new]
            yield coefficients, screens, utility

    def _each(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Iterator[tuple[Rows, Bool[np.ndarray, " row"]]]:
        """Each draw's utilities, and which rows pass."""
        has = self.levels.matrix(data)
        for _, screens, utility in self._subjects(draws, data, seed, True):
            yield utility, passing(data, has, screens)

    def _levels_of(self, choice_sets: ChoiceSets) -> Float[np.ndarray, "situation alt level"]:
        try:
            return choice_sets.dense(self.levels.matrix).astype("float32")
        except InputError:
            # Prices that are screened as a list of levels have no level in between. So a point on a
            # path of prices takes its levels from the nearer end of the path.
            if choice_sets.nearest is None:
                raise
            return self._levels_of(choice_sets.nearest)

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        self.upper_terms.refuse_changes(scenarios)
        data, designs = scenarios[0].data, [scenario.dense(self._matrix) for scenario in scenarios]
        levels = [None if scenario.nudged else self._levels_of(scenario) for scenario in scenarios]
        for coefficients, screens, _ in self._subjects(draws, data, request.seed, False):
            tastes, screened = coefficients[data.subject], screens[data.subject].astype("float32")
            named, by_scenario = self.utility.named_coefficients(tastes), []
            for choice_sets, x, has in zip(scenarios, designs, levels, strict=True):
                passes = choice_sets.available & (has is None or np.matvec(has, screened) == 0)
                forced, available = ~passes.any(1, keepdims=True), choice_sets.available
                passes = np.where(forced, available, passes)
                by_scenario.append(
                    ScreenedProbabilities(np.matvec(x, tastes), passes, named, available, forced)
                )
            yield list(by_scenario)

    def _prior_rule(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        values, data = super().prior_draw(rng) | self._prior_rule(rng), self.source
        utility = self.utilities(
            values["coefficient"] + self.from_moved_origins(values["population_mean"])
        )
        return values | {"screens": self.new_screens(rng, values, data, self.has, utility)}

    def probabilities(self, draws: xr.Dataset, data: ChoiceData, seed: int) -> Iterator[Rows]:
        return (
            logit_within(data, *utility_and_passes)
            for utility_and_passes in self._each(draws, data, seed)
        )

    def considered(self, draws: xr.Dataset, data: ChoiceData, seed: int) -> Rows:
        return average(passes for _, passes in self._each(draws, data, seed))


@dataclass(frozen=True, eq=False)
class EconomicProblem(ScreeningProblem):
    """`EconomicScreening` bound to data. A new subject's losses come from the tasks it is given."""

    threshold_prior: ThresholdPrior

    def density(self) -> Density:
        raise no_density(
            self.model.kind,
            "the likelihood has a kink wherever two of a subject's levels change rank, even with "
            "the thresholds summed out, and gradient methods need a smooth one",
        )

    def new_screens(
        self,
        rng: np.random.Generator,
        at: dict[str, Any],
        data: ChoiceData,
        has: Bool[np.ndarray, "row level"],
        utility: Rows,
    ) -> Screens:
        log_thresholds = rng.normal(
            at["log_threshold_mean"], at["log_threshold_sd"], (len(data.subjects), 1)
        )
        return log_losses(data, has, utility) < log_thresholds

    def _prior_rule(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        mean, variance, df, scale = map(float, self.threshold_prior)
        return {
            "log_threshold_mean": np.array(rng.normal(mean, variance**0.5)),
            "log_threshold_sd": np.sqrt(df * scale / rng.chisquare(df)),
        }

    def _first_rule(self, rng: np.random.Generator, tasks: Tasks, state: State) -> Thresholds:
        data, prior, tastes = self.source, self.threshold_prior, state.tastes
        coefficients = np.asarray(tastes.coefficients)[data.subject[data.occasion]]
        losses = log_losses(data, self.has, (self.utility.matrix * coefficients).sum(1)).T
        mean = rng.normal(min(float(prior.mean), -3), min(float(prior.variance), 1) ** 0.5)
        sd = np.sqrt(prior.scale) * np.exp(rng.uniform(-0.3, 0.3))
        ceiling = np.where(tasks.chosen, losses, np.inf).min(0)
        log_thresholds = np.minimum(rng.normal(mean, sd, ceiling.size), ceiling - 0.5)
        return on_host(
            Thresholds, np.array(mean), np.array(sd), log_thresholds, losses < log_thresholds
        )

    def _sampler(self, method: str, tasks: Tasks) -> ConjointSampler:
        candidates = grouping.make_candidates(tasks)
        kind = PublishedEconomicSampler if method == "published" else EconomicSampler
        return kind(self.prior, None, tasks, candidates, self.threshold_prior)


@dataclass(frozen=True, eq=False)
class ConjunctiveProblem(ScreeningProblem):
    """`ConjunctiveScreening` bound to data. `shapes` are those of each switch's beta prior."""

    shapes: Float[np.ndarray, "2 level"]

    def density(self) -> Density:
        raise no_density(
            self.model.kind,
            f"each subject's likelihood is a sum over as many as 2^{len(self.levels.names)} sets "
            "of unacceptable levels, which does not factorise",
        )

    def new_screens(
        self,
        rng: np.random.Generator,
        at: dict[str, Any],
        data: ChoiceData,
        has: Bool[np.ndarray, "row level"],
        utility: Rows,
    ) -> Screens:
        on = rng.random((len(data.subjects), has.shape[1])) < at["switch_chance"]
        return on @ self.levels.implies

    def _prior_rule(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"switch_chance": rng.beta(self.shapes[0], self.shapes[1])}

    def _first_rule(self, rng: np.random.Generator, tasks: Tasks, state: State) -> Switches:
        probability = rng.uniform(0.02, 0.6, len(tasks.chosen))
        on = (rng.random(tasks.chosen.shape) < probability[:, None]) & ~tasks.chosen
        return on_host(Switches, probability, on)

    def _sampler(self, method: str, tasks: Tasks) -> ConjointSampler:
        kind = PublishedConjunctiveSampler if method == "published" else ConjunctiveSampler
        return on_host(kind, self.prior, None, tasks, self.shapes, self.levels.implies)
