"""What a fit says about aspects and screens."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import require
from jaxchoice.errors import InputError
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Problem
from jaxchoice.models.random_coefficients import HierarchyResults
from jaxchoice.summaries.naming import pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@runtime_checkable
class Screening(Protocol):
    """A problem in which subjects rule alternatives out by their attributes."""

    def considered(
        self, draws: xr.Dataset, data: ChoiceData, seed: int
    ) -> Float[np.ndarray, " row"]:
        """The probability that each row passes its subject's screens."""


def _by_subject(draws: xr.DataArray) -> pd.DataFrame:
    subjects, levels = (draws[dim].values for dim in draws.dims[2:])
    return pd.DataFrame(pooled(draws).mean(0), pd.Index(subjects, name="subject"), levels)


class EliminationResults(HierarchyResults[Problem]):
    """The results of `EliminationByAspects`."""

    def subject_importance(self) -> pd.DataFrame:
        """The probability that each subject draws each aspect first."""
        return _by_subject(xr.ufuncs.exp(self.fit.subject_draws["coefficient"]))

    def plot_importance(self) -> "Figure":
        """The probability that each aspect is drawn first, on average and for each subject."""
        from jaxchoice.models.conjoint import plots

        population, subjects = self.fit.summary("importance"), self.subject_importance()
        return plots.levels(population, subjects, "Drawn first", "Who seeks what")

    def figures(self) -> "dict[str, Figure]":
        return {"importance": self.plot_importance()} | super().figures()


class ScreenResults(FamilyResults[Screening]):
    """What a fit says about the levels that subjects screen out."""

    def subject_screens(self) -> pd.DataFrame:
        """The probability that each subject screens out each level."""
        if "screens" not in self.fit.subject_draws:
            raise InputError("This model keeps no draws of its subjects' screens. Use considered.")
        return _by_subject(self.fit.subject_draws["screens"])

    def considered(self, data: ChoiceData | None = None, *, seed: int = 1) -> pd.DataFrame:
        """The probability that each row of some data (default: the fit's) passes the screens."""
        data = require(ChoiceData, self.fit.data if data is None else data)
        return data.keys().assign(considered=self.problem.considered(self.draws, data, seed))

    def plot_screens(self) -> "Figure":
        """The share who screen out each level, and who they are."""
        from jaxchoice.models.conjoint import plots

        subjects, population = self.subject_screens(), self.fit.summary("screened")
        return plots.levels(population, subjects, "Share who screen", "Who screens what")

    def plot_considered(self) -> "Figure":
        """How much of each fitted task passes its subject's screens."""
        from jaxchoice.models.conjoint import plots

        passes = self.considered()["considered"].to_numpy()
        return plots.considered(require(ChoiceData, self.fit.data), passes)

    def figures(self) -> "dict[str, Figure]":
        if "screens" not in self.fit.subject_draws:
            return super().figures()
        own = {"screens": self.plot_screens(), "considered": self.plot_considered()}
        return own | super().figures()


class ScreeningResults(ScreenResults, HierarchyResults[Screening]):
    """The results of `EconomicScreening` and `ConjunctiveScreening`."""
