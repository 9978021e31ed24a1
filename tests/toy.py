"""A model that the engine has never heard of, which compiles in no time."""

from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
import xarray as xr

import jaxchoice as jc
from jaxchoice.models.protocol import Model
from jaxchoice.models.registry import register

TRACES = []


class Autoregression(eqx.Module):
    """Its stationary law is the standard normal. It also counts its sweeps and sums its gains."""

    tuning: np.ndarray  # depends on all of warm-up, and shows only in the details

    def step(self, key, state, gain):
        TRACES.append(1)
        x = 0.6 * state["x"] + 0.8 * jax.random.normal(key)
        return {"x": x, "sweeps": state["sweeps"] + 1, "gain": state["gain"] + gain}, state

    def population(self, state):
        return {"x": state["x"]}

    def details(self, key, state):
        return {"bulk": state["x"] * self.tuning ** np.arange(3)}

    def adapt(self, states, stats, progress):
        return Autoregression(self.tuning / 2 + stats["x"].mean()), states


@dataclass
class ToyProblem:
    model: Model
    data: jc.ChoiceData

    def describe(self):
        return {}

    def start(self, method, chains, rng):
        starts = rng.normal(0, 5, (chains, 1))
        zero = np.array(0.0)
        return Autoregression(np.array(1.0)), [
            {"x": x.reshape(()), "sweeps": zero, "gain": zero} for x in starts
        ]

    def label(self, draws):
        return xr.Dataset({k: (["chain", "draw", "item"][: v.ndim], v) for k, v in draws.items()})

    def warnings(self, stats):
        return []


@register
class Toy(Model):
    kind: ClassVar[str] = "toy"

    note: str = ""

    def bind(self, data):
        return ToyProblem(self, data)


def toy_data(seed=1):
    return jc.Logit("x").simulate(subjects=2, occasions=1, seed=seed).data
