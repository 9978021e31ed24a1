"""Choice probabilities under screening, on the host, for tasks whose choices are unknown."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.conjoint.density.screening import LOSS_RANGE
from jaxchoice.models.probabilities import LogitProbabilities, Units


@dataclass(frozen=True, eq=False)
class ScreenedProbabilities(LogitProbabilities):
    """The logit choice probabilities of consumers who screen.

    A consumer for whom nothing passes is `forced` to consider everything that is available.
    """

    available: Bool[np.ndarray, "unit alt"]
    forced: Bool[np.ndarray, "unit 1"]

    def comparable(self, after: Self) -> tuple[Self, Self]:
        """The probabilities before and after a change, made fit for comparing consumer surplus.

        A consumer who is forced in either scenario considers all that is on offer in both.
        Otherwise losing the last acceptable alternative would count as gaining all the others.
        """
        forced = self.forced | after.forced
        first, second = (
            replace(
                consumers, considered=np.where(forced, consumers.available, consumers.considered)
            )
            for consumers in (self, after)
        )
        return first, second

    def left_out(self, chosen: Int[np.ndarray, " unit"], whole_subjects: bool) -> Units:
        raise InputError(
            "Every draw of a screening model treats the chosen levels as acceptable, so "
            "reweighting cannot mimic leaving a choice out. Compare it on held-out choices."
        )


def as_tasks(choice_sets: ChoiceSets) -> ChoiceData:
    """Data with a row for each alternative on offer, and no attributes."""
    occasion, alternative = np.nonzero(choice_sets.available)
    rows = {"occasion": occasion, "alternative": alternative, "choice": None}
    blank = pd.DataFrame(index=range(occasion.size))
    return replace(choice_sets.data, attributes=blank, alternatives=choice_sets.labels, **rows)


Rows = Float[np.ndarray, " row"]
Screens = Bool[np.ndarray, "subject level"]


def passing(
    data: ChoiceData, has: Bool[np.ndarray, "row level"], screens: Screens
) -> Bool[np.ndarray, " row"]:
    """The rows that have no level that their subject screens."""
    return ~(has & screens[data.subject[data.occasion]]).any(1)


def logit_within(data: ChoiceData, utility: Rows, considered: Bool[np.ndarray, " row"]) -> Rows:
    """Choice probabilities. A forced choice in which nothing passes is made among everything."""
    starts, task = data.starts, data.occasion
    considered = considered | ~np.logical_or.reduceat(considered, starts)[task]
    utility = np.where(considered, utility, -np.inf)
    odds = np.exp(utility - np.maximum.reduceat(utility, starts)[task])
    return odds / np.add.reduceat(odds, starts)[task]


def log_losses(
    data: ChoiceData, has: Bool[np.ndarray, "row level"], utility: Rows
) -> Float[np.ndarray, "subject level"]:
    """`density.screening.log_losses` on the host, for tasks whose choices are unknown."""
    probability = logit_within(data, utility, np.ones(utility.size, bool))
    firsts = np.searchsorted(data.subject, np.arange(len(data.subjects)))
    with np.errstate(divide="ignore"):
        task_losses = -np.log(np.add.reduceat(probability[:, None] * ~has, data.starts))
    losses = np.add.reduceat(task_losses, firsts) / np.bincount(data.subject)[:, None]
    seen = np.logical_or.reduceat(has, data.starts[firsts])
    return np.log(np.where(seen, losses, np.inf).clip(*LOSS_RANGE))
