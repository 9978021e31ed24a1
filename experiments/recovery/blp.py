"""BLP at its default priors and nodes, on shares that were integrated far more finely."""

from typing import Any

import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from jaxchoice.data.kinds import Data

PANEL = {"periods": 40, "brands": 5, "correlation": 0.3, "shock_variance": 0.1}


def _case(name: str, model: jc.BLP, replications: int, **truth: Any) -> Case:
    def simulate(seed: int) -> tuple[Data, pd.Series]:
        simulation = model.simulate(seed=seed, **PANEL | truth)
        return simulation.data, simulation.truth

    return Case(name, model, simulate, replications)


CASES = [
    _case(
        "3 random terms, instruments",
        jc.BLP("price + size + quality", random="price + size + quality", instruments="cost"),
        8,
        regressor_mean={"price": 2.0},
        regressor_sd={"price": 0.3, "size": 0.5, "quality": 1.0, "cost": 0.4},
        beta={"intercept": 0.0, "price": -2.0, "size": 1.0, "quality": 0.5},
        sd={"price": 0.6, "size": 2.0, "quality": 0.3},
    ),
    _case(
        "3 random terms, reverting brands",
        jc.BLP(
            "brand + log(price) + display",
            random="1 + log(price) + display",
            dynamic="brand",
            persistence=0.9,
        ),
        8,
        regressor_mean={"price": 1.0},
        regressor_sd={"price": 0.4, "display": 1.0},
        beta={"brand": -1.0, "log(price)": -2.5, "display": 0.5},
        beta_sd={"brand": 0.5},
        sd={"intercept": 1.0, "log(price)": 1.0, "display": 0.5},
        state_variance=0.02,
    ),
    _case(
        "6 random terms",
        jc.BLP("a + b + c + d + e + price", random="a + b + c + d + e + price"),
        4,
        brands=8,
        regressor_sd=0.7,
        beta={"intercept": -3.5, "a": 0.5, "b": -0.5, "c": 1.0, "price": -1.5},
        sd=[0.3, 0.5, 0.8, 1.0, 2.0, 1.2],
    ),
]
