"""Draws of the hierarchy and its subjects, on the host."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.models.covariances import inverse_wishart_root, spreads_and_correlations
from jaxchoice.models.naming import by_name
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.linking import Linking
from jaxchoice.models.tastes.state import TastePrior, Tastes

SIMULATIONS = 2000


def reuses(draws: xr.Dataset) -> int:
    """How often to use each draw, where prediction simulates new subjects or their sets."""
    return -(-SIMULATIONS // (draws.sizes["chain"] * draws.sizes["draw"]))


def prior_tastes(
    rng: np.random.Generator, prior: TastePrior, linking: Linking
) -> dict[str, np.ndarray]:
    """One draw of the population and of every subject, under the names that samplers use."""
    beta = rng.normal(prior.beta_mean, np.sqrt(prior.beta_variance))
    root = inverse_wishart_root(rng, float(prior.covariance.df), np.asarray(prior.covariance.scale))
    constants = rng.normal(0, np.sqrt(prior.constant_variance) * prior.free)
    deviations = rng.normal(size=(len(linking.values), len(root))) @ root.T
    values = {"population_mean": beta, "population_root": root}
    if prior.trend_variance is not None:
        trends = rng.normal(0, np.sqrt(prior.trend_variance))
        return values | linking.realised(on_host(Tastes, beta, constants, root, deviations), trends)
    own = {"beta": beta, "constant": constants, "coefficient": beta[: len(root)] + deviations}
    return values | own | spreads_and_correlations(root)


def with_traits(rng: np.random.Generator, data: ChoiceData, names: list[str]) -> ChoiceData:
    """For a simulator: the data, with a standard normal trait of each subject under each name."""
    owner = data.subject[data.occasion]
    traits = {name: rng.normal(size=len(data.subjects))[owner] for name in names}
    return replace(data, attributes=data.attributes.assign(**traits))


def with_link(
    rng: np.random.Generator, linking: Linking, prior: TastePrior, tastes: Tastes, given: Any
) -> dict[str, np.ndarray]:
    """For a simulator: `Linking.realised`, with the `given` trends or else the prior's."""
    drawn = rng.normal(0, np.sqrt(np.asarray(prior.trend_variance)))
    what = "a random term and a covariate, as [simulate] covariate needs"
    trends = by_name(given, linking.effects, drawn.ravel(), what).reshape(drawn.shape)
    return linking.realised(tastes, trends)
