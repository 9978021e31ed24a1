"""A cheap approximation to the posterior, which inverts no shares and guides the default sampler.

Shares are a smooth function of the tastes' Cholesky factor, but far from linear in log sds and
correlations, where the prior is simple. So the surrogate keeps the tastes' prior as it is, and
approximates everything else in *straightened* coordinates, in which the Cholesky factor's entries
replace the log sds and correlations. The approximation is a quadratic, plus an emulator of the
remainder.

With many random terms, the straightened coordinates are the covariance's own entries. The posterior
then has ridges, such as that of a shock common to all brands, which are straight only in those
entries and are too many to emulate. Plain nodes keep the Cholesky factor's entries. Their errors
depend on the factor itself, and near a small sd those errors are far from smooth in the covariance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxchoice.kernels import emulator
from jaxchoice.kernels.emulator import Emulator
from jaxchoice.kernels.metric import PRIOR_DRAWS, Metric, Values
from jaxchoice.models.blp.aiming import without_nodes
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Located

# If markets have more coordinates than this, they are left to the quadratic.
MOST_EMULATED_OWN = 64
# The surrogate's least curvature, as a share of the posterior's. It must curve downwards even where
# the likelihood does not.
LEAST_CURVATURE = 0.01
NUDGE = 1e-5


def has_many_tastes(target: Target) -> bool:
    """Whether the covariance has more coordinates than the emulator has directions."""
    return target.tastes > emulator.MOST_DIRECTIONS


def _straightened(target: Target, position: Array) -> Float[Array, " dim"]:
    has_plain_root = target.correlated and target.order is None
    if has_many_tastes(target) and not has_plain_root:
        root = target.root(position)
        matrix = root @ root.T
    else:
        matrix = target.root_for_nodes(position)
        matrix = matrix if target.order is None else matrix[target.order]
    places = np.tril_indices(len(matrix)) if target.correlated else np.diag_indices(len(matrix))
    # Told that no place is repeated, a GPU needs no sort to scatter the gradient.
    entries = jnp.asarray(matrix).at[places].get(unique_indices=True, mode="promise_in_bounds")
    return position.at[: target.tastes].set(entries)


@jax.jit
def _derivatives(target: Target, position: Array) -> tuple[Array, Array, Array]:
    def shared(coordinates: Array) -> Array:
        return _straightened(target, position.at[: target.shared].set(coordinates))[: target.shared]

    jacobian = jax.jacfwd(shared)(position[: target.shared])
    return _straightened(target, position), jacobian, jax.grad(target.tastes_log_prior)(position)


def _straighten(
    target: Target, position: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point's coordinates, and the gradient in them of all but the tastes' prior."""
    coordinates, jacobian, prior = jax.device_get(_derivatives(target, position))
    shared, by_market = np.split(gradient - prior, [target.shared])
    return coordinates, np.append(np.linalg.solve(jacobian.T, shared), by_market)


def _curving_down(curvature: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    values, vectors = np.linalg.eigh(curvature)
    return vectors * values.clip(LEAST_CURVATURE) @ vectors.T


class Surrogate(NamedTuple):
    """The approximation, in straightened coordinates that are centred and whitened at the mode."""

    centre: Float[Values, " dim"]
    whitening: Metric
    slope: Float[Values, " dim"]
    curvature: Float[Values, "shared shared"]  # that in the markets' coordinates is the identity
    remainder: Emulator

    @classmethod
    def rough(cls, position: np.ndarray, metric: Metric) -> "Surrogate":
        """A placeholder with the right shapes, which knows nothing of the data."""
        shared = len(metric.shared)
        inputs = shared if position.size - shared > MOST_EMULATED_OWN else position.size
        return cls(position, metric, 0 * position, np.eye(shared), Emulator.flat(max(inputs, 1)))

    @classmethod
    def at_mode(cls, target: Target, mode: Located, metric: Metric) -> "Surrogate":
        """The surrogate with the posterior's gradient and curvature at the mode."""
        target, shared = without_nodes(target), target.shared
        centre, slope = _straighten(target, mode.position, mode.gradient)

        def linear_part_gradient(shift: np.ndarray) -> np.ndarray:
            position = mode.position + np.pad(shift, (0, centre.size - shared))
            _, jacobian, prior = jax.device_get(_derivatives(target, position))
            return (prior[:shared] + slope[:shared] @ jacobian) @ metric.shared

        # The posterior's curvature is the identity. The prior and the slope already give some.
        nudged = np.reshape(
            [linear_part_gradient(NUDGE * x) for x in metric.shared.T], (shared,) * 2
        )
        given = (linear_part_gradient(np.zeros(shared)) - nudged) / NUDGE
        curvature = _curving_down(np.eye(shared) - (given + given.T) / 2)
        jacobian = np.asarray(_derivatives(target, mode.position)[1])
        straight = metric._replace(shared=jacobian @ metric.shared)
        remainder = cls.rough(centre, metric).remainder
        return cls(centre, straight.inverse(), straight.pull(slope), curvature, remainder)

    def _quadratic_gradient(self, white: Any) -> Any:
        shared = len(self.curvature)
        parts = white[..., :shared] @ self.curvature, white[..., shared:]
        return self.slope - white.__array_namespace__().concatenate(parts, axis=-1)

    def log_density(self, target: Target, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The approximate log posterior, less a constant."""
        white = self.whitening.shift(_straightened(target, position) - self.centre)
        quadratic = white @ (self.slope + self._quadratic_gradient(white)) / 2
        remainder = self.remainder(white[: len(self.remainder.projection)])
        return target.tastes_log_prior(position) + quadratic + remainder

    def fitted(
        self,
        target: Target,
        positions: Float[np.ndarray, "point dim"],
        gradients: Float[np.ndarray, "point dim"],
    ) -> "Surrogate":
        """This surrogate refitted to the posterior's gradients at these points, the latest last."""
        surrogate, target = jax.device_get(self), without_nodes(target)
        if not len(positions):
            return self
        preconditioner, (whites, pulled) = (
            surrogate.whitening.inverse(),
            np.zeros((2, *positions.shape)),
        )
        for k, point in enumerate(zip(positions, gradients, strict=True)):
            coordinates, gradient = _straighten(target, *point)
            whites[k] = surrogate.whitening.shift(coordinates - surrogate.centre)
            pulled[k] = preconditioner.pull(gradient)
        surrogate = surrogate._with_fitted_quadratic(whites, pulled)
        inputs = len(surrogate.remainder.projection)
        residuals = pulled - surrogate._quadratic_gradient(whites)
        return surrogate._replace(remainder=emulator.fit(whites[:, :inputs], residuals[:, :inputs]))

    def _with_fitted_quadratic(self, whites: np.ndarray, gradients: np.ndarray) -> "Surrogate":
        """Refit the quadratic, since the curvature at the mode may not be typical.

        The fit is a ridge regression that shrinks towards the present quadratic.
        """
        shared, residuals = len(self.curvature), gradients - self._quadratic_gradient(whites)
        x, y = (values[:, :shared] - values[:, :shared].mean(0) for values in (whites, residuals))
        squares, axes = np.linalg.eigh(x.T @ x + PRIOR_DRAWS * np.eye(shared))
        # The symmetric matrix that fits best solves a Lyapunov equation.
        change = axes.T @ (x.T @ y + y.T @ x) @ axes / (squares + squares[:, None])
        curved = self._replace(curvature=_curving_down(self.curvature - axes @ change @ axes.T))
        residuals = gradients - curved._quadratic_gradient(whites)
        return curved._replace(slope=self.slope + residuals.sum(0) / (len(residuals) + 1))
