"""The interface through which the engine, the results and the workflow use any model.

A model has three parts. The `Model` holds the settings that the user gave. Binding it to data gives
a `Problem`, which translates between names and arrays. The problem starts a `Sampler`, which works
on arrays alone.

The other protocols here are optional. A problem or a sampler takes part in one by defining its
methods, and need not inherit from it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxchoice import _compat
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.probabilities import ChoiceProbabilities
from jaxchoice.settings import Count, Seed, Settings
from jaxchoice.summaries.naming import flatten

# NumPy arrays by name, each with the axes (chain, draw, ...).
Draws = dict[str, np.ndarray]
# A parallel `map`, which runs in the engine's threads and on its device, and returns a list.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Sampler(Protocol):
    """A Markov chain's transition, with the data, priors and tuning that it needs.

    A sampler must be a pytree, such as an `equinox.Module`. The engine compiles `step`,
    `population` and `details` with JAX, so they must be pure functions. Each of them handles one
    chain, and the engine runs the chains side by side. `adapt` runs in ordinary Python.

    A model with a smooth posterior need not write a sampler. It can define a `Density`, which NUTS
    then samples.
    """

    def step(
        self, key: PRNGKeyArray, state: PyTree, gain: Float[Array, ""]
    ) -> tuple[PyTree, dict[str, Array]]:
        """Make one MCMC iteration, which is one sweep through all the updates.

        Args:
            key: The random key for this iteration.
            state: One chain's state, as `Problem.start` or the last iteration gave it.
            gain: The adaptation rate, a scalar. It is positive and falling during warm-up. After
                warm-up it is zero, and no tuning may then change.

        Returns:
            The new state, with the same structure and shapes, and a dict of scalar statistics that
                become `Fit.sample_stats`. Two kinds of name are checked for the fit's warnings.
                `accept_<move>` is a move's acceptance rate, and `diverged_<move>` is the share of
                its trajectories that diverged.
        """

    def population(self, state: PyTree) -> dict[str, Array]:
        """The population-level parameters, which are kept at every draw.

        These become `Fit.posterior`, and convergence is judged on them. So they should be
        identified, and should not depend on how any clusters happen to be labelled.

        Args:
            state: One chain's state.

        Returns:
            Arrays by name, without axes for the chain or the draw.
        """

    def details(self, key: PRNGKeyArray, state: PyTree) -> dict[str, Array]:
        """The individual-level quantities, which are too large to keep at every draw.

        These become `Fit.subject_draws`. The sampler's `subject_draws` setting decides how many
        draws keep them.

        Args:
            key: A random key, for quantities that are drawn here and are not part of the state.
            state: One chain's state.

        Returns:
            Arrays by name, such as each subject's coefficients, without axes for the chain or the
                draw. The dict may be empty.
        """

    def adapt(
        self, states: list[PyTree], stats: Draws, progress: float
    ) -> tuple[Self, list[PyTree]]:
        """Retune the sampler from all the chains, after each window of warm-up iterations.

        The sampler and the states must keep their pytree structure. An array may change its shape,
        but that costs a new compilation.

        Args:
            states: Each chain's state, as NumPy arrays.
            stats: The statistics that `step` gave in this window, each with the axes (chain,
                iteration).
            progress: The share of warm-up that is done. It is one at the last call.

        Returns:
            The sampler and the states to go on with. With nothing to tune, return `self, states`.
        """


@runtime_checkable
class Locating(Protocol):
    """A sampler that initialises itself by a search, such as for the posterior mode.

    Costly initialisation belongs here. `Problem.start` should stay cheap, because the `check`
    command calls it too.
    """

    def locate(
        self, states: list[PyTree], rng: np.random.Generator, spread: Spread
    ) -> tuple[Sampler, list[PyTree]]:
        """Search for good starting values.

        This is called once, before warm-up. It is not called when a run resumes from a checkpoint.

        Args:
            states: Each chain's first state, from `Problem.start`.
            rng: The generator to use for anything random.
            spread: A parallel `map`. `spread(function, items)` runs in the engine's threads and on
                its device, and returns a list.

        Returns:
            The sampler, and a state for each chain, from which warm-up begins.
        """


class Settled(NamedTuple):
    """The settings that the user left open, and that a sampler's initial search has chosen.

    Attributes:
        model: The chosen values, by the name of the model's field.
        tuning: Anything else that defines the likelihood, as values that JSON can hold.
        remark: A message that the user sees before warm-up begins.
        doubtful: Whether the remark is a reason not to trust the likelihood.
    """

    model: dict[str, Any]
    tuning: dict[str, Any]
    remark: str
    doubtful: bool = False


@runtime_checkable
class Settling(Protocol):
    """A sampler whose initial search chooses some settings, such as the number of nodes."""

    def settled(self) -> Settled | None:
        """The settings that the search chose, or `None` if it chose none.

        A user who gives those settings from the start must get the same draws.
        """


@runtime_checkable
class Tuned(Protocol):
    """The problem of a `Settling` sampler, which needs the search's result to be rebuilt."""

    def with_tuning(self, tuning: dict[str, Any]) -> "Problem":
        """The problem as it was fitted, given `Settled.tuning`."""


@runtime_checkable
class Dividing(Protocol):
    """A sampler whose data can be split over several devices, as `shard="data"` asks."""

    def divisible(self) -> PyTree:
        """Say which of the sampler's arrays may be split along their first axis.

        Returns:
            A pytree, such as a tuple, of those arrays. They are recognised by identity, so they
                must be the sampler's own leaves and not copies.
        """


class Problem(Protocol):
    """A model bound to data that it has checked. `Model.bind` returns one.

    It translates the data into arrays for the sampler, and the sampler's arrays back into labelled
    draws. `BaseProblem` and `ChoiceProblem` supply the methods that have a usual answer.
    """

    @property
    def model(self) -> "Model":
        """The model, with every default resolved. It is saved with the fit."""

    @property
    def data(self) -> Data:
        """The data, with only the columns that the model uses. They are saved with the fit."""

    def describe(self) -> dict[str, str]:
        """Describe how the model read the data, for the `check` command and the report.

        Returns:
            A line of text for each heading, such as `{"Terms": "price, display"}`.
        """

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[PyTree]]:
        """Build the sampler, and a first state for each chain.

        The same seed must give the same result, or a run cannot resume from its checkpoint.

        Args:
            method: The sampler that the user asked for, "default" or "published". Raise
                `InputError` if the model has no such sampler.
            chains: The number of chains.
            rng: The generator to use for anything random.

        Returns:
            The sampler, and a list with a state for each chain. The states should be dispersed, so
                that R-hat can detect chains that have not converged.
        """

    def label(self, draws: Draws) -> xr.Dataset:
        """Give names and labels to the axes of the sampler's draws.

        It is called separately for the values of `Sampler.population` and for those of
        `Sampler.details`, so it must accept either set of names. See `labelled_draws`.

        Args:
            draws: NumPy arrays by name, each with the axes (chain, draw, ...).

        Returns:
            A dataset whose variables have the dimensions `chain` and `draw`, and then their own. A
                variable `beta` with the label `price` is the row `beta[price]` of a summary.
        """

    def warnings(self, stats: Draws) -> list[str]:
        """Find the sampling problems that are particular to this model, once the chains have run.

        R-hat, effective sample sizes, stuck chains and divergences are checked for every model, and
        need no check here.

        Args:
            stats: The statistics that `Sampler.step` gave, each with the axes (chain, draw).

        Returns:
            A message for each problem, which says what to try. They join `Fit.warnings`.
        """

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        """Predict each row of some data, for `Fit.predict`.

        Args:
            draws: The labelled population-level and individual-level variables together, at the
                draws that kept both. With no individual-level variables, it is the whole posterior.
            data: The fitted data or new data, as the user gave them. Check their kind with
                `require`.
            seed: The seed for anything that is simulated.

        Returns:
            A table with a row for each row of the data, in their order. It has the columns of
                `data.keys()` and then the prediction, which for choices is a column `probability`.
        """


@runtime_checkable
class Cautioning(Protocol):
    """A problem that can warn that its data or settings may not have been read as intended."""

    @property
    def cautions(self) -> list[str]:
        """A message for each such doubt, with its remedy.

        Users get each as an `InputWarning` before sampling, and find it in `Fit.cautions` after.
        """


@runtime_checkable
class Scoring(Protocol):
    """A problem whose fits have `log_score` and `log_predictive`.

    The table from its `predict` must have a column `probability`.
    """

    def log_predictive(
        self, draws: xr.Dataset, data: Data, seed: int
    ) -> Float[np.ndarray, " subject"]:
        """The log posterior predictive probability of all of each subject's outcomes together.

        Args:
            draws: The labelled draws, as for `Problem.predict`.
            data: Data of the same kind as the fitted data, with observed outcomes.
            seed: The seed for anything that is simulated.

        Returns:
            A value for each subject, in the order of `data.subjects`. It is the log of the mean,
                over draws, of the joint probability of that subject's outcomes.
        """


@runtime_checkable
class ScoringShares(Protocol):
    """A problem that gives the predictive density of market shares in held-out periods."""

    def log_predictive_shares(
        self, draws: xr.Dataset, data: ShareData, seed: int
    ) -> Float[np.ndarray, " cell"]:
        """The log posterior predictive density of the shares in each market and period.

        The density is conditional on the prices. It must be the density of the shares themselves,
        leaving out that of any base product, so that it means the same in every model.

        Args:
            draws: The labelled draws, as for `Problem.predict`.
            data: Observed shares, in markets and periods that were not fitted.
            seed: The seed for anything that is simulated.

        Returns:
            A value for each cell, which is one market in one period, as `data.cell` numbers them.
        """


@runtime_checkable
class Relabelling(Protocol):
    """A problem whose segments or clusters may switch labels between draws and chains."""

    def relabel(
        self, population: Draws, details: Draws, detailed: Int[np.ndarray, " detailed"]
    ) -> tuple[Draws, Draws]:
        """Undo label switching. This is called after sampling, and before `Problem.label`.

        Args:
            population: The values of `Sampler.population`, with the axes (chain, draw, ...).
            details: The values of `Sampler.details`, with the same axes but at fewer draws.
            detailed: For each draw in `details`, its position on the draw axis of `population`.

        Returns:
            `population` and `details`, with each label meaning the same in every draw and chain.
        """


@runtime_checkable
class Matching(Protocol):
    """A problem whose fitted segments may be labelled differently from the simulated ones."""

    def matched_truth(self, details: xr.Dataset, simulation: "Simulation") -> pd.Series:
        """Relabel a simulation's true values, so that a sweep can compare estimates with them.

        Args:
            details: The fit's `subject_draws`.
            simulation: The simulation that made the fitted data.

        Returns:
            The values of `simulation.truth`, under the labels that the fit uses.
        """


class PostEstimation(Settings):
    """The settings that counterfactuals, elasticities and other post-estimation methods share.

    A problem's `choice_probabilities` receives them as its `request`. By then the draws have been
    thinned and the market and period selected, so most models read only `seed`.

    Args:
        market: For shares, the label of a market or a list of labels. The default is every market.
        period: For shares, the label of a period or a list of labels. The default is each market's
            last period.
        shocks: For shares, which demand shocks to use. "realised" takes those that reproduce the
            observed shares, "averaged" integrates over their distribution, and "drawn" takes new
            ones from it in each draw.
        logged: Whether the column of the variable in question, such as the price, holds its log.
        draws: The largest number of posterior draws to use.
        seed: The seed for anything that is simulated.
    """

    section: ClassVar[str] = "post-estimation"

    market: Any = None
    period: Any = None
    shocks: Literal["realised", "averaged", "drawn"] = "realised"
    logged: bool = False
    draws: Count = 400
    seed: Seed = 1


@runtime_checkable
class GivesProbabilities(Problem, Protocol):
    """A problem that gives individual choice probabilities under each posterior draw.

    Counterfactuals, predictive checks and PSIS-LOO are computed from these. If they are
    `RandomUtility` objects, so are elasticities, willingness to pay and consumer surplus.
    """

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        """Compute the choice probabilities in some scenarios, one posterior draw at a time.

        Within a draw, the same consumers must face every scenario. So simulate any tastes or
        consideration sets once for each draw, and use them in all the scenarios.

        Args:
            draws: Some of the labelled draws that `Problem.predict` gets, or draws from the prior.
                `one_by_one` goes through them.
            scenarios: The choice sets of each scenario. They all have the same choice situations
                and the same columns, and the first is the one in which nothing has changed.
            request: The user's settings. Seed anything that is simulated with `request.seed`.

        Yields:
            For each draw, a list with a `ChoiceProbabilities` for each scenario, in their order.
        """


@runtime_checkable
class DrawsFromPrior(Problem, Protocol):
    """A problem that can draw from its prior, as `prior_check` needs."""

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw once from the prior of all the parameters that `choice_probabilities` reads.

        Args:
            rng: The generator to draw with.

        Returns:
            Arrays under the names that `Problem.label` knows, without axes for the chain or the
                draw.
        """


@runtime_checkable
class Instrumenting(Protocol):
    """A problem whose data have columns that serve only as instruments."""

    @property
    def only_instruments(self) -> list[str]:
        """The columns that enter no utility, so that changing them moves no share."""


@runtime_checkable
class Centring(Protocol):
    """A problem in which some coefficients, such as intercepts, depend on regressors' origins."""

    def weights_at_means(self, data: Data) -> dict[str, dict[str, float]]:
        """The weights that give each term's effect where the regressors are at their means.

        For each name in `RandomUtility.coefficients`, the result has a weight for each other
        coefficient that must be added to that one.
        """


@runtime_checkable
class ManyConsumers(Protocol):
    """A problem for shares that may simulate so many consumers that fewer draws should be used."""

    def consumer_count(self, products: int) -> int:
        """Roughly how many consumers are simulated for a period with this many products."""


@dataclass(frozen=True)
class Simulation:
    """Simulated data, and the true values that produced them. `Model.simulate` returns one.

    Attributes:
        data: The simulated data, ready to be fitted.
        truth: The true population-level parameters, indexed as the rows of `Fit.summary` are.
        latent: The true individual-level quantities, such as each subject's coefficients.
    """

    data: Data
    truth: pd.Series
    latent: xr.Dataset

    @classmethod
    def of(
        cls,
        data: Data,
        label: Callable[[Draws], xr.Dataset],
        truth: Mapping[str, Any],
        latent: Mapping[str, Any],
        **more: Any,
    ) -> Self:
        """Build a simulation from plain arrays, labelled in the same way as a fit's draws.

        Args:
            data: The simulated data.
            label: The `label` method of the model's problem.
            truth: The true population-level parameters by name, without axes for the chain or the
                draw.
            latent: The true individual-level quantities, in the same form. It may be empty.
            **more: Further latent variables that `label` does not know, in any form that
                `xarray.Dataset.assign` takes.

        Returns:
            The simulation.
        """
        labelled_truth, labelled_latent = (
            label({name: np.asarray(x)[None, None] for name, x in values.items()})
            for values in (truth, latent)
        )
        names, values = flatten(labelled_truth)
        return cls(
            data,
            pd.Series(values.ravel(), pd.Index(names, name="parameter"), name="truth"),
            labelled_latent.isel(chain=0, draw=0, missing_dims="ignore").assign(more),
        )


class Model(Settings):
    """The base class of every model. It holds the user's settings, and no data.

    A subclass declares its settings as pydantic fields, which are also the keys of a config's
    `[model]` table. Any hyperparameters go in a field named `prior`. The subclass must set `kind`
    and define `bind`. The other class attributes and methods have defaults.

    Attributes:
        kind: The model's name in configs and saved runs, such as "nested_logit".
        results_class: A subclass of `FamilyResults`, with the results, figures and checks that this
            model adds to its `Fit`.
        needs_float64: The reason why `precision="float32"` is refused. Set it to `None` once single
            precision has been shown to give the same posterior.
        earlier_defaults: The old values of any defaults that have changed, so that a saved run
            still loads as the model that was fitted. For example,
            `{1: {"prior": {"centred": False}}}` supplies that key to runs that lack it and were
            saved in format version 1 or earlier.
        formula_keys: The names of the fields that hold formulas, where the model has them. These
            formulas are checked for likely misreadings, which become `Fit.cautions`.
    """

    section: ClassVar[str] = "model"
    kind: ClassVar[str]
    results_class: ClassVar[type[FamilyResults]] = FamilyResults
    needs_float64: ClassVar[str | None] = "it has not been shown to agree with float64"
    earlier_defaults: ClassVar[dict[int, dict[str, dict[str, Any]]]] = {}
    formula_keys: ClassVar[tuple[str, ...]] = (
        "utility",
        "random",
        "covariates",
        "controls",
        "instruments",
    )

    def __init__(self, /, **settings: Any) -> None:
        """Validate the settings. A setting that is `None` takes its default."""
        super().__init__(**{key: value for key, value in settings.items() if value is not None})

    def sections(self) -> dict[str, Any]:
        """The [model] and [prior] tables of a config for this model."""
        model = {"kind": self.kind, **self.table()}
        prior = {"prior": model.pop("prior")} if "prior" in model else {}
        return {"model": model, **prior}

    def sampler_defaults(self, method: str) -> dict[str, Any]:
        """Give this model its own defaults for the sampler's settings, such as a longer warm-up.

        Whatever the user sets takes precedence. Any `target_r_hat`, `target_ess` or `max_draws`
        here applies only if the user sets neither `draws` nor a target.

        Args:
            method: The sampler that the user asked for, which is "default", "published" or "nuts".

        Returns:
            Values for some keys of a config's `[sampler]` table. By default there are none.
        """
        return {}

    def bind(self, data: Data) -> Problem:
        """Check the data against this model, and resolve the defaults that depend on them.

        It is called before sampling. It is called again, with the fit's own model and data, when
        the fit is first used for predictions or other results.

        Args:
            data: Data of any kind, as the user gave them. Check their kind with `require`.

        Returns:
            The model bound to the data.

        Raises:
            InputError: If the data do not suit the model. The message should give the cause and the
                remedy.
        """
        raise NotImplementedError(f"{type(self).__name__} has no `bind` method. Add it.")

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate data from the model. Defining this is optional.

        Args:
            **settings: The keys of a config's `[simulate]` table, such as sizes, true values and a
                seed. Each model has its own.

        Returns:
            The data, with the true values that produced them.

        Raises:
            InputError: If the model has no simulator.
        """
        raise InputError(f"The model '{self.kind}' has no simulator. Give it data instead.")


__getattr__ = _compat.released_names(__name__)
