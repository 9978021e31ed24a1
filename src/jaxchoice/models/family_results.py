"""The hooks by which a model's own results, figures and checks reach its `Fit`."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.kinds import Data
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.summaries.naming import complete_draws, groups_of, pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OwnProblem = TypeVar("OwnProblem")


class Fitted(Protocol):
    """The members of a `Fit` that a model's own results may use. See `Fit` for each of them."""

    @property
    def data(self) -> Data: ...

    @property
    def posterior(self) -> xr.Dataset: ...

    @property
    def subject_draws(self) -> xr.Dataset: ...

    @property
    def record(self) -> dict[str, Any]: ...

    @property
    def source(self) -> dict[str, Any]: ...

    @property
    def _configured_interval(self) -> CredibleInterval: ...

    def summary(self, parameters: str | Iterable[str] | None = None) -> pd.DataFrame: ...

    def predict(self, data: Data | None = None) -> pd.DataFrame: ...


class Criterion(NamedTuple):
    """A model's own measure of fit, such as DIC, which `compare` lists beside its scores.

    Attributes:
        value: The measure's value for this fit.
        lower_is_better: Whether the best fit is the one with the lowest value.
    """

    value: float
    lower_is_better: bool


class Findings(NamedTuple):
    """The result of a model's own check of a finished run.

    Attributes:
        record: Entries to add to `Fit.record`. They are saved with the run, so they must be values
            that JSON can hold.
        warnings: A message for each problem that was found, which says what to try.
    """

    record: dict[str, Any]
    warnings: list[str]


def advice_by_group(rows: list[str], advice: Mapping[tuple[str, ...], str]) -> str | None:
    """The advice for the first of the three slowest rows whose group, such as "sd", has any."""
    groups = groups_of(pd.Index(rows[:3]))
    return next((text for group in groups for key, text in advice.items() if group in key), None)


def subject_moments(draws: xr.DataArray) -> pd.DataFrame:
    """A row for each subject, from draws with the axes (chain, draw, subject, term).

    The columns are every term's posterior mean, as in `mean[price]`, and then every term's sd.
    """
    subjects, terms = (draws[dim].values for dim in draws.dims[2:])
    values = pooled(draws)
    return pd.DataFrame(
        np.hstack([values.mean(0, dtype=float), values.std(0, dtype=float)]),
        pd.Index(subjects, name="subject"),
        [f"{moment}[{term}]" for moment in ("mean", "sd") for term in terms],
    )


def as_probabilities(table: pd.DataFrame) -> pd.DataFrame:
    """The table with columns such as `probability[nabisco]`, for a file that is read by itself."""
    return table.set_axis([f"probability[{label}]" for label in table.columns], axis=1)


class FamilyResults(Generic[OwnProblem]):
    """The base class for the results that only one kind of model has.

    Name a subclass in the model's `results_class`. Each public method and property that the
    subclass adds can then be used on the `Fit` itself. They can read `self.fit`, `self.draws` and
    `self.problem`. The `Fit` creates the object, so a subclass needs no constructor.

    A subclass may also override the hooks `figures`, `population_tables`, `subject_tables`,
    `criteria`, `subject_log_likelihoods`, `check_after_sampling`, `passed_checks` and
    `advice_on_slow_rows`, which by default add nothing.

    Attributes:
        fit: The fit whose draws the results describe. Use its `data`, `posterior`, `subject_draws`,
            `record`, `source`, `summary` and `predict`.
    """

    fit: Fitted

    def __init__(self, fit: Fitted, bind: Callable[[], OwnProblem]) -> None:
        self.fit, self._bind = fit, bind

    @classmethod
    def offered(cls) -> list[str]:
        """List the methods and properties that this class adds to a `Fit`.

        Returns:
            The public names that the subclass has and `FamilyResults` itself does not.
        """
        added = (name for name in dir(cls) if not hasattr(FamilyResults, name))
        return [name for name in added if not name.startswith("_")]

    @cached_property
    def problem(self) -> OwnProblem:
        """The model bound to the fit's data. Binding can be slow, so it waits for the first use."""
        return self._bind()

    @property
    def draws(self) -> xr.Dataset:
        """The population-level and individual-level variables, at the draws that kept both.

        For a model with no individual-level variables, this is the whole posterior.
        """
        return complete_draws(self.fit.posterior, self.fit.subject_draws)

    def figures(self) -> "dict[str, Figure]":
        """Draw the model's own figures, for `Fit.figures` and the report.

        Returns:
            Matplotlib figures by name. The report uses each name as a heading.
        """
        return {}

    def population_tables(self) -> dict[str, pd.DataFrame]:
        """Tabulate results for the report, which `jaxchoice run` and `ask` also write as CSV files.

        Returns:
            Tables of numbers by name. A name becomes a file's, as in `subject_tables`. A table's
                `attrs` may have a "title" and an "explanation" for the report.
        """
        return {}

    def subject_tables(self) -> dict[str, pd.DataFrame]:
        """Tabulate each subject's own results, which `jaxchoice run` and `ask` write as CSV files.

        Returns:
            Tables by name, each with a row for each subject and an index named `subject`. A name
                becomes a file's, so it may have only letters, digits, underscores and hyphens.
        """
        return {}

    def criteria(self, seed: int) -> dict[str, Criterion]:
        """Compute the model's own measures of fit, for `compare`.

        Args:
            seed: The seed for anything that is simulated.

        Returns:
            A `Criterion` for each measure, by name. Fits are compared on measures of the same name.
        """
        return {}

    def subject_log_likelihoods(self, seed: int) -> Float[np.ndarray, "draw subject"] | None:
        """Compute the log likelihood of all of each subject's outcomes, for PSIS-LOO by subject.

        Override this if a subject's outcomes are not independent given a draw.

        Args:
            seed: The seed for anything that is simulated.

        Returns:
            An array with the axes (draw, subject), with the chains pooled and the subjects in the
                order of `fit.data.subjects`. With `None`, the default, `compare` adds up the values
                of `ChoiceProbabilities.left_out` for each subject.
        """
        return None

    def check_after_sampling(self) -> Findings | None:
        """Check the finished run. This is called once after sampling, and not when a run is loaded.

        Returns:
            What the check found, or `None` if there is no check. Its warnings come first in
                `Fit.warnings`.
        """
        return None

    def advice_on_slow_rows(self, rows: list[str]) -> str | None:
        """Say what makes such parameters slow in this model, when a run misses its targets.

        Args:
            rows: The names of the summary's rows that miss a target by most, such as "sd[price]",
                with the slowest first. There is at least one.

        Returns:
            A sentence or two with what to try, to end the run's warning. With `None`, the default,
                the warning gives only the advice that suits any model.
        """
        return None

    def passed_checks(self) -> list[str]:
        """Say which of the model's own checks the run passed, when the fit is printed or reported.

        Read the outcome from `fit.record`, where `check_after_sampling` put it, so that a loaded
        run gives the same lines.

        Returns:
            A sentence for each check that passed.
        """
        return []
