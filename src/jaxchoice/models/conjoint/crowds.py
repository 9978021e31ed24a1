"""What the conjoint models need in order to face a lineup."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError
from jaxchoice.models.crowds import LogitCrowd, Units
from jaxchoice.models.lineup import Lineup


@dataclass(frozen=True, eq=False)
class ScreenedCrowd(LogitCrowd):
    """Consumers who screen. Those for whom nothing passes are `forced` to consider everything."""

    available: Bool[np.ndarray, "unit alt"]
    forced: Bool[np.ndarray, "unit 1"]

    def comparable(self, after: Self) -> tuple[Self, Self]:
        """Those who are forced on either side are valued over all that is on offer, on both.

        Otherwise losing the last acceptable alternative would count as gaining all the others.
        """
        forced = self.forced | after.forced
        first, second = (
            replace(crowd, considered=np.where(forced, crowd.available, crowd.considered))
            for crowd in (self, after)
        )
        return first, second

    def left_out(self, chosen: Int[np.ndarray, " unit"], whole_subjects: bool) -> Units:
        raise InputError(
            "No draw screens a level that was chosen, so weights cannot leave that choice out. "
            "Hold data out instead."
        )


def as_tasks(lineup: Lineup) -> ChoiceData:
    """Data with a row for each alternative on offer, and no attributes."""
    occasion, alternative = np.nonzero(lineup.available)
    rows = {"occasion": occasion, "alternative": alternative, "choice": None}
    blank = pd.DataFrame(index=range(occasion.size))
    return replace(lineup.data, attributes=blank, alternatives=lineup.labels, **rows)
