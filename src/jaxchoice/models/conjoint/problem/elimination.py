"""Elimination by aspects, bound to data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import scipy.special
import xarray as xr
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError, rows
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.conjoint.density import elimination, rivals, wins
from jaxchoice.models.conjoint.density.elimination import Paths
from jaxchoice.models.conjoint.density.lifetimes import Pages
from jaxchoice.models.conjoint.density.paths import Design, paths_to_every_row, trace_paths
from jaxchoice.models.conjoint.density.routes import Routes
from jaxchoice.models.conjoint.density.segments import tables_for
from jaxchoice.models.conjoint.predict import as_tasks
from jaxchoice.models.conjoint.problem.shared import ConjointProblem
from jaxchoice.models.conjoint.published import SimulatedSampler
from jaxchoice.models.conjoint.sampler.elimination import ExactSampler, estimate
from jaxchoice.models.conjoint.sampler.shared import State
from jaxchoice.models.conjoint.target import EliminationDensity
from jaxchoice.models.density import no_density
from jaxchoice.models.probabilities import ChoiceProbabilities, GivenProbabilities
from jaxchoice.models.protocol import Draws, PostEstimation, Sampler
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.unconstrained import HierarchyCoordinates
from jaxchoice.random import mlhs, splitmix_key

# Roughly how much a task says about a log weight, as a regressor's spread would.
SPREAD = 0.3
# Where prediction must simulate, it runs each task this often over all the draws.
PREDICTION_RUNS = 20_000
# A comparison of scenarios needs only means over many tasks. With 400 draws, this many runs add
# under a twentieth to the variance that as many observed choices would leave in a share. Past this
# many states, they are also several times faster than exact probabilities.
SCENARIO_RUNS, MOST_SCENARIO_STATES, FEWEST_SCENARIO_TASKS = 10_000, 150_000, 1000

_exact = jax.jit(elimination.exact_probabilities)
_estimate = jax.jit(estimate)
_mlhs = jax.jit(mlhs, static_argnums=(1, 2))


@dataclass(frozen=True, eq=False)
class EliminationProblem(ConjointProblem):
    """`EliminationByAspects` bound to data.

    Probabilities are exact if they take at most `max_states` states, and are otherwise simulated.
    """

    max_states: int
    simulations: int

    @cached_property
    def design(self) -> Design:
        return Design.of(self.source, self.has, self.levels.attribute)

    @cached_property
    def paths(self) -> Paths | None:
        """The paths to the choices, unless there are too many."""
        return trace_paths(self.design, self.source.chosen_rows(), self.max_states)

    def refuse_impossible_choices(self) -> None:
        """Refuse a choice that is impossible under any weights, since it leaves no posterior."""
        if self.paths is None:
            return
        impossible = np.delete(self.source.chosen_rows(), self.paths.end_outcome)
        if impossible.size:
            raise InputError(
                f"Elimination by aspects cannot give the choice in "
                f"{rows(self.source.attributes.index[impossible])}: it has no aspect that some "
                "rival lacks, or it is none where every draw finds a winner. Take attributes out "
                "of ordinal, add an attribute, or remove those tasks."
            )

    def describe(self) -> dict[str, str]:
        how = f"simulated {self.simulations} times, since there are over {self.max_states:,} states"
        if self.paths is not None:
            how = f"exact, over {sum(stage.first.size for stage in self.paths.stages):,} states"
        return super().describe() | {"Probabilities": how}

    def _grid(self, seed: int, count: int) -> Float[np.ndarray, "simulation attribute"]:
        return np.asarray(_mlhs(splitmix_key(seed), count, len(self.levels.columns)))

    def _exact_sampler(self, paths: Paths, by_rivals: bool) -> ExactSampler:
        """`by_rivals` allows the faster sum over rivals, whose probabilities have a floor."""
        arranged: Paths | Pages | Routes = paths
        if on_gpu():
            arranged = Routes.of(paths, len(self.source.subjects))
        elif by_rivals and rivals.suits(self.design):
            arranged = rivals.make_pages(self.design, self.design.place[self.source.chosen_rows()])
        return on_host(ExactSampler, self.prior, None, arranged, np.array(self.design.owner.size))

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[State]]:
        design, ones = self.design, np.ones(len(self.names))
        if method == "default" and self.paths is not None:
            states = [self.first_state(rng, ones, None) for _ in range(chains)]
            exact = self._exact_sampler(self.paths, by_rivals=True)
            return self.tuned(exact, states, SPREAD * ones), states
        # With no estimate yet, each subject accepts its first proposal that has one.
        unknown = np.full(len(self.source.subjects), -np.inf)
        states = [self.first_state(rng, ones / 2, unknown) for _ in range(chains)]
        sampler = on_host(
            SimulatedSampler,
            *(self.prior, None, design.tasks, design.attribute),
            self._grid(int(rng.integers(2**62)), self.simulations),
            *(design.owner, design.place[self.source.chosen_rows()]),
            tables_for(design.owner, unknown.size) if on_gpu() else None,
        )
        return sampler, states

    def density(self) -> EliminationDensity:
        if self.paths is None:
            reason = f"its exact probabilities would take over {self.max_states:,} states"
            raise no_density(self.model.kind, reason, "Raise max_states. ")
        hierarchy = HierarchyCoordinates.of(self.prior, self.upper_terms, np.ones(len(self.names)))
        return EliminationDensity(self._exact_sampler(self.paths, by_rivals=False), hierarchy)

    def warnings(self, stats: Draws) -> list[str]:
        messages = []
        if count := np.max(stats.get("unexplained_subjects", 0)):
            messages.append(
                f"After warm-up, simulation had still not produced the choices of {count} "
                "subjects, so the draws ignore them. Raise simulations and warmup, and look for "
                "choices that have no aspect that some rival lacks."
            )
        if self.paths is None:
            messages.append(
                f"Exact probabilities would take over {self.max_states:,} states, so a random walk "
                "on simulated ones was used. It has the same posterior, but mixes far more slowly. "
                "If memory allows, raise max_states; or use fewer attributes. Otherwise set warmup "
                "and draws to many thousands."
            )
        return messages

    def _rule(
        self,
        data: ChoiceData,
        has: Bool[np.ndarray, "row aspect"],
        draws: xr.Dataset,
        seed: int,
        for_totals: bool = False,
    ) -> tuple[Callable[[int, np.ndarray], Float[np.ndarray, " row"]], bool]:
        """A function that gives each row's probability, and whether it is exact.

        The function takes a posterior draw's number and the subjects' log weights. If it is
        `for_totals` over the tasks, it may simulate where exact probabilities would be slow.
        """
        design = Design.of(data, has, self.levels.attribute)
        is_quick = wins.suits(design) and not on_gpu()
        most_states, total_runs = self.max_states, PREDICTION_RUNS
        if for_totals and is_quick and design.owner.size >= FEWEST_SCENARIO_TASKS:
            most_states, total_runs = min(most_states, MOST_SCENARIO_STATES), SCENARIO_RUNS
        paths = paths_to_every_row(design, most_states)
        if paths is not None:
            paths = jax.device_put(paths)
            return lambda _, weights: np.asarray(_exact(paths, weights)), True
        runs = -(-total_runs // (draws.sizes["chain"] * draws.sizes["draw"]))
        grid, key = self._grid(seed, runs), splitmix_key(seed)
        if is_quick:
            return wins.simulator(key, design, grid), False
        return lambda k, weights: simulated_rows(
            jax.random.fold_in(key, k), design, grid, weights
        ), False

    def probabilities(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Iterator[Float[np.ndarray, " row"]]:
        rule, _ = self._rule(data, self.levels.matrix(data), draws, seed)
        for number, draw in enumerate(self.each_draw(draws, data, np.random.default_rng(seed))):
            yield rule(number, draw.coefficients)

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        if any(scenario.nudged for scenario in scenarios):
            raise InputError(
                "Elimination by aspects has no utility, and responds only to whole aspects, so "
                "slopes, willingness to pay and surplus have no meaning in it. Ask for a "
                "counterfactual, or for the diversion from removing an alternative."
            )
        self.upper_terms.refuse_changes(scenarios)
        rules = [
            self._rule(
                as_tasks(scenario),
                scenario.dense(self.levels.matrix)[scenario.available],
                draws,
                request.seed,
                for_totals=len(scenarios) > 1,
            )
            for scenario in scenarios
        ]
        subject_draws = self.each_draw(
            draws, scenarios[0].data, np.random.default_rng(request.seed), False
        )
        for number, draw in enumerate(subject_draws):
            tables = np.zeros((len(scenarios), *scenarios[0].available.shape))
            for table, choice_sets, (rule, _) in zip(tables, scenarios, rules, strict=True):
                table[choice_sets.available] = rule(number, draw.coefficients)
            yield [
                GivenProbabilities(table, exact)
                for table, (_, exact) in zip(tables, rules, strict=True)
            ]


def simulated_rows(
    key: PRNGKeyArray,
    design: Design,
    grid: Float[np.ndarray, "simulation attribute"],
    log_weights: Float[np.ndarray, "subject aspect"],
) -> Float[np.ndarray, " row"]:
    """How often each row wins its task, with ties shared."""
    places = np.tile(np.append(np.arange(design.place.max() + 1), -1), (design.owner.size, 1))
    weights = scipy.special.softmax(log_weights, 1)[design.owner]
    probabilities = _estimate(key, design.tasks, design.attribute, grid, weights, places)
    return np.asarray(probabilities)[design.occasion, design.place]
