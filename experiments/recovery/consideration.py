"""The consideration logit without an outside option, where a sixth of the sets would be empty."""

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from experiments.recovery.truths import simulated, tastes
from jaxchoice.data.kinds import Data

PANEL = {"subjects": 300, "occasions": 12, "alternatives": 5, "regressor_sd": 0.5}


def random_terms(count: int, replications: int) -> Case:
    """Two clusters of sets, one with low attention and one with high."""
    names = [f"x{number}" for number in range(1, count + 1)]
    model = jc.ConsiderationLogit(" + ".join(names), random=True)

    def simulate(seed: int) -> tuple[Data, pd.Series]:
        truth = tastes(rng := np.random.default_rng(seed), names)
        truth["constants"] = dict(enumerate(rng.uniform(-1, 1, 4), 1))
        truth["segments"] = [
            {"attention": rng.uniform(low, high, 5).tolist()}
            for low, high in [(0.1, 0.3), (0.4, 0.9)]
        ]
        return simulated(model, seed, **PANEL, **truth)

    return Case(f"{count} random terms", model, simulate, replications)


CASES = [random_terms(3, 20), random_terms(10, 2)]
