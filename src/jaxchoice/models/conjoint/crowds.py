"""What the conjoint models need in order to face a lineup."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError
from jaxchoice.models.crowds import LogitCrowd, Units
from jaxchoice.models.lineup import Lineup


class ScreenedCrowd(LogitCrowd):
    """Consumers who screen."""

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
