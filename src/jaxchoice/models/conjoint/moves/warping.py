"""Coordinates in which HMC can cross the posterior of a rare aspect's mean log weight.

The data bound that mean sharply from above, but leave a long flat tail below. So the coordinate
bends at a point called the knee. Above the knee it follows the weight itself, in which the
likelihood is nearly normal. Below the knee it follows the log of the weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from jaxchoice.models.records import on_host

# An aspect is rare if its weight is under this share of the average.
RARE = 0.5
# The knee is this many average weights, divided by the square root of the number of tasks. It lies
# a few times below the smallest weight that the data can tell from zero.
KNEE = 0.7
# Roughly the curvature that the Jacobian adds about the knee.
BEND = 0.05
# Further than this below the knee, a softplus equals an exponential to machine precision.
DEEP = -35.0


class RareWarp(NamedTuple):
    """See `jaxchoice.models.tastes.state.Warp`. Every coordinate is in units of weight."""

    rare: Bool[Array, " aspect"]
    scale: Float[Array, " aspect"]  # of the other aspects' coordinates, which are not bent
    reference: Float[Array, " aspect"]  # the weights of an average of those aspects' means
    offset: Float[Array, ""]  # from that average to the knee
    knee: Float[Array, ""]

    @classmethod
    def about(
        cls, anchor: Float[np.ndarray, " aspect"], free: Bool[np.ndarray, " aspect"], tasks: float
    ) -> "RareWarp":
        """The coordinates for chains whose mean log weights are near `anchor`."""
        weights, knee = scipy.special.softmax(anchor), KNEE / anchor.size / np.sqrt(tasks)
        rare = free & (weights < RARE / anchor.size)
        reference = weights * ~rare / (weights @ ~rare)
        offset = scipy.special.logsumexp(anchor) - reference @ anchor + np.log(knee)
        return on_host(cls, rare, 1 / (weights + knee), reference, np.array(offset), np.array(knee))

    def moved(
        self, beta: Float[Array, " aspect"], change: Float[Array, " aspect"]
    ) -> tuple[Float[Array, " aspect"], Float[Array, ""]]:
        height = jnp.where(self.rare, beta - self.reference @ beta - self.offset, 0)
        weight = jnp.exp(jnp.maximum(height, DEEP))
        x = jnp.where(height < DEEP, height, weight + jnp.log(-jnp.expm1(-weight)))
        x += self.rare * change / self.knee
        height = jnp.where(x < DEEP, x, jnp.log(jax.nn.softplus(jnp.maximum(x, DEEP))))
        straight = beta + self.scale * change
        bent = height + self.reference @ straight + self.offset
        return jnp.where(self.rare, bent, straight), self.rare @ (jax.nn.log_sigmoid(x) - height)

    def information(
        self, beta: Float[np.ndarray, " aspect"], information: Float[np.ndarray, "size size"]
    ) -> Float[np.ndarray, "size size"]:
        rare, scale, reference, offset, knee = map(np.asarray, self)
        weight = np.exp((beta - reference @ beta - offset).clip(DEEP, -DEEP))
        slopes = np.where(rare, -np.expm1(-weight) / weight / knee, scale)
        jacobian, means = np.eye(len(information)), slice(beta.size)
        jacobian[means, means] = np.diag(slopes) + np.outer(rare, reference * scale)
        warped = jacobian.T @ information @ jacobian
        warped[means, means] += np.diag(rare * BEND / knee**2)
        return warped
