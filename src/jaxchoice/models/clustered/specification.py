"""The model's keys and regressors, worked out for some cases."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.columns import selected
from jaxchoice.data.kinds import with_only
from jaxchoice.data.labels import places, spell
from jaxchoice.errors import InputError, PredictionWarning, listing, rows
from jaxchoice.models.clustered.keys import ClusteredKeys
from jaxchoice.models.clustered.regressors import Regressors, moments


@dataclass(frozen=True, eq=False)
class Specification:
    """What the sampler, the predictions and the results need to know of the data."""

    model: ClusteredKeys
    source: CaseData
    x: Regressors
    units: dict[str, int]  # of each side that is clustered

    @property
    def data(self) -> CaseData:
        return with_only(self.source, self.x.used)

    @cached_property
    def concentrations(self) -> dict[str, tuple[float, float]]:
        return {side: self.model.prior.concentration(side, n) for side, n in self.units.items()}

    @property
    def control_means(self) -> pd.Series:
        return pd.Series(self.x.controls.mean(0), self.x.names)

    @property
    def random_origin(self) -> Float[np.ndarray, " other"]:
        """For each outcome but the base, the random variable's value at which subjects agree."""
        return self.x.origin

    @property
    def random_centre(self) -> Float[np.ndarray, " other"]:
        """The value of the random variable at which each constant has its prior."""
        if self.x.random is None or not self.model.prior.centred_random:
            return np.zeros(len(self.x.outcomes) - 1)
        return moments(self.x.random)[0]

    def outcome_of(self, data: CaseData) -> Int[np.ndarray, " case"]:
        """Each case's outcome in the sampler's order, or zero in data that have none."""
        if data.choice is None:
            return np.zeros(len(data.attributes), int)
        outcome = places(data.alternatives, self.x.outcomes)[data.choice]
        if (new := outcome < 0).any():
            raise InputError(
                f"The outcome '{data.alternatives[data.choice[new][0]]}' was not in the fit, in "
                f"{rows(data.attributes.index[new])}. Remove those rows, or fit again with every "
                "outcome listed in `alternatives`."
            )
        return outcome

    def check_new(self, data: CaseData) -> None:
        Regressors.read(self.model, data, self.x)
        self.outcome_of(data)

    def regressors(self, data: CaseData) -> Regressors:
        """The regressors of new data, with a warning if they have a new level."""
        x = Regressors.read(self.model, data, self.x)
        if (new := x.level < 0).any():
            unseen = (
                selected(data.attributes, [str(self.model.categorical)])
                .iloc[new, 0]
                .map(spell)
                .unique()
            )
            warnings.warn(
                f"The fit has not seen {self.model.categorical} {listing(map(repr, unseen))}, so "
                f"the effects for {new.sum():,} of the cases come from the prior. Check the "
                "spelling, or fit again with such cases.",
                PredictionWarning,
                stacklevel=5,
            )
        return x

    def known(self, data: CaseData) -> Int[np.ndarray, " subject"]:
        """Each subject's place in the fit, or -1."""
        if data.subjects is self.source.subjects:
            return np.arange(len(data.subjects))
        known = places(data.subjects, self.source.subjects)
        if not (data.has_subjects and self.source.has_subjects):
            known[:] = -1
        return known
