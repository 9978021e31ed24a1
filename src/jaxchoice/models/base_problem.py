"""Bases for a `Problem`, with the parts of the protocol that have a usual answer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr
from jaxtyping import Float, PyTree

from jaxchoice import _compat
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.doubts import refuse_lost_attributes
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.labels import places
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.density import Density, undefined
from jaxchoice.models.dry_run import density_of
from jaxchoice.models.probabilities import ChoiceProbabilities
from jaxchoice.models.protocol import Draws, PostEstimation, Problem, Sampler


def on_fitted_alternatives(data: ChoiceData, fitted: ChoiceData) -> ChoiceData:
    """The same choices, with the alternatives numbered as the fitted data number them."""
    column = places(data.alternatives, fitted.alternatives)
    if (column < 0).any():
        label = data.alternatives[column < 0][0]
        raise InputError(
            f"The alternative '{label}' was not in the fitted data. Correct it, or introduce it "
            f"with a counterfactual's `add`. {suggestion(label, fitted.alternatives)}"
        )
    refuse_lost_attributes(fitted, data, fitted.attributes.columns)
    rows = np.lexsort((column[data.alternative], data.occasion))
    return replace(
        data,
        attributes=data.attributes.iloc[rows],
        alternative=column[data.alternative][rows],
        choice=None if data.choice is None else column[data.choice],
        alternatives=fitted.alternatives,
        has_outside=fitted.has_outside,
    )


class BaseProblem:
    """A base for any problem."""

    crowds = _compat.crowds

    def describe(self) -> dict[str, str]:
        """How the data were read, for `jaxchoice check` and the report.

        Returns:
            Lines of text by their labels. By default there are none.
        """
        return {}

    def warnings(self, stats: Draws) -> list[str]:
        """Troubles that are particular to this model.

        Args:
            stats: The sampler's statistics, each with the axes (chain, draw).

        Returns:
            A sentence or two for each trouble, with what to try. By default there are none.
        """
        return []

    def reported(self, values: Draws) -> Draws:
        """A sampler's values as `label` reports them, before it names their axes.

        A `label` that reorders or drops entries should do that here, so that the parameters of
        `jc.log_density` agree with it.

        Args:
            values: Arrays by name. They may be JAX's, and may lack the axes of chains and draws.

        Returns:
            The arrays to report. By default they are unchanged.
        """
        return values


class ChoiceProblem(BaseProblem):
    """A base for a model of `ChoiceData` that NUTS samples.

    A subclass has the attributes `model` and `data`, and the methods `density`, `label` and
    `choice_probabilities`. Its sampler, its predictions and its scores follow from those. New data
    reach it with the fitted data's alternatives, in the fitted order.
    """

    if TYPE_CHECKING:

        @property
        def data(self) -> ChoiceData: ...

    def density(self) -> Density:
        """The posterior, as a smooth function.

        Returns:
            An instance of your `Density`, which holds the data and the priors as arrays.
        """
        raise undefined(self, "density")

    def choice_probabilities(
        self, draws: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
    ) -> Iterator[list[ChoiceProbabilities]]:
        """The choice probabilities on which predictions and post-estimation rest.

        Args:
            draws: Labelled posterior draws, with the dimensions chain and draw first.
            scenarios: What is on offer, first as in the data and then after any changes.
            request: The user's settings. Simulate anything random from its `seed`.

        Returns:
            For each draw in turn, a list with the same consumers' probabilities in each scenario.
        """
        raise undefined(self, "choice_probabilities")

    def start(
        self, method: str, chains: int, rng: np.random.Generator
    ) -> tuple[Sampler, list[PyTree]]:
        """Start NUTS on the `density`.

        Args:
            method: The user's [sampler] method.
            chains: How many chains to start.
            rng: For their random starts.

        Returns:
            The sampler, and a first state for each chain.
        """
        from jaxchoice.models import nuts  # BlackJAX takes a while to import

        if method == "published":
            raise InputError("This model has no published sampler. Leave out [sampler] method.")
        return nuts.start(density_of(cast(Problem, self)), chains, rng)

    def _tables(self, draws: xr.Dataset, data: ChoiceData, seed: int) -> Iterator[np.ndarray]:
        """Each draw's probabilities, with a column for each of these data's own alternatives."""
        choice_sets = ChoiceSets.of(on_fitted_alternatives(data, self.data))
        columns = places(data.alternatives, self.data.alternatives)
        by_draw = self.choice_probabilities(draws, [choice_sets], PostEstimation(seed=seed))
        return (consumers.probability[:, columns] for (consumers,) in by_draw)

    def predict(self, draws: xr.Dataset, data: Data, seed: int) -> pd.DataFrame:
        """Average the choice probabilities over the draws.

        Args:
            draws: Labelled posterior draws, with the dimensions chain and draw first.
            data: The occasions to predict.
            seed: Decides anything that is simulated.

        Returns:
            Each row's keys and its `probability`.
        """
        data = require(ChoiceData, data)
        mean = sum(self._tables(draws, data, seed)) / (draws.sizes["chain"] * draws.sizes["draw"])
        return data.keys().assign(probability=np.asarray(mean)[data.occasion, data.alternative])

    def log_predictive(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Float[np.ndarray, " subject"]:
        """Score whole subjects.

        Args:
            draws: Labelled posterior draws, with the dimensions chain and draw first.
            data: The choices to score.
            seed: Decides anything that is simulated.

        Returns:
            The log predictive probability of all of each subject's choices together.
        """
        chosen = np.arange(data.subject.size), data.choices()
        tables = self._tables(draws, data, seed)
        with np.errstate(divide="ignore"):
            logs = [np.bincount(data.subject, np.log(table[chosen])) for table in tables]
        return scipy.special.logsumexp(logs, 0) - np.log(len(logs))
