"""An HMC metric for a few shared parameters and many groups that are independent given them.

A position is the shared parameters followed by each group's own. The metric is as good as a dense
one for a normal target, at a cost linear in the groups. It is built on the host.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

Values = Array | np.ndarray

# A flat or upturned direction is taken to have a standard deviation of at most two.
SMALLEST_CURVATURE = 0.25
# The weight, in draws, that the old metric keeps when it is refined.
PRIOR_DRAWS = 20


class Metric(NamedTuple):
    """A block-triangular square root of the target's covariance."""

    shared: Float[Values, "shared shared"]
    coupling: Float[Values, "group own shared"]
    own: Float[Values, "group own own"]

    def _split(self, vector: Any) -> tuple[Any, Any]:
        return vector[: len(self.shared)], vector[len(self.shared) :].reshape(
            *self.own.shape[:2], 1
        )

    def shift(self, white: Float[Values, " dim"]) -> Float[Values, " dim"]:
        """A step in whitened coordinates, as a step in the parameters."""
        shared, own = self._split(white)
        own = self.coupling @ shared + (self.own @ own)[..., 0]
        return white.__array_namespace__().concatenate([self.shared @ shared, own.ravel()])

    def pull(self, gradient: Float[Values, " dim"]) -> Float[Values, " dim"]:
        """A gradient in the parameters, as a gradient in whitened coordinates."""
        shared, own = self._split(gradient)
        shared = shared @ self.shared + (own * self.coupling).sum((0, 1))
        return gradient.__array_namespace__().concatenate([shared, (own * self.own).sum(1).ravel()])

    def inverse(self) -> "Metric":
        """The matrix whose `shift` undoes this one's. It is worked out on the host."""
        shared, own = np.linalg.inv(self.shared), np.linalg.inv(self.own)
        return Metric(shared, -own @ self.coupling @ shared, own)


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.mT) / 2)
    return (vectors * np.maximum(np.abs(values), floor)[..., None, :] ** power) @ vectors.mT


def from_curvature(
    shared: Float[np.ndarray, "shared shared"],
    cross: Float[np.ndarray, "group own shared"],
    own: Float[np.ndarray, "group own own"],
) -> Metric:
    """The metric for a normal target whose precision has these blocks."""
    own_root = _power(own, -0.5, SMALLEST_CURVATURE)
    slopes = own_root @ own_root @ cross
    root = _power(shared - np.einsum("goa,gob->ab", cross, slopes), -0.5, SMALLEST_CURVATURE)
    return Metric(root, -slopes @ root, own_root)


def _balanced(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The root of the geometric mean of the positions' covariance and the gradients' precision."""

    def covariance(values: np.ndarray) -> np.ndarray:
        draws, dim = values.shape[-2:]
        values = values - values.mean(-2, keepdims=True)
        return (values.mT @ values + PRIOR_DRAWS * np.eye(dim)) / (draws + PRIOR_DRAWS)

    stiffness = covariance(gradients)
    half, inverse = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return _power(inverse @ _power(half @ covariance(positions) @ half, 0.5) @ inverse, 0.5)


def refined(
    metric: Metric,
    positions: Float[np.ndarray, "draw dim"],
    gradients: Float[np.ndarray, "draw dim"],
) -> Metric:
    """A metric corrected by draws from the target and the log density's gradients at them.

    Balancing the two cancels most of their sampling noise: a metric that is exact for a normal
    target stays exact, however few the draws.
    """
    root, coupling, own = (np.asarray(block) for block in metric)
    size, by_group = len(root), (len(positions), *own.shape[:2])
    white = np.linalg.solve(root, positions[:, :size].T)
    rest = positions[:, size:].reshape(by_group).transpose(1, 2, 0) - coupling @ white
    pulled = np.stack([Metric(root, coupling, own).pull(gradient) for gradient in gradients])
    first = _balanced(white.T, pulled[:, :size])
    second = _balanced(
        np.linalg.solve(own, rest).mT, pulled[:, size:].reshape(by_group).transpose(1, 0, 2)
    )
    return Metric(root @ first, coupling @ first, own @ second)


def widest(metric: Metric, positions: Float[np.ndarray, "draw dim"]) -> float:
    """How many times wider than the metric expects the draws are, in their widest coordinate.

    It is one for a normal target. Elsewhere a metric is a compromise between the width and the
    sharpest curvature, and trajectories must be this much longer to cross the target.
    """
    root, coupling, own = (np.asarray(block) for block in metric)
    expected = np.append((root**2).sum(1), (coupling**2).sum(2) + (own**2).sum(2))
    by_chance = 1 + 2 * np.sqrt(np.log(expected.size + 1) / len(positions))
    return float(np.sqrt(max((positions.var(0) / expected).max() / by_chance, 1)))
