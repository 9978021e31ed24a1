"""Covariance matrices in NumPy, for simulators, predictions and draws from priors."""

import numpy as np
import scipy.stats
from jaxtyping import Float

from jaxchoice.errors import InputError


def inverse_wishart_root(
    rng: np.random.Generator, df: float, scale: Float[np.ndarray, " dim"]
) -> Float[np.ndarray, "dim dim"]:
    """The lower Cholesky factor of an inverse-Wishart draw, whose scale matrix is diagonal."""
    if not scale.size:
        return np.zeros((0, 0))
    distribution = scipy.stats.invwishart(float(df), np.diag(scale))
    return np.linalg.cholesky(np.atleast_2d(distribution.rvs(random_state=rng)))


def root_of(correlation: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    """The Cholesky factor of a correlation matrix, of which only the lower triangle is read.

    If rounding has made the matrix singular, this gives another matrix R for which R R' is the
    correlation matrix. That can happen: an intercept at the year zero and the slope of the year can
    have a correlation of -0.9999999.
    """
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return vectors * np.sqrt(values.clip(0))


def spreads_and_correlations(root: Float[np.ndarray, "dim factor"]) -> dict[str, np.ndarray]:
    """The `sd` and `corr` that summaries report, for the covariance matrix `root @ root.T`."""
    sd = np.linalg.norm(root, axis=1)
    return {"sd": sd, "corr": (root @ root.T / np.outer(sd, sd))[np.triu_indices(sd.size, 1)]}


def equal_correlations(correlation: float, dim: int) -> Float[np.ndarray, "dim dim"]:
    """The correlation matrix in which every pair has a simulator's one `correlation`."""
    if correlation * (dim - 1) <= -1:
        raise InputError(
            f"[simulate] {dim} coefficients cannot all have a correlation of {correlation}. Make "
            f"it more than {-1 / (dim - 1):.3g}."
        )
    return np.where(np.eye(dim), 1, correlation)
