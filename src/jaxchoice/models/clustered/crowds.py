"""The clustered logit's choosers, under posterior draws or the prior."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from jaxchoice.data.labels import places
from jaxchoice.errors import InputError
from jaxchoice.models.clustered import prediction, starting
from jaxchoice.models.clustered.sampler import SIDES
from jaxchoice.models.crowds import Crowd, LogitCrowd
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.naming import by_name

if TYPE_CHECKING:
    from jaxchoice.models.clustered.problem import ClusteredProblem


def crowds(
    problem: "ClusteredProblem", draws: xr.Dataset, lineups: list[Lineup], seed: int
) -> Iterator[list[Crowd]]:
    """Outcomes have no attributes in common, so one can be removed but none added."""
    if len(lineups[0].variants) > 1:
        raise InputError(
            "Each outcome has coefficients of its own, so a new one has none. Leave out `add`."
        )
    data, rng = lineups[0].data, np.random.default_rng(seed)
    regressors = [own.evaluated(problem.regressors)[0] for own in lineups]
    column, known = places(lineups[0].labels, problem.x.outcomes), problem.known(data)
    every = prediction.arrays(draws, problem.x)
    for number, (slopes, offsets) in enumerate(zip(*every[:2], strict=True)):
        utilities = [x.controls @ slopes + offsets[x.level] for x in regressors]
        if every.own is not None and every.population is not None:
            mean, loadings, unique = every.population[number]
            noise = rng.normal(size=(known.size, mean.size + 1))
            fresh = mean + noise[:, :1] * loadings + noise[:, 1:] * unique
            own = np.where(known[:, None] < 0, fresh, every.own[number][known])[data.subject]
            utilities = [u + x.random * own for u, x in zip(utilities, regressors, strict=True)]
        yield [
            LogitCrowd(np.pad(values, ((0, 0), (1, 0)))[:, column], lineup.available, None)
            for values, lineup in zip(utilities, lineups, strict=True)
        ]


def prior_draw(problem: "ClusteredProblem", rng: np.random.Generator) -> dict[str, np.ndarray]:
    """In the data's units."""
    x, prior, rooms, labels = problem.x, problem.model.prior, starting.capacities(problem), []
    for side, size, room in zip(SIDES, (len(x.outcomes), len(x.levels)), rooms, strict=True):
        labels.append(np.arange(1, size))
        if side in problem.units:
            mean, rate = problem.concentrations[side]
            left = 1 - rng.beta(1, max(rng.gamma(mean * rate) / rate, 1e-12), room - 1)
            labels[-1] = (rng.random((size - 1, 1)) < left.cumprod()).sum(1)
    sd = by_name(prior.beta_variance, x.names, np.nan, "a term") ** 0.5
    slopes, effects = (
        rng.normal(0, sd, (rooms[0], sd.size)),
        rng.normal(0, prior.level_variance**0.5, rooms),
    )
    slopes[0] = effects[0] = effects[:, 0] = 0
    slopes, others = slopes[labels[0]], len(x.outcomes) - 1
    values = {
        "constant": rng.normal(-slopes @ x.controls.mean(0), prior.constant_variance**0.5),
        "beta": np.hstack([slopes, effects[np.ix_(*labels)]]),
        "new_level_effect": np.zeros(others),
    }
    if x.random is None:
        return values
    variances = np.array([[prior.random_mean_variance], [prior.loading_variance]])
    mean, loadings = rng.normal(0, variances**0.5, (2, others))
    unique = np.array(prior.uniqueness_scale) / rng.gamma(prior.uniqueness_shape, size=others)
    factor = rng.normal(size=(len(problem.source.subjects), 1))
    return values | {
        "beta": np.column_stack([values["beta"], mean]),
        "sd": np.sqrt(loadings**2 + unique),
        "loading": loadings,
        "coefficient": rng.normal(mean + factor * loadings, unique**0.5),
    }
