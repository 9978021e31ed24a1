"""Log scores of observed outcomes."""

import numpy as np
import pandas as pd

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem, Scoring

Outcomes = ChoiceData | PickAnyData | CaseData


def log_score(data: Outcomes, predictions: pd.DataFrame) -> float:
    """The mean log probability of some data's outcomes, from `Fit.predict`'s table for them."""
    probabilities = predictions["probability"].to_numpy()
    if isinstance(data, CaseData):
        of_outcomes = probabilities[predictions["chosen"] == 1]
    else:
        of_outcomes = data.outcome_probabilities(probabilities)
    with np.errstate(divide="ignore"):
        return float(np.log(of_outcomes).mean())


def scoring(problem: Problem) -> Scoring:
    """The problem itself. It is refused if it has no `log_predictive` method."""
    if not isinstance(problem, Scoring):
        raise InputError(
            f"The model '{problem.model.kind}' has no `log_predictive` method, on which log "
            "scores rest. Compare its predictions with the outcomes instead."
        )
    return problem


def with_outcomes(fitted: Data, data: object) -> Outcomes:
    """The data, checked to be of the fitted kind and to hold outcomes.

    Checking first spares the cost of predicting data that cannot be scored.
    """
    if isinstance(fitted, PickAnyData):
        (answers := require(PickAnyData, data)).answered()
        return answers
    if isinstance(fitted, CaseData):
        (cases := require(CaseData, data)).choices()
        return cases
    (choices := require(ChoiceData, data)).choices()
    return choices
