"""A cheap approximation to a smooth function, fitted in NumPy to some of its gradients.

It is the mean of a Gaussian process that has observed those gradients (Solak and others, 2003), as
Rasmussen (2003) used to guide HMC. Its length scale is shortest in the directions in which the
function varies most, and it ignores those in which the function varies least.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxchoice.kernels.metric import Values

# A fit solves one equation for each point and direction, at a cost of the cube of their number.
MOST_DIRECTIONS, MOST_POINTS, MOST_EQUATIONS = 28, 300, 6000
# The length scale is in units of the points' typical distance from their centre.
LENGTH_SCALE = 2.0
# A direction's length scale falls as this power of the gradient's mean square along it.
ANISOTROPY = 0.4
# This is added to the diagonal of the covariance matrix, to keep it positive definite.
NUGGET = 1e-4


class Emulator(NamedTuple):
    """A sum of the derivatives of rational quadratic kernels. Unused points have no weight."""

    projection: Float[Values, "dim direction"]
    points: Float[Values, "point direction"]
    weights: Float[Values, "point direction"]

    @classmethod
    def flat(cls, dim: int) -> "Emulator":
        """An emulator that is zero everywhere, shaped like any fit in this dimension."""
        directions = min(dim, MOST_DIRECTIONS)
        unused = np.zeros((min(MOST_POINTS, MOST_EQUATIONS // directions), directions))
        return cls(np.zeros((dim, directions)), unused, unused)

    def __call__(self, position: Float[Values, " dim"]) -> Any:
        """The approximation at a position, up to a constant."""
        offsets = position @ self.projection - self.points
        return ((offsets * self.weights).sum(1) / (1 + (offsets**2).sum(1) / 2) ** 2).sum()


def fit(
    positions: Float[np.ndarray, "point dim"], gradients: Float[np.ndarray, "point dim"]
) -> Emulator:
    """Fit an emulator to the gradients at the last of these positions, as many as it can hold.

    The positions should be roughly whitened, with a covariance near the identity.
    """
    dim = positions.shape[1]
    flat = Emulator.flat(dim)
    most_points, directions = flat.points.shape
    positions, gradients = positions[-most_points:], gradients[-most_points:]
    if len(positions) < 2 or not gradients.any():
        return flat
    # Shrinking towards the identity, with the weight of `dim` points, keeps the rank full.
    centred = positions - positions.mean(0)
    covariance = (centred.T @ centred + dim * np.eye(dim)) / (len(positions) + dim)
    cholesky = np.linalg.cholesky(covariance)
    gradients = gradients @ cholesky
    squares, axes = np.linalg.eigh(gradients.T @ gradients)
    squares, axes = squares[-directions:].clip(1e-8 * squares[-1]), axes[:, -directions:]
    scales = squares**ANISOTROPY / (LENGTH_SCALE * np.linalg.norm(squares**ANISOTROPY))
    projection = np.linalg.solve(cholesky.T, axes * scales)
    points = positions @ projection
    weights = _weights(points, gradients @ axes / scales)
    padding = (0, most_points - len(points)), (0, 0)
    return Emulator(projection, np.pad(points, padding), np.pad(weights, padding))


def _weights(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Solve the equations whose matrix is the covariance of the gradients at the points."""
    offsets = points[:, None] - points
    closeness = 1 / (1 + (offsets**2).sum(2) / 2)
    left = (-2 * closeness[..., None] ** 3 * offsets).mT
    covariance = np.multiply(left[..., None], offsets[:, None], order="C")
    for direction in range(points.shape[1]):
        covariance[:, direction, :, direction] += closeness**2
    matrix = covariance.reshape(points.size, points.size)
    matrix[np.diag_indices(points.size)] += NUGGET
    # The matrix is symmetric, and its transpose is in the order that LAPACK can overwrite.
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, gradients.ravel()).reshape(points.shape)
