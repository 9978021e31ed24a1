"""An HMC metric for a few shared parameters and many groups that are independent given them.

The metric is the preconditioner, which maps whitened coordinates to the parameters. A position is
the shared parameters followed by each group's own. For a normal target this metric is as good as a
dense one, at a cost that is linear in the number of groups. It is built in NumPy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxchoice._xla.platforms import on_gpu

Values = Array | np.ndarray

# Where the log density is flat or convex, the standard deviation is taken to be at most two.
SMALLEST_CURVATURE = 0.25
# The weight, in draws, that the old metric keeps when it is refined.
PRIOR_DRAWS = 20
# With more coordinates, a GPU would spend longer on a whole matrix's zeros than on more kernels.
MOST_IN_ONE_BLOCK = 1024


class Metric(NamedTuple):
    """A block-triangular square root of the target's covariance.

    Attributes:
        shared: The effect of the shared whitened coordinates on the shared parameters.
        coupling: Their effect on each group's parameters.
        own: The effect of each group's whitened coordinates on that group's parameters.
    """

    shared: Float[Values, "shared shared"]
    coupling: Float[Values, "group own shared"]
    own: Float[Values, "group own own"]

    def _split(self, vector: Values) -> tuple[Values, Values]:
        return vector[: len(self.shared)], vector[len(self.shared) :].reshape(
            *self.own.shape[:2], 1
        )

    def shift(self, white: Float[Values, " dim"]) -> Float[Values, " dim"]:
        """Convert a step in whitened coordinates to a step in the parameters."""
        shared, by_group = self._split(white)
        by_group = self.coupling @ shared + (self.own @ by_group)[..., 0]
        return white.__array_namespace__().concatenate([self.shared @ shared, by_group.ravel()])

    def pull(self, gradient: Float[Values, " dim"]) -> Float[Values, " dim"]:
        """Convert a gradient in the parameters to a gradient in whitened coordinates."""
        shared, by_group = self._split(gradient)
        shared = shared @ self.shared + (by_group * self.coupling).sum((0, 1))
        return gradient.__array_namespace__().concatenate(
            [shared, (by_group * self.own).sum(1).ravel()]
        )

    def for_the_device(self) -> "Metric":
        """The same map, as a single block if that suits a GPU, where each block costs a kernel."""
        dim = len(self.shared) + self.own.shape[0] * self.own.shape[1]
        if not on_gpu() or dim > MOST_IN_ONE_BLOCK:
            return self
        whole = jax.vmap(self.shift, out_axes=1)(jnp.eye(dim, dtype=self.shared.dtype))
        return Metric(whole, jnp.zeros((0, 0, dim), whole.dtype), jnp.zeros((0, 0, 0), whole.dtype))

    def inverse(self) -> "Metric":
        """The metric whose `shift` undoes this one's. It is computed in NumPy."""
        shared, by_group = np.linalg.inv(self.shared), np.linalg.inv(self.own)
        return Metric(shared, -by_group @ self.coupling @ shared, by_group)


def _power(matrix: np.ndarray, power: float, floor: float = 0.0) -> np.ndarray:
    """A power of a symmetric matrix, whose eigenvalues are made positive and at least `floor`."""
    values, vectors = np.linalg.eigh((matrix + matrix.mT) / 2)
    return (vectors * np.maximum(np.abs(values), floor)[..., None, :] ** power) @ vectors.mT


def from_curvature(
    shared: Float[np.ndarray, "shared shared"],
    cross: Float[np.ndarray, "group own shared"],
    own: Float[np.ndarray, "group own own"],
) -> Metric:
    """The metric for a normal target whose precision has these blocks."""
    group_factor = _power(own, -0.5, SMALLEST_CURVATURE)
    slopes = group_factor @ group_factor @ cross
    shared_factor = _power(
        shared - np.einsum("goa,gob->ab", cross, slopes), -0.5, SMALLEST_CURVATURE
    )
    return Metric(shared_factor, -slopes @ shared_factor, group_factor)


def _balanced(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The square root of a covariance estimated from both the positions and the gradients.

    The estimate is the geometric mean of the positions' covariance and the inverse of the
    gradients' covariance. For a normal target, each of those estimates the target's covariance.
    """

    def covariance(values: np.ndarray) -> np.ndarray:
        draws, dim = values.shape[-2:]
        values = values - values.mean(-2, keepdims=True)
        return (values.mT @ values + PRIOR_DRAWS * np.eye(dim)) / (draws + PRIOR_DRAWS)

    gradient_covariance = covariance(gradients)
    half, inverse = _power(gradient_covariance, 0.5), _power(gradient_covariance, -0.5)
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
    shared_factor, coupling, group_factors = (np.asarray(block) for block in metric)
    size, by_group = len(shared_factor), (len(positions), *group_factors.shape[:2])
    white = np.linalg.solve(shared_factor, positions[:, :size].T)
    residuals = positions[:, size:].reshape(by_group).transpose(1, 2, 0) - coupling @ white
    white_gradients = np.stack(
        [Metric(shared_factor, coupling, group_factors).pull(gradient) for gradient in gradients]
    )
    shared_correction = _balanced(white.T, white_gradients[:, :size])
    group_corrections = _balanced(
        np.linalg.solve(group_factors, residuals).mT,
        white_gradients[:, size:].reshape(by_group).transpose(1, 0, 2),
    )
    return Metric(
        shared_factor @ shared_correction,
        coupling @ shared_correction,
        group_factors @ group_corrections,
    )


def widest(metric: Metric, positions: Float[np.ndarray, "draw dim"]) -> float:
    """The largest ratio, over the coordinates, of the draws' spread to what the metric expects.

    It allows for sampling noise and is at least one, so it is about one for a normal target. For
    other targets a metric is a compromise between the width and the sharpest curvature, and
    trajectories must be this many times longer to cross the target.
    """
    shared_factor, coupling, group_factors = (np.asarray(block) for block in metric)
    expected = np.append(
        (shared_factor**2).sum(1), (coupling**2).sum(2) + (group_factors**2).sum(2)
    )
    noise_allowance = 1 + 2 * np.sqrt(np.log(expected.size + 1) / len(positions))
    return float(np.sqrt(max((positions.var(0) / expected).max() / noise_allowance, 1)))
