"""Integrating out, and drawing, the paths of the states of many markets that share some states.

    state[m, 0] = common[m] @ g + own[m] @ (own_sd[m] * z[m])
    state[m, t + 1] = transition[t] * state[m, t] + moving @ (moving_sd[m, t] * w[m, t])

Here m is a market and t is a period. The shocks g, z and w are standard normal: g is common to all
markets, z is specific to a market, and w moves its states from one period to the next. Each
period's observations enter as `Evidence` about its state.

The filter runs backwards in information form, which leaves the likelihood of each market's first
state, whatever its prior. Then z is integrated out market by market, and last of all g, so the cost
is linear in markets and periods. Draws and moments are made in the opposite order.

No covariance is ever inverted. So a state may have no variance within a market, as is the case for
a state that all markets share.

On a GPU, `parallel_kalman` takes the place of each loop over the periods.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxchoice._xla.linalg import inverse_root
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import parallel_kalman
from jaxchoice.kernels.kalman import Evidence
from jaxchoice.kernels.parallel_kalman import LinearStep, ObservedStep

# While the number of markets times the cube of the number of states is at most this, multiplying
# and summing element by element costs less than calling a library's matrix product.
MOST_FUSED = 1000
Product = Callable[[Array, Array], Array]

# A source of standard normals in the shape of a given array. Its first argument says which shocks
# they are for: 0 for g, 1 for z and 2 for w.
Normals = Callable[[int, Array], Array]


class Loadings(NamedTuple):
    """The fixed matrices of the module's equations. A gap lies between a period and the next."""

    common: Float[Array, "market state common"]
    own: Float[Array, "market state own"]
    transition: Float[Array, "gap state"]
    moving: Float[Array, "state moving"]


class Scales(NamedTuple):
    """The standard deviations of the module's equations, which must be positive."""

    own: Float[Array, "market own"]
    moving: Float[Array, "market gap moving"]


class _Conditional(NamedTuple):
    """The normal distribution of some shocks z, given the state `start` to which they are added.

    A draw is `root.T @ (shift - pull @ start + standard normal noise)`, where `root` is the inverse
    Cholesky factor of the shocks' precision.
    """

    root: Array
    pull: Array
    shift: Array

    def draw(self, start: Array, noise: Array) -> Array:
        return (self.shift - self.pull @ start + noise) @ self.root

    @property
    def log_scale(self) -> Array:
        """The log of the integral over z at a start of zero, summed over any stack."""
        diagonal = jnp.diagonal(self.root, axis1=-2, axis2=-1)
        return (self.shift**2).sum() / 2 + jnp.log(diagonal).sum()


class _Filtered(NamedTuple):
    """The conditionals of g, of each market's z, and of its w if there is more than one period."""

    common: _Conditional
    own: _Conditional
    moves: _Conditional | None


# For `vmap` over markets.
_MARKET_AXES: Any = Loadings._make([0, 0, None, None])


def _fused_product(left: Array, right: Array) -> Array:
    return (left * right).sum(-1) if right.ndim == 1 else (left[..., None] * right).sum(-2)


def _product_for(loadings: Loadings) -> Product:
    """The quicker way to multiply vectors and matrices, at these sizes."""
    markets, states, _ = loadings.own.shape
    return _fused_product if markets * states**3 <= MOST_FUSED else jnp.matmul


def _integrate(
    multiply: Product, evidence: Evidence, loadings: Array
) -> tuple[Evidence, _Conditional]:
    """Integrate z out of the evidence about `start + loadings @ z`.

    Returns the evidence about `start`, and the conditional distribution of z given `start`.
    """
    precision, weighted = evidence
    cross_precision = multiply(loadings.T, precision)
    factor = multiply(cross_precision, loadings)
    if factor.size:
        factor = inverse_root(jnp.eye(len(factor), dtype=factor.dtype) + factor)
    pull, shift = multiply(factor, cross_precision), multiply(factor, multiply(weighted, loadings))
    marginal = Evidence(precision - multiply(pull.T, pull), weighted - multiply(shift, pull))
    return marginal, _Conditional(factor, pull, shift)


def _filter_in_parallel(
    multiply: Product, loadings: Loadings, scales: Scales, evidence: Evidence
) -> tuple[Evidence, _Conditional]:
    """One market's evidence about its first state, and the conditionals of its w."""
    moving, states = loadings.moving * scales.moving[:, None], loadings.moving.shape[0]
    transitions = loadings.transition[..., None] * jnp.eye(states, dtype=moving.dtype)
    # No state follows the last period's.
    slopes, noise = (
        jnp.pad(x, ((0, 1), (0, 0), (0, 0))) for x in (transitions, moving @ moving.mT)
    )
    steps = ObservedStep(slopes, jnp.zeros_like(evidence.weighted), noise, *evidence)
    precision, weighted = parallel_kalman.remaining_evidence(steps)
    later = Evidence(precision[1:], weighted[1:])
    conditionals = jax.vmap(partial(_integrate, multiply))(later, moving)[1]
    return Evidence(precision[0], weighted[0]), conditionals


def _posterior_steps(loadings: Loadings, scales: Scales, shocks: _Conditional) -> LinearStep:
    """How one market's state follows from the last period's, given all the evidence."""
    spread = (loadings.moving * scales.moving[:, None]) @ shocks.root.mT
    slopes = jnp.eye(spread.shape[1], dtype=spread.dtype) - spread @ shocks.pull
    means = jnp.matvec(spread, shocks.shift)
    return LinearStep(slopes * loadings.transition[:, None], means, spread @ spread.mT)


def _filter_market(
    multiply: Product, loadings: Loadings, scales: Scales, evidence: Evidence
) -> tuple[Evidence, _Conditional, _Conditional | None]:
    """One market's evidence about g, and the conditionals of its z and its w."""

    def step(
        later: Evidence, period: tuple[Evidence, Array, Array]
    ) -> tuple[Evidence, _Conditional]:
        (precision, weighted), transition, sd = period
        ahead, conditional = _integrate(multiply, later, loadings.moving * sd)
        precision += ahead.precision * jnp.outer(transition, transition)
        return Evidence(precision, weighted + ahead.weighted * transition), conditional

    first, period_shocks = jax.tree.map(lambda values: values[-1], evidence), None
    if len(loadings.transition) and on_gpu():
        first, period_shocks = _filter_in_parallel(multiply, loadings, scales, evidence)
    elif len(loadings.transition):
        earlier = jax.tree.map(lambda values: values[:-1], evidence)
        periods = earlier, loadings.transition, scales.moving
        first, period_shocks = jax.lax.scan(step, first, periods, reverse=True)
    (precision, weighted), market_shocks = _integrate(multiply, first, loadings.own * scales.own)
    common = loadings.common
    return Evidence(common.T @ precision @ common, weighted @ common), market_shocks, period_shocks


def _filter(loadings: Loadings, scales: Scales, evidence: Evidence) -> _Filtered:
    multiply = _product_for(loadings)
    by_market = jax.vmap(partial(_filter_market, multiply), (_MARKET_AXES, 0, 0))
    market_evidence, market_shocks, period_shocks = by_market(loadings, scales, evidence)
    total = jax.tree.map(lambda values: values.sum(0), market_evidence)
    identity = jnp.eye(total.weighted.size, dtype=total.weighted.dtype)
    return _Filtered(_integrate(multiply, total, identity)[1], market_shocks, period_shocks)


def _advance(
    multiply: Product, mean: Array, covariance: Array, loadings: Array, conditional: _Conditional
) -> tuple[tuple[Array, Array], Array]:
    """The moments of `start + loadings @ z` from those of `start`, and the mean of z²."""
    factor, pull, shift = conditional
    slopes, z_mean = multiply(factor.T, pull), multiply(shift - multiply(pull, mean), factor)
    cross = multiply(slopes, covariance)
    z_covariance = multiply(cross, slopes.T) + multiply(factor.T, factor)
    change = multiply(loadings, multiply(z_covariance, loadings.T) / 2 - cross)
    moments = mean + multiply(loadings, z_mean), covariance + change + change.T
    return moments, z_mean**2 + jnp.diag(z_covariance)


def _market_gradient(
    multiply: Product, loadings: Loadings, scales: Scales, filtered: _Filtered
) -> tuple[Scales, Evidence]:
    """One market's gradients of `log_evidence` in the scales and in the evidence.

    By Fisher's identity, each is the posterior mean of what it would be if the states were known.
    """

    def step(
        moments: tuple[Array, Array], period: tuple[Array, Array, _Conditional]
    ) -> tuple[tuple[Array, Array], PyTree]:
        (mean, covariance), (transition, sd, conditional) = moments, period
        start = transition * mean, covariance * jnp.outer(transition, transition)
        moments, squares = _advance(multiply, *start, loadings.moving * sd, conditional)
        return moments, (moments, squares)

    spread = loadings.common @ filtered.common.root.T
    start = spread @ filtered.common.shift, spread @ spread.T
    first, market_squares = _advance(multiply, *start, loadings.own * scales.own, filtered.own)
    (mean, covariance), moving_squares = (values[None] for values in first), scales.moving
    if filtered.moves is not None:
        periods = loadings.transition, scales.moving, filtered.moves
        if on_gpu():
            steps = _posterior_steps(loadings, scales, filtered.moves)
            earlier = [values[:-1] for values in parallel_kalman.propagated(first, steps)]
            later, moving_squares = jax.vmap(step)((earlier[0], earlier[1]), periods)[1]
        else:
            later, moving_squares = jax.lax.scan(step, first, periods)[1]
        mean, covariance = jnp.vstack([mean, later[0]]), jnp.vstack([covariance, later[1]])
    return (
        Scales((market_squares - 1) / scales.own, (moving_squares - 1) / scales.moving),
        Evidence(-(covariance + mean[:, :, None] * mean[:, None]) / 2, mean),
    )


@jax.custom_vjp
def log_evidence(loadings: Loadings, scales: Scales, evidence: Evidence) -> Float[Array, ""]:
    """The log likelihood with all the states integrated out, up to a constant.

    The evidence has the axes (market, time, ...). The gradient comes from one smoothing pass, which
    is cheaper than differentiating the filter. No gradient is computed for the loadings.
    """
    return _log_evidence_forward(loadings, scales, evidence)[0]


def _log_evidence_forward(
    loadings: Loadings, scales: Scales, evidence: Evidence
) -> tuple[PyTree, tuple[Loadings, Scales, _Filtered]]:
    filtered = _filter(loadings, scales, evidence)
    value = sum(part.log_scale for part in filtered if part is not None)
    return value, (loadings, scales, filtered)


def _log_evidence_backward(saved: tuple[Loadings, Scales, _Filtered], cotangent: Array) -> PyTree:
    axes = _MARKET_AXES, 0, _Filtered._make([None, 0, 0])
    gradients = jax.vmap(partial(_market_gradient, _product_for(saved[0])), axes)(*saved)
    return None, *jax.tree.map(lambda leaf: cotangent * leaf, gradients)


log_evidence.defvjp(_log_evidence_forward, _log_evidence_backward)


def paths(
    normals: Normals, loadings: Loadings, scales: Scales, evidence: Evidence
) -> Float[Array, "market time state"]:
    """A joint draw of every market's states given the evidence.

    If `normals` gives zeros, the result is the states' posterior mean.
    """
    common, market_shocks, period_shocks = _filter(loadings, scales, evidence)

    def noise(number: int, conditional: _Conditional | None) -> Array | None:
        return None if conditional is None else normals(number, conditional.shift)

    def step(state: Array, period: PyTree) -> tuple[Array, Array]:
        transition, sd, conditional, noise = period
        state = transition * state
        state += loadings.moving @ (sd * conditional.draw(state, noise))
        return state, state

    def market(
        loadings: Loadings, scales: Scales, market_shocks: PyTree, period_shocks: PyTree
    ) -> Array:
        first = loadings.common @ common_draw
        first += loadings.own @ (scales.own * market_shocks[0].draw(first, market_shocks[1]))
        if not len(loadings.transition):
            return first[None]
        if on_gpu():
            conditionals, noise = period_shocks
            drawn = conditionals._replace(shift=conditionals.shift + noise)
            steps = _posterior_steps(loadings, scales, drawn)._replace(covariance=None)
            return parallel_kalman.propagated((first,), steps)[0]
        later = jax.lax.scan(step, first, (loadings.transition, scales.moving, *period_shocks))[1]
        return jnp.vstack([first, later])

    common_draw = common.draw(jnp.zeros_like(common.shift), normals(0, common.shift))
    conditionals = (
        (market_shocks, noise(1, market_shocks)),
        (period_shocks, noise(2, period_shocks)),
    )
    return jax.vmap(market, (_MARKET_AXES, 0, 0, 0))(loadings, scales, *conditionals)
