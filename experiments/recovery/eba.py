"""Elimination by aspects: 200 subjects, and 10 forced choices among 4 alternatives."""

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from experiments.recovery.truths import simulated, tastes
from jaxchoice.data.kinds import Data

SURVEY = {"subjects": 200, "occasions": 10, "alternatives": 4}


def aspects(levels: dict[str, int], replications: int) -> Case:
    """Unordered attributes with these numbers of levels."""
    model = jc.EliminationByAspects(list(levels))
    names = [f"{name}=a{k}" for name, count in levels.items() for k in range(1, count + 1)]

    def simulate(seed: int) -> tuple[Data, pd.Series]:
        truth = tastes(np.random.default_rng(seed), names)
        return simulated(model, seed, **SURVEY, **truth, levels=levels)

    return Case(f"{len(names)} aspects", model, simulate, replications)


CASES = [aspects({"brand": 3, "colour": 2}, 4), aspects({"brand": 4, "colour": 3, "size": 3}, 1)]
