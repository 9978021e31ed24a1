"""All that the engine, the results and the workflow know about a model.

A `Model` is settings. Bound to data it is a `Problem`, which knows names and starts a `Sampler`,
which knows only arrays.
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

# Named arrays on the host, with the axes (chain, draw, ...).
Draws = dict[str, np.ndarray]
# `map`, over the engine's threads and on its device.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Sampler(Protocol):
    """A pytree of data, priors and tuning, whose first three methods are traced."""

    def step(
        self, key: PRNGKeyArray, state: PyTree, gain: Float[Array, ""]
    ) -> tuple[PyTree, dict[str, Array]]:
        """One sweep, and scalar statistics of it. `gain` paces adaptation; zero forbids it.

        The verdict reads those named `accept_<move>`, a move's acceptance rate, and
        `diverged_<move>`, the share of its trajectories that diverged.
        """

    def population(self, state: PyTree) -> dict[str, Array]:
        """The identified, label-free quantities that are kept at every draw and diagnosed."""

    def details(self, key: PRNGKeyArray, state: PyTree) -> dict[str, Array]:
        """The bulky quantities, such as subjects' own, that are kept at a limited set of draws."""

    def adapt(
        self, states: list[PyTree], stats: Draws, progress: float
    ) -> tuple[Self, list[PyTree]]:
        """Retune on the host after a window of warm-up, `progress` of the way through it.

        States arrive as NumPy arrays. Changing any shape costs a compilation, and the pytrees'
        structure must stay as it is.
        """


@runtime_checkable
class Locating(Protocol):
    """A sampler that searches before warm-up. `start` stays cheap, since `check` calls it too."""

    def locate(
        self, states: list[PyTree], rng: np.random.Generator, spread: Spread
    ) -> tuple[Sampler, list[PyTree]]:
        """The sampler and the states to warm up from."""


class Settled(NamedTuple):
    """What a sampler's search decided, where the model left it open."""

    model: dict[str, Any]  # the model's keys that now have values
    tuning: dict[str, Any]  # whatever else defines the likelihood, as JSON can hold it
    remark: str  # for the user, before warm-up begins
    doubtful: bool = False  # whether the remark is a reason not to trust the likelihood


@runtime_checkable
class Settling(Protocol):
    """A sampler whose search settles part of the model, such as its number of nodes."""

    def settled(self) -> Settled | None:
        """What was decided, if anything. Asking for those keys from the start must give the same draws."""


@runtime_checkable
class Tuned(Protocol):
    """The problem of a `Settling` sampler."""

    def with_tuning(self, tuning: dict[str, Any]) -> "Problem":
        """The problem as it was fitted, given `Settled.tuning`."""


@runtime_checkable
class Dividing(Protocol):
    """A sampler whose data can be split over devices."""

    def divisible(self) -> PyTree:
        """Those of its own arrays that may be cut along their first axis."""


class Problem(Protocol):
    """A model bound to data that it has checked."""

    @property
    def model(self) -> "Model":
        """The model with every default resolved."""

    @property
    def data(self) -> Data:
        """The data, with only the columns that the model uses."""

    def describe(self) -> dict[str, str]:
        """How the data were read, as labelled lines of text."""

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[PyTree]]:
        """A sampler and a dispersed first state for each chain."""

    def label(self, draws: Draws) -> xr.Dataset:
        """Name the axes of what the sampler's `population` or `details` gave."""

    def warnings(self, stats: Draws) -> list[str]:
        """Troubles particular to this model, each with what to try."""

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        """The keys of each row of new data and its prediction, from draws that have details."""


@runtime_checkable
class Cautioning(Protocol):
    """A problem that may have read its data or its settings otherwise than they were meant."""

    @property
    def cautions(self) -> list[str]:
        """Each such doubt, with its remedy. Users see them before sampling, and after it."""


@runtime_checkable
class Scoring(Protocol):
    """A problem whose `predict` gives a `probability`, and that can score whole subjects."""

    def log_predictive(
        self, draws: xr.Dataset, data: Any, seed: int
    ) -> Float[np.ndarray, " subject"]:
        """The log predictive probability of all of each subject's new choices together."""


@runtime_checkable
class ScoringShares(Protocol):
    """A problem that gives the density of shares in periods that it has not seen."""

    def log_predictive_shares(
        self, draws: xr.Dataset, data: ShareData, seed: int
    ) -> Float[np.ndarray, " cell"]:
        """The log posterior predictive density of each cell's shares, given its prices.

        Cells are in the order of `data.cell`. The density is that of the shares themselves, less
        any base product's, so that it means the same in every model.
        """


@runtime_checkable
class Relabelling(Protocol):
    """A problem whose sampler's labels may switch between draws and chains."""

    def relabel(
        self, population: Draws, details: Draws, detailed: Int[np.ndarray, " detailed"]
    ) -> tuple[Draws, Draws]:
        """The same draws with matched labels. `detailed` says which of them have details."""


@runtime_checkable
class Matching(Protocol):
    """A problem whose labels need not be those of the simulation that made its data."""

    def matched_truth(self, details: xr.Dataset, simulation: "Simulation") -> pd.Series:
        """The true values, under the labels that the draws use."""


class PostEstimation(Settings):
    """The settings that counterfactuals, elasticities and the like all take. See `Fit`."""

    section: ClassVar[str] = "post-estimation"

    market: Any = None
    period: Any = None
    shocks: Literal["realised", "averaged", "drawn"] = "realised"
    logged: bool = False
    draws: Count = 400
    seed: Seed = 1


@runtime_checkable
class GivesProbabilities(Problem, Protocol):
    """A problem that gives choice probabilities, on which economics and checks are built."""

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        """For each draw, the same consumers facing each lineup. The first is the unchanged one."""


@runtime_checkable
class DrawsFromPrior(Problem, Protocol):
    """A problem that can be checked against its prior."""

    def prior_draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One draw from the prior of what `choice_probabilities` needs, under the names that `label` knows."""


@runtime_checkable
class Instrumenting(Protocol):
    """A problem whose data have columns that no choice depends on."""

    @property
    def only_instruments(self) -> list[str]:
        """The columns that enter no utility."""


@runtime_checkable
class Centring(Protocol):
    """A problem in which some coefficients, such as intercepts, depend on regressors' origins."""

    def weights_at_means(self, data: Any) -> dict[str, dict[str, float]]:
        """For a crowd's coefficient, the multiples of the others to add to it, to get its effect
        where the regressors are at their means."""


@runtime_checkable
class ManyConsumers(Protocol):
    """A problem for shares whose crowds can be so large that fewer draws should face them."""

    def consumer_count(self, products: int) -> int:
        """Roughly how many consumers stand for a period with this many products."""


@dataclass(frozen=True)
class Simulation:
    """Simulated data and what produced them."""

    data: Data
    truth: pd.Series  # indexed by the names that summaries use
    latent: xr.Dataset  # the bulky unknowns, such as each subject's own

    @classmethod
    def of(
        cls,
        data: Data,
        label: Callable[[Draws], xr.Dataset],
        truth: Mapping[str, Any],
        latent: Mapping[str, Any],
        **more: Any,
    ) -> Self:
        """From single values that a problem's `label` knows, and `more` latent variables."""
        summary, bulky = (
            label({name: np.asarray(x)[None, None] for name, x in values.items()})
            for values in (truth, latent)
        )
        names, values = flatten(summary)
        return cls(
            data,
            pd.Series(values.ravel(), pd.Index(names, name="parameter"), name="truth"),
            bulky.isel(chain=0, draw=0, missing_dims="ignore").assign(more),
        )


class Model(Settings):
    """A model's settings, with its hyperparameters, if any, in a field named `prior`."""

    section: ClassVar[str] = "model"
    kind: ClassVar[str]
    # The results, figures and checks that this model adds to its `Fit`.
    results_class: ClassVar[type[FamilyResults]] = FamilyResults
    # Why `precision = "float32"` is refused; or `None`, once it has been shown to be sound.
    needs_float64: ClassVar[str | None] = "it has not been shown to agree with float64"
    # By format version, the [model] and [prior] keys that give a run saved in that format, or an
    # earlier one, the model that it was fitted with. As in `{1: {"prior": {"centred": False}}}`.
    earlier_defaults: ClassVar[dict[int, dict[str, dict[str, Any]]]] = {}

    # The keys that hold formulas, if the model has them. `cautions_of` checks how they were read.
    formula_keys: ClassVar[tuple[str, ...]] = (
        "utility",
        "random",
        "covariates",
        "controls",
        "instruments",
    )

    def __init__(self, /, **settings: Any) -> None:
        """`None` stands for a key's default."""
        super().__init__(**{key: value for key, value in settings.items() if value is not None})

    def sections(self) -> dict[str, Any]:
        """The [model] and [prior] tables of a config for this model."""
        model = {"kind": self.kind, **self.table()}
        prior = {"prior": model.pop("prior")} if "prior" in model else {}
        return {"model": model, **prior}

    def sampler_defaults(self, method: str) -> dict[str, Any]:
        """The [sampler] keys whose usual defaults do not suit this model under that `method`.

        Whatever the user sets wins. Any targets here, and `max_draws`, apply only if the user sets
        neither `draws` nor a target.
        """
        return {}

    def bind(self, data: Data) -> Problem:
        """Check the data against this model, and resolve the defaults that depend on them."""
        raise NotImplementedError

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate data. The settings are the keys of a config's [simulate] table."""
        raise InputError(f"The model '{self.kind}' has no simulator. Give it data instead.")


__getattr__ = _compat.released_names(__name__)
