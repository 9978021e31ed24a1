"""A model of shares whose consumers are written down, so that results can be checked by hand."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.data.kinds import with_only
from jaxchoice.models.probabilities import LogitProbabilities
from jaxchoice.models.protocol import Model


@dataclass
class GivenProblem:
    model: Model
    data: jc.ShareData

    def label(self, draws):
        return xr.Dataset({name: (["chain", "draw"], values) for name, values in draws.items()})

    def choice_probabilities(self, draws, scenarios, request):
        padding = ((0, int(self.data.has_outside_good)), (0, 0))
        tastes, masses = np.array(self.model.tastes), self.model.masses
        for scale in draws["scale"].values.ravel():
            named, found = dict(zip(["price", "quality"], scale * tastes.T, strict=True)), []
            for choice_sets in scenarios:
                x = choice_sets.dense(
                    lambda own: own.attributes[["price", "quality"]].to_numpy(float)
                )
                utility = scale * tastes @ np.pad(x[0], padding).T
                offered = np.pad(choice_sets.offered, padding[0], constant_values=True)
                considered = np.broadcast_to(offered, utility.shape)
                found.append(
                    LogitProbabilities(utility, considered, named, masses and np.array(masses))
                )
            yield found

    def _unused(self):
        raise NotImplementedError

    describe = start = warnings = predict = prior_draw = _unused


class GivenConsumers(Model):
    """Each consumer has a coefficient of price and one of quality, times the draw's `scale`."""

    kind: ClassVar[str] = "given_consumers"

    tastes: list[list[float]]
    masses: list[float] | None = None

    def bind(self, data):
        return GivenProblem(self, with_only(data, ["price", "quality"]))


def shares(**keys):
    """Three products in three weeks."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"week": np.repeat([1, 2, 3], 3), "item": list("abc") * 3}).assign(
        price=rng.uniform(1, 2, 9), quality=rng.normal(size=9), sold=rng.uniform(0.1, 0.3, 9)
    )
    amounts = {"sales": "sold"} if "base" in keys else {"share": "sold"}
    return jc.ShareData.from_long(table, **{"period": "week", "product": "item"} | amounts | keys)


def given_fit(data, tastes, masses=None, scales=(0.8, 1.0, 1.3)):
    model = GivenConsumers(tastes=tastes, masses=masses)
    return fit_of(model, data, [{"scale": np.array(scale)} for scale in scales])
