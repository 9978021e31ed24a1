"""Draws from the hierarchy's prior, on the host."""

import numpy as np
import scipy.stats
from jaxtyping import Float

from jaxchoice.models.tastes.state import TastePrior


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
    rng: np.random.Generator, prior: TastePrior, subjects: int
) -> dict[str, np.ndarray]:
    """One draw of the population and of every subject, under the names that samplers use."""
    beta = rng.normal(prior.beta_mean, np.sqrt(prior.beta_variance))
    root = inverse_wishart_root(rng, float(prior.covariance.df), np.asarray(prior.covariance.scale))
    return spreads_and_correlations(root) | {
        "beta": beta,
        "constant": rng.normal(0, np.sqrt(prior.constant_variance) * prior.free),
        "coefficient": beta[: len(root)] + rng.normal(size=(subjects, len(root))) @ root.T,
        "population_mean": beta,
        "population_root": root,
    }
