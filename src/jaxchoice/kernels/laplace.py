"""Normal approximations to the posteriors of many clusters' log-linear coefficients at once.

A cluster's regressors are a few dense ones, followed by indicators of which at most one is on. The
precision is then a bordered diagonal matrix less one outer product, so only a matrix as small as
the dense regressors has to be factorised.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels.trees import where_units

# Far from the mode, Newton's method overshoots, because the likelihood has exponential terms.
LONGEST_STEP = 2.0


class Expansion(NamedTuple):
    """Each cluster's log likelihood at a point, with its gradient and approximate information.

    The information is the regressors' expected cross products, less `outer` times the outer product
    of their mean.
    """

    value: Float[Array, " cluster"]
    gradient: Float[Array, "cluster dim"]
    cases: Float[Array, " cluster"]
    mean: Float[Array, "cluster dim"]
    products: Float[Array, "cluster dense dim"]  # per case, of the dense regressors with all
    outer: Float[Array, " cluster"]


def _times(matrices: Array, vectors: Array) -> Array:
    """`jnp.matvec`, written out because a CPU is slow at a stack of tiny matrix products."""
    return (matrices * vectors[:, None]).sum(2)


class Covariance(NamedTuple):
    """Each cluster's covariance, as a linear map from standard normal noise."""

    precision: Float[Array, "cluster dense dense"]  # with the indicators integrated out
    root: Float[Array, "cluster dense dense"]  # its inverse Cholesky factor
    regression: Float[Array, "cluster dense indicator"]
    sd: Float[Array, "cluster indicator"]  # given the dense coefficients
    direction: Float[Array, "cluster dim"]  # the unit vector along which the outer product acts
    stretch: Float[Array, " cluster"]

    def _parts(self, values: Array) -> list[Array]:
        return jnp.split(values, [self.root.shape[1]], 1)

    def _stretched(self, noise: Array, factor: Array) -> Array:
        return noise + ((factor - 1) * (noise * self.direction).sum(1))[:, None] * self.direction

    def _transposed(self, gradient: Array) -> Array:
        dense, rest = self._parts(gradient)
        dense = _times(self.root, dense - _times(self.regression, rest))
        return jnp.hstack([dense, rest * self.sd])

    def deviation(self, noise: Float[Array, "cluster dim"]) -> Float[Array, "cluster dim"]:
        """The distance from the mean to which standard normal noise leads."""
        dense, rest = self._parts(self._stretched(noise, self.stretch))
        dense = _times(self.root.mT, dense)
        return jnp.hstack([dense, rest * self.sd - _times(self.regression.mT, dense)])

    def noise(self, deviation: Float[Array, "cluster dim"]) -> Float[Array, "cluster dim"]:
        """The inverse of `deviation`."""
        dense, rest = self._parts(deviation)
        rest = (rest + _times(self.regression.mT, dense)) / self.sd
        dense = _times(self.root, _times(self.precision, dense))
        return self._stretched(jnp.hstack([dense, rest]), 1 / self.stretch)

    def times(self, gradient: Float[Array, "cluster dim"]) -> Float[Array, "cluster dim"]:
        """The covariance times a vector."""
        return self.deviation(self._stretched(self._transposed(gradient), self.stretch))

    @property
    def log_jacobian(self) -> Float[Array, " cluster"]:
        """The log determinant of `deviation`."""
        diagonal = jnp.hstack([self.root.diagonal(0, 1, 2), self.sd, self.stretch[:, None]])
        return jnp.log(diagonal).sum(1)


def _covariance(expansion: Expansion, variance: Float[Array, " dim"]) -> Covariance:
    count, mean, dense = expansion.cases[:, None], expansion.mean, expansion.products.shape[1]
    corner, border = jnp.split(count[..., None] * expansion.products, [dense], 2)
    diagonal = count * mean[:, dense:] + 1 / variance[dense:]
    regression = border / diagonal[:, None]
    precision = corner + jnp.diag(1 / variance[:dense])
    precision -= (regression[:, :, None] * border[:, None]).sum(3)
    root = inverse_root(precision) if dense else precision
    bordered = Covariance(
        precision, root, regression, jax.lax.rsqrt(diagonal), mean, expansion.outer
    )
    direction = bordered._transposed(mean)
    square = (direction**2).sum(1)
    return bordered._replace(
        direction=direction / jnp.sqrt(jnp.where(square > 0, square, 1))[:, None],
        stretch=jax.lax.rsqrt(jnp.maximum(1 - expansion.outer * square, 1e-6)),
    )


def _skewness(expansion: Expansion, covariance: Covariance) -> Float[Array, "cluster dim"]:
    """How far the gradient's mean over the approximation is from the gradient at its centre.

    An indicator that was seldom or never on bounds its coefficient from above only, so the mean of
    that coefficient is well below its mode.
    """
    dense, variance = expansion.products.shape[1], covariance.sd**2
    rest = expansion.mean[:, dense:] * variance
    excess = jnp.hstack([_times(expansion.products[:, :, dense:], variance), rest])
    return expansion.cases[:, None] * (expansion.mean * rest.sum(1, keepdims=True) - excess) / 2


def approximate(
    expand: Callable[[Array], Expansion],
    start: Float[Array, "cluster dim"],
    centre: Float[Array, " dim"],
    variance: Float[Array, " dim"],
    free: Bool[Array, " dim"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, "cluster dim"], Covariance]:
    """The mean and covariance of each cluster's approximation, after some of Newton's steps.

    The prior is normal, with this `centre` and `variance`. Coefficients that are not `free` stay at
    the centre, and are uncorrelated with the others.
    """

    def evaluate(point: Array) -> tuple[Array, Array, Array, Covariance, Array]:
        expansion, pull = expand(point), (centre - point) / variance
        expansion = expansion._replace(
            mean=expansion.mean * free, products=expansion.products * free
        )
        covariance = _covariance(expansion, variance)
        step = covariance.times(expansion.gradient * free + pull)
        step /= jnp.maximum(1, jnp.abs(step).max(1, keepdims=True) / LONGEST_STEP)
        value = expansion.value - (pull**2 * variance).sum(1) / 2
        return value, point, step, covariance, _skewness(expansion, covariance)

    def newton(_: Array, best: tuple) -> tuple:
        value, point, step, *rest = best
        trial = evaluate(point + step)
        return where_units(trial[0] > value, trial, (value, point, step / 3, *rest))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, start))
    first = blank[0] - jnp.inf, jnp.where(free, start, centre), *blank[2:]
    _, point, step, covariance, skewness = jax.lax.fori_loop(0, steps, newton, first)
    return point + step + covariance.times(skewness), covariance
