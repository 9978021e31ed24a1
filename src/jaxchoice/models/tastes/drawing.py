"""Draws from the hierarchy's prior, on the host."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.models.naming import by_name
from jaxchoice.models.tastes.linking import Linking
from jaxchoice.models.tastes.state import TastePrior, Tastes, on_host


def inverse_wishart_root(
    rng: np.random.Generator, df: float, scale: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, "dim dim"]:
    """The lower Cholesky factor of a draw, for a diagonal scale."""
    if not scale.size:
        return np.zeros((0, 0))
    law = scipy.stats.invwishart(float(df), np.diag(scale))
    return np.linalg.cholesky(np.atleast_2d(law.rvs(random_state=rng)))


def spreads_and_correlations(root: Float[np.ndarray, "dim factor"]) -> dict[str, np.ndarray]:
    """A covariance as summaries have it."""
    sd = np.linalg.norm(root, axis=1)
    return {"sd": sd, "corr": (root @ root.T / np.outer(sd, sd))[np.triu_indices(sd.size, 1)]}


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
