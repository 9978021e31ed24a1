"""The clustered logit's choosers, under posterior draws or the prior."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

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
            utilities = [
                u + x.from_origin * own for u, x in zip(utilities, regressors, strict=True)
            ]
        yield [
            LogitCrowd(np.pad(values, ((0, 0), (1, 0)))[:, column], lineup.available, None)
            for values, lineup in zip(utilities, lineups, strict=True)
        ]


def prior_draw(problem: "ClusteredProblem", rng: np.random.Generator) -> dict[str, np.ndarray]:
    """In the data's units."""
    prior: Any = problem.model.prior  # resolved, so that it has every value
    x, rooms, labels = problem.x, starting.capacities(problem), []
    for side, size, room in zip(SIDES, (len(x.outcomes), len(x.levels)), rooms, strict=True):
        labels.append(np.arange(1, size))
        if side in problem.units:
            usual, rate = problem.concentrations[side]
            left = 1 - rng.beta(1, max(rng.gamma(usual * rate) / rate, 1e-12), room - 1)
            labels[-1] = (rng.random((size - 1, 1)) < left.cumprod()).sum(1)
    sd = by_name(prior.beta_variance, x.names, np.nan, "a term") ** 0.5
    slopes, effects = (
        rng.normal(0, sd, (rooms[0], sd.size)),
        rng.normal(0, prior.level_variance**0.5, rooms),
    )
    slopes[0] = effects[0] = effects[:, 0] = 0
    slopes, others = slopes[labels[0]] @ x.centring.T, len(x.outcomes) - 1
    values = {
        "constant": rng.normal(-slopes @ x.controls.mean(0), prior.constant_variance**0.5),
        "beta": np.hstack([slopes, effects[np.ix_(*labels)]]),
        "new_level_effect": np.zeros(others),
    }
    if x.random is None:
        return values
    mean = rng.normal(0, prior.random_mean_variance**0.5, others)
    if prior.conjugate:
        loadings = rng.normal(0, prior.loading_variance**0.5, others)
        unique = prior.uniqueness_scale / rng.gamma(prior.uniqueness_shape, size=others)
    else:
        sd, correlation = abs(rng.normal(0, prior.sd_scale, others)), rng.uniform(-1, 1, others)
        loadings, unique = sd * correlation, sd**2 * (1 - correlation**2)
    factor = rng.normal(size=(len(problem.source.subjects), 1))
    return values | {
        "constant": values["constant"] - mean * problem.random_centre,
        "beta": np.column_stack([values["beta"], mean]),
        "sd": np.sqrt(loadings**2 + unique),
        "loading": loadings,
        "coefficient": rng.normal(mean + factor * loadings, unique**0.5),
    }
