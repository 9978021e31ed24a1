"""All that the engine, the results and the workflow know about a model.

A `Model` is settings. Bound to data it is a `Problem`, which knows names and starts a `Sampler`,
which knows only arrays.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError
from jaxchoice.settings import Settings

# Named arrays on the host, with the axes (chain, draw, ...).
Draws = dict[str, np.ndarray]


class Sampler(Protocol):
    """A pytree of data, priors and tuning, whose first three methods are traced."""

    def step(
        self, key: PRNGKeyArray, state: PyTree, gain: Float[Array, ""]
    ) -> tuple[PyTree, dict[str, Array]]:
        """One sweep, and scalar statistics of it. `gain` paces adaptation; zero forbids it."""

    def population(self, state: PyTree) -> dict[str, Array]:
        """The identified, label-free quantities that are kept at every draw and diagnosed."""

    def details(self, key: PRNGKeyArray, state: PyTree) -> dict[str, Array]:
        """The bulky quantities, such as subjects' own, that are kept at a limited set of draws."""

    def adapt(
        self, states: list[PyTree], stats: Draws, progress: float
    ) -> tuple[Self, list[PyTree]]:
        """Retune on the host after a window of warm-up, `progress` of the way through it.

        States arrive as NumPy arrays. Changing any shape costs a compilation.
        """


class Problem(Protocol):
    """A model bound to data that it has checked."""

    @property
    def model(self) -> "Model":
        """The model with every default resolved."""

    @property
    def data(self) -> ChoiceData:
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

    def predict(self, draws: xr.Dataset, data: ChoiceData, seed: int) -> Float[np.ndarray, " row"]:
        """The predictive probability of each row of new data, from draws that have details."""

    def log_predictive(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Float[np.ndarray, " subject"]:
        """The log predictive probability of all of each subject's new choices together."""


@dataclass(frozen=True)
class Simulation:
    """Simulated data and what produced them."""

    data: ChoiceData
    truth: pd.Series  # indexed by the names that summaries use
    latent: xr.Dataset  # each subject's own unknowns


class Model(Settings):
    """A model's settings, with its hyperparameters, if any, in a field named `prior`."""

    section: ClassVar[str] = "model"
    kind: ClassVar[str]

    def sections(self) -> dict[str, Any]:
        """The [model] and [prior] tables of a config for this model."""
        model = {"kind": self.kind, **self.table()}
        prior = {"prior": model.pop("prior")} if "prior" in model else {}
        return {"model": model, **prior}

    def bind(self, data: ChoiceData) -> Problem:
        """Check the data against this model, and resolve the defaults that depend on them."""
        raise NotImplementedError

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate data. The settings are the keys of a config's [simulate] table."""
        raise InputError(f"The model '{self.kind}' has no simulator. Give it data instead.")
