"""The hierarchical logit: 300 subjects and 10 tasks, with regressors as spread as dummies are."""

from typing import Any

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from experiments.recovery.truths import simulated, tastes
from jaxchoice.data.kinds import Data

SURVEY = {"subjects": 300, "occasions": 10, "alternatives": 4, "regressor_sd": 0.5}


def random_terms(count: int, replications: int, **prior: Any) -> Case:
    """Forced choices, with this many random terms."""
    names = [f"x{number}" for number in range(1, count + 1)]
    model = jc.Logit(" + ".join(names), random=True, constants=False, prior=prior)

    def simulate(seed: int) -> tuple[Data, pd.Series]:
        return simulated(model, seed, **SURVEY, **tastes(np.random.default_rng(seed), names))

    return Case(f"{count} random terms", model, simulate, replications)


def far_from_zero(replications: int) -> Case:
    """An outside option, constants, and a year near 2020 beside three random terms."""
    names, year = ["x1", "x2", "x3"], "I(years + 2020)"
    model = jc.Logit(f"x1 + x2 + x3 + {year}", random="x1 + x2 + x3")

    def simulate(seed: int) -> tuple[Data, pd.Series]:
        truth = tastes(rng := np.random.default_rng(seed), names)
        truth["beta"][year] = trend = rng.uniform(-1, 1)
        constants = dict(enumerate(rng.uniform(-1.5, 0.5, 4) - 2020 * trend, 1))
        return simulated(model, seed, **SURVEY, **truth, constants=constants, outside=True)

    return Case("3 random terms and a year", model, simulate, replications)


CASES = [random_terms(3, 6), far_from_zero(10), random_terms(12, 2), random_terms(20, 2)]
