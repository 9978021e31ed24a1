"""The hooks by which a model's own results, figures and checks reach its `Fit`."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.kinds import Data
from jaxchoice.summaries.naming import complete_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OwnProblem = TypeVar("OwnProblem")


class Fitted(Protocol):
    """What a model's own results may read of the `Fit` that they belong to."""

    @property
    def data(self) -> Data: ...

    @property
    def posterior(self) -> xr.Dataset: ...

    @property
    def subject_draws(self) -> xr.Dataset: ...

    @property
    def record(self) -> dict[str, Any]: ...

    def summary(self, parameters: str | Iterable[str] | None = None) -> pd.DataFrame: ...

    def predict(self, data: Data | None = None) -> pd.DataFrame: ...


class Criterion(NamedTuple):
    """A measure of fit, such as DIC, that `compare` lists beside its own."""

    value: float
    lower_is_better: bool


class Findings(NamedTuple):
    """What a check after sampling found."""

    record: dict[str, Any]  # entries for the run's record, as JSON can hold them
    warnings: list[str]  # each with what to try


class FamilyResults(Generic[OwnProblem]):
    """The results that only one kind of model has.

    Name a subclass in the model's `results_class`. Every public method and property that the
    subclass adds is then one of the `Fit`'s too. The methods below are hooks, which it may extend.

    Attributes:
        fit: The fit whose draws the results describe.
    """

    fit: Fitted

    def __init__(self, fit: Fitted, bind: Callable[[], OwnProblem]) -> None:
        self.fit, self._bind = fit, bind

    @classmethod
    def offered(cls) -> list[str]:
        """The names that this class adds to a `Fit`."""
        own = (name for name in dir(cls) if not hasattr(FamilyResults, name))
        return [name for name in own if not name.startswith("_")]

    @cached_property
    def problem(self) -> OwnProblem:
        """The model bound to the fit's data. That can take a while, so it is done on demand."""
        return self._bind()

    @property
    def draws(self) -> xr.Dataset:
        """All the variables, at those draws that kept the subjects' own values."""
        return complete_draws(self.fit.posterior, self.fit.subject_draws)

    def figures(self) -> "dict[str, Figure]":
        """The model's own figures for the report, by name."""
        return {}

    def criteria(self, seed: int) -> dict[str, Criterion]:
        """The model's own measures of fit for `compare`, by name."""
        return {}

    def subject_log_likelihoods(self, seed: int) -> Float[np.ndarray, "draw subject"] | None:
        """For PSIS-LOO, if a subject's outcomes are not independent given a draw."""
        return None

    def check_after_sampling(self) -> Findings | None:
        """Check the finished run. Any warnings come first in its verdict."""
        return None

    def passed_checks(self) -> list[str]:
        """A line of the verdict for each of the model's own checks that the run's record passed."""
        return []
