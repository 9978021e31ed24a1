"""What the moves, the tuning and the simulators need of the hierarchy's two covariance priors."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy, separation
from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.kernels.separation import SeparationPrior
from jaxchoice.models.covariances import inverse_wishart_root

Prior = CovariancePrior | SeparationPrior
Cholesky = Float[Array, "random random"]
Square = Float[np.ndarray, "entry entry"]
# An sd's knee, in its standard errors given all else. See `separation.coordinates_of`.
KNEE = 2.0


def update(
    key: PRNGKeyArray, cholesky: Cholesky, deviations: Float[Array, "subject random"], prior: Prior
) -> Cholesky:
    """The covariance's next factor, given the subjects' deviations from the mean."""
    if isinstance(prior, SeparationPrior):
        return separation.update_cholesky(key, cholesky, deviations, prior)
    return hierarchy.draw_cholesky(key, deviations, prior)


def moving_from(
    cholesky: Cholesky, prior: Prior, knees: Float[Array, " random"]
) -> Callable[[Float[Array, " entry"]], tuple[Cholesky, Float[Array, ""]]]:
    """From a change in the coordinates that HMC uses, to the factor and their log prior there."""
    if isinstance(prior, SeparationPrior):
        start = separation.coordinates_of(cholesky, knees)
        return lambda change: separation.cholesky_at(start + change, knees, prior)

    def in_own_entries(change: Array) -> tuple[Array, Array]:
        moved = cholesky.at[np.tril_indices(len(cholesky))].add(change)
        return moved, hierarchy.cholesky_log_prior(moved, prior)

    return in_own_entries


def curvature(cholesky: Float[np.ndarray, "random random"], prior: Prior) -> tuple[Square, Square]:
    """On the host, the slopes of the factor's lower triangle in HMC's coordinates, and the prior's
    Gauss-Newton curvature in those coordinates."""
    random, inverse = len(cholesky), np.linalg.inv(cholesky)
    (rows, columns), precision = np.tril_indices(random), inverse.T @ inverse

    def of_inverse_wishart(whitened_scale: np.ndarray) -> Square:
        return precision[np.ix_(rows, rows)] * whitened_scale[np.ix_(columns, columns)]

    if not isinstance(prior, SeparationPrior):
        # Doubled, to stand in for the density's other terms.
        scale = (inverse * prior.scale) @ inverse.T + np.eye(random)
        return np.eye(rows.size), 2 * of_inverse_wishart(scale)

    # The inverse Wishart at its likeliest scale, less what a change of that scale would undo.
    diagonal = np.diag(precision)
    scale = np.asarray(prior.df) / diagonal
    rescaling = precision[rows] * inverse[columns]
    in_entries = of_inverse_wishart((inverse * scale) @ inverse.T)
    in_entries -= (rescaling * scale / diagonal) @ rescaling.T
    slopes = _separated_slopes(cholesky)
    found = slopes.T @ in_entries @ slopes
    found[:random] = found[:, :random] = 0  # as they are but for rounding, which a tiny sd inflates
    found[:random, :random] += np.diag((KNEE / np.asarray(prior.scale)) ** 2)
    return slopes, found


def _separated_slopes(cholesky: Float[np.ndarray, "random random"]) -> Square:
    """The Jacobian of `separation.cholesky_at`, for sds above their knees, where it is steepest."""
    random = len(cholesky)
    (rows, columns), pairs = np.tril_indices(random), np.tril_indices(random, -1)
    # What is left of each row's length at each entry, and the share of it that the entry takes.
    left = np.sqrt(np.cumsum(cholesky[:, ::-1] ** 2, axis=1)[:, ::-1])[pairs]
    partial = cholesky[pairs] / left
    entries, same_row = cholesky[rows, columns, None], rows[:, None] == pairs[0]
    of_own = (columns[:, None] == pairs[1]) * left * (1 - partial**2)
    of_later = (columns[:, None] > pairs[1]) * -partial * entries
    of_sds = (rows[:, None] == np.arange(random)) * entries / np.linalg.norm(cholesky, axis=1)
    return np.hstack([of_sds, same_row * (of_own + of_later)])


def prior_cholesky(rng: np.random.Generator, prior: Prior) -> Float[np.ndarray, "random random"]:
    """One draw from the prior, on the host."""
    scale = np.asarray(prior.scale)
    if not isinstance(prior, SeparationPrior):
        return inverse_wishart_root(rng, float(prior.df), scale)
    root = inverse_wishart_root(rng, float(prior.df), np.ones_like(scale))
    # A stream of their own leaves the rest of a simulation the same under either prior.
    sds = np.abs(rng.spawn(1)[0].normal(0, scale))
    return root * (sds / np.linalg.norm(root, axis=1))[:, None]
