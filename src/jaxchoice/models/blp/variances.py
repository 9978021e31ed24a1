"""The variances of the linear part of the model, and the covariance of its equations' errors.

A row has one error for each endogenous variable's first stage, and then the demand shock. Their
covariance is kept as a sequence of regressions, of each error on those before it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Variances(NamedTuple):
    """Each market's own variances, and the sds of the pooled factors over markets."""

    residual: Float[Array, "*draw market"]  # of the shock, given the first stage's errors
    state: Float[Array, "*draw market"]  # one if no factor moves
    price: Float[Array, "*draw market endogenous"]  # of each error, given those before it
    # Row i regresses error i + 1 on errors 0 to i, so the last row is the shock's.
    slope: Float[Array, "*draw market endogenous endogenous"]
    pooled_sd: Float[Array, "*draw pooled"]

    @property
    def shock(self) -> Float[Array, "*draw market"]:
        """The variance of the demand shock."""
        if not (count := self.price.shape[-1]):
            return self.residual
        effects = self.slope[..., -1, :]
        for error in range(count - 1, 0, -1):
            effects = effects + effects[..., error, None] * self.slope[..., error - 1, :]
        return self.residual + (effects**2 * self.price).sum(-1)

    @property
    def conditional(self) -> Float[Array, "market equation"]:
        """The variance of each error given those before it."""
        return jnp.column_stack([self.price, self.residual])

    @property
    def regressions(self) -> Float[Array, "market equation equation"]:
        """The coefficients of each error on those before it."""
        return jnp.pad(self.slope, ((0, 0), (1, 0), (0, 1)))

    @property
    def precision(self) -> Float[Array, "market equation equation"]:
        """The inverse of the errors' covariance."""
        residuals = jnp.eye(self.price.shape[1] + 1) - self.regressions
        return residuals.mT @ (residuals / self.conditional[..., None])

    @property
    def root(self) -> Float[Array, "market equation equation"]:
        """The lower Cholesky factor of the errors' covariance."""
        count = self.price.shape[1]
        root = diagonal = jnp.eye(count + 1) * jnp.sqrt(self.conditional)[:, None]
        for _ in range(count):
            root = diagonal + self.regressions @ root
        return root


def from_covariance(
    covariance: Float[np.ndarray, "*draw market equation equation"],
    state: Float[np.ndarray, "*draw market"],
    pooled_sd: Float[np.ndarray, "*draw pooled"],
) -> Variances:
    """The variances under which the errors have this covariance."""
    count = covariance.shape[-1] - 1
    conditional = covariance.diagonal(0, -2, -1).copy()
    slope = np.zeros((*covariance.shape[:-2], count, count))
    for k in range(1, count + 1):
        cross = covariance[..., :k, k]
        slope[..., k - 1, :k] = np.linalg.solve(covariance[..., :k, :k], cross[..., None])[..., 0]
        conditional[..., k] -= np.vecdot(slope[..., k - 1, :k], cross)
    arrays: Any = conditional[..., -1], state, conditional[..., :-1], slope, pooled_sd
    return Variances(*arrays)
