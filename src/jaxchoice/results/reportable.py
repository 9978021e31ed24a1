"""The members of a `Fit` that its printed text and its HTML report use.

`Fit` imports both of those modules, so they depend on this protocol to avoid an import cycle.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import pandas as pd

from jaxchoice.data.kinds import Data
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.family_results import FamilyResults, Fitted
from jaxchoice.models.protocol import Model, Problem
from jaxchoice.results.multimodality import SeparateModes
from jaxchoice.summaries.credible import CredibleInterval, IntervalKind

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reportable(Fitted, Protocol):
    """See `Fit` for each member."""

    @property
    def model(self) -> Model: ...

    @property
    def options(self) -> SamplerOptions: ...

    @property
    def held_out(self) -> Data | None: ...

    @property
    def warnings(self) -> list[str]: ...

    @property
    def cautions(self) -> list[str]: ...

    @property
    def seconds(self) -> dict[str, float]: ...

    @property
    def _problem(self) -> Problem: ...

    @property
    def _results(self) -> FamilyResults: ...

    @property
    def _configured_interval(self) -> CredibleInterval: ...

    def summary(
        self,
        parameters: str | Iterable[str] | None = None,
        *,
        interval: IntervalKind = "equal_tailed",
        probability: float = 0.95,
    ) -> pd.DataFrame: ...

    def separate_modes(self) -> SeparateModes | None: ...

    def figures(self) -> "dict[str, Figure]": ...
