"""Covariance matrices on the host, for simulators and draws from priors."""

import numpy as np
import scipy.stats
from jaxtyping import Float

from jaxchoice.errors import InputError


def inverse_wishart_root(
    rng: np.random.Generator, df: float, scale: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, "dim dim"]:
    """The lower Cholesky factor of a draw, for a diagonal scale."""
    if not scale.size:
        return np.zeros((0, 0))
    distribution = scipy.stats.invwishart(float(df), np.diag(scale))
    return np.linalg.cholesky(np.atleast_2d(distribution.rvs(random_state=rng)))


def root_of(correlation: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    """A root of the matrix whose lower triangle is given, even if rounding has made it singular.

    An intercept at zero and the slope of a year can have a correlation of -0.9999999.
    """
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(values.clip(0))


def spreads_and_correlations(root: Float[np.ndarray, "dim factor"]) -> dict[str, np.ndarray]:
    """A covariance as summaries have it."""
    sd = np.linalg.norm(root, axis=1)
    return {"sd": sd, "corr": (root @ root.T / np.outer(sd, sd))[np.triu_indices(sd.size, 1)]}


def equal_correlations(correlation: float, dim: int) -> Float[np.ndarray, "dim dim"]:
    """The matrix that a simulator's `correlation` stands for."""
    if correlation * (dim - 1) <= -1:
        raise InputError(
            f"[simulate] {dim} coefficients cannot all have a correlation of {correlation}. Make "
            f"it more than {-1 / (dim - 1):.3g}."
        )
    return np.where(np.eye(dim), 1, correlation)
