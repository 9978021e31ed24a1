"""Both screening rules: 200 subjects, and 10 tasks of 4 alternatives and a none option."""

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from experiments.recovery.truths import simulated, tastes
from jaxchoice.data.kinds import Data

SURVEY = {"subjects": 200, "occasions": 10, "alternatives": 4, "outside": True}
SURVEY |= {"levels": {"brand": 3}}


def random_terms(kind: type, count: int, replications: int) -> Case:
    """Two brand effects, the none option's constant, and slopes on log-normal regressors."""
    slopes = [f"log(x{number})" for number in range(1, count - 2)]
    model = kind(" + ".join(["brand", *slopes]), attributes=["brand"])
    names = ["brand=a2", "brand=a3", *slopes, "none_option"]

    def simulate(seed: int) -> tuple[Data, pd.Series]:
        truth = tastes(rng := np.random.default_rng(seed), names)
        truth["screened"] = {f"brand=a{k}": rng.uniform(0.05, 0.3) for k in (1, 2, 3)}
        truth["log_threshold_mean"] = rng.uniform(-3, -1.5)
        truth["log_threshold_sd"] = rng.uniform(0.3, 2)
        return simulated(model, seed, **SURVEY, **truth)

    return Case(f"{model.kind}, {count} random terms", model, simulate, replications)


CASES = [
    random_terms(jc.ConjunctiveScreening, 4, 4),
    random_terms(jc.ConjunctiveScreening, 10, 1),
    random_terms(jc.EconomicScreening, 4, 9),
]
