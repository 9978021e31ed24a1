"""Bases for a `Problem`, with the parts of the protocol that have a usual answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr
from jaxtyping import Float, PyTree

from jaxchoice import _compat
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data, require
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.density import Density
from jaxchoice.models.probabilities import ChoiceProbabilities
from jaxchoice.models.protocol import Draws, PostEstimation, Sampler


class BaseProblem:
    """A base for any problem."""

    crowds = _compat.crowds

    def describe(self) -> dict[str, str]:
        """How the data were read, as labelled lines of text."""
        return {}

    def warnings(self, stats: Draws) -> list[str]:
        """Troubles particular to this model, each with what to try."""
        return []

    def reported(self, values: Draws) -> Draws:
        """A sampler's values as `label` reports them, before it names their axes.

        A `label` that reorders or drops entries should do that here, so that the parameters of
        `jc.log_density` agree with it. The arrays may be JAX's, and may lack chains and draws.
        """
        return values


class ChoiceProblem(BaseProblem):
    """A base for a model of `ChoiceData` that NUTS samples.

    A subclass has the attributes `model` and `data`, and the methods `density`, `label` and
    `choice_probabilities`. Its sampler, its predictions and its scores follow from those.
    """

    def density(self) -> Density:
        """The posterior, as a smooth function."""
        raise NotImplementedError

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        """For each draw, the same consumers' probabilities in each scenario."""
        raise NotImplementedError

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[PyTree]]:
        """NUTS on the `density`, and a first state for each chain."""
        from jaxchoice.models import nuts  # BlackJAX takes a while to import

        if method == "published":
            raise InputError("This model has no published sampler. Leave out [sampler] method.")
        return nuts.start(self.density(), chains, rng)

    def _tables(self, draws: xr.Dataset, data: ChoiceData, seed: int) -> Iterator[np.ndarray]:
        each = self.choice_probabilities(draws, [ChoiceSets.of(data)], PostEstimation(seed=seed))
        return (consumers.probability for (consumers,) in each)

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        """Each row's choice probability, averaged over the draws."""
        data = require(ChoiceData, data)
        mean = sum(self._tables(draws, data, seed)) / (draws.sizes["chain"] * draws.sizes["draw"])
        return data.keys().assign(probability=np.asarray(mean)[data.occasion, data.alternative])

    def log_predictive(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Float[np.ndarray, " subject"]:
        """The log predictive probability of all of each subject's choices together."""
        chosen = np.arange(data.subject.size), data.choices()
        tables = self._tables(draws, data, seed)
        with np.errstate(divide="ignore"):
            logs = [np.bincount(data.subject, np.log(table[chosen])) for table in tables]
        return scipy.special.logsumexp(logs, 0) - np.log(len(logs))
