"""Integrating out, and drawing, the paths of states in many markets that have some in common.

    state[m, 0] = common[m] @ g + own[m] @ (own_sd[m] * z[m])
    state[m, t + 1] = transition[t] * state[m, t] + moving @ (moving_sd[m, t] * w[m, t])

Here g, z and w are standard normal. Each period's readings enter as `Evidence` about its state.
The filter runs backwards in information form, which leaves the likelihood of each market's first
state, whatever its prior. Then z is integrated out market by market, and last of all g, so the cost
is linear in markets and periods. Draws and moments are made in the opposite order.

No covariance is ever inverted, so a state may have no variance of its own, as a shared one has not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels.kalman import Evidence

# Up to this many markets times states cubed, a matrix product costs less than calling a library.
MOST_FUSED = 1000
Product = Callable[[Array, Array], Array]

# Standard normal variates shaped like an array. The number says which of a few sets is wanted.
Normals = Callable[[int, Array], Array]


class Loadings(NamedTuple):
    """The fixed matrices of the equations above. A gap lies between a period and the next."""

    common: Float[Array, "market state common"]
    own: Float[Array, "market state own"]
    transition: Float[Array, "gap state"]
    moving: Float[Array, "state moving"]


class Scales(NamedTuple):
    """The standard deviations of the equations above, which must be positive."""

    own: Float[Array, "market own"]
    moving: Float[Array, "market gap moving"]


class _Conditional(NamedTuple):
    """Given `start`, z is `root.T @ (shift - pull @ start + standard normal noise)`."""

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
    times: Product, evidence: Evidence, loadings: Array
) -> tuple[Evidence, _Conditional]:
    """From evidence about `start + loadings @ z`, to that about `start` and z's conditional."""
    precision, weighted = evidence
    reach = times(loadings.T, precision)
    root = times(reach, loadings)
    if root.size:
        root = inverse_root(jnp.eye(len(root), dtype=root.dtype) + root)
    pull, shift = times(root, reach), times(root, times(weighted, loadings))
    left = Evidence(precision - times(pull.T, pull), weighted - times(shift, pull))
    return left, _Conditional(root, pull, shift)


def _filter_market(
    times: Product, loadings: Loadings, scales: Scales, evidence: Evidence
) -> tuple[Any, ...]:
    """One market's evidence about g, and the conditionals of its z and its w."""

    def step(later: Evidence, period: Any) -> tuple[Evidence, _Conditional]:
        (precision, weighted), transition, sd = period
        ahead, conditional = _integrate(times, later, loadings.moving * sd)
        precision += ahead.precision * jnp.outer(transition, transition)
        return Evidence(precision, weighted + ahead.weighted * transition), conditional

    first, moves = jax.tree.map(lambda values: values[-1], evidence), None
    if len(loadings.transition):
        earlier = jax.tree.map(lambda values: values[:-1], evidence)
        periods = earlier, loadings.transition, scales.moving
        first, moves = jax.lax.scan(step, first, periods, reverse=True)
    (precision, weighted), own = _integrate(times, first, loadings.own * scales.own)
    common = loadings.common
    return Evidence(common.T @ precision @ common, weighted @ common), own, moves


def _filter(loadings: Loadings, scales: Scales, evidence: Evidence) -> _Filtered:
    times = _product_for(loadings)
    by_market = jax.vmap(partial(_filter_market, times), (_MARKET_AXES, 0, 0))
    each, own, moves = by_market(loadings, scales, evidence)
    total = jax.tree.map(lambda values: values.sum(0), each)
    identity = jnp.eye(total.weighted.size, dtype=total.weighted.dtype)
    return _Filtered(_integrate(times, total, identity)[1], own, moves)


def _advance(
    times: Product, mean: Array, covariance: Array, loadings: Array, conditional: _Conditional
) -> tuple[tuple[Array, Array], Array]:
    """From the moments of `start` to those of `start + loadings @ z`, and z's mean square."""
    root, pull, shift = conditional
    gain, z_mean = times(root.T, pull), times(shift - times(pull, mean), root)
    cross = times(gain, covariance)
    z_covariance = times(cross, gain.T) + times(root.T, root)
    change = times(loadings, times(z_covariance, loadings.T) / 2 - cross)
    moments = mean + times(loadings, z_mean), covariance + change + change.T
    return moments, z_mean**2 + jnp.diag(z_covariance)


def _market_gradient(
    times: Product, loadings: Loadings, scales: Scales, filtered: _Filtered
) -> tuple[Scales, Evidence]:
    """By Fisher's identity, the posterior mean of the gradient if the states were known."""

    def step(moments: tuple[Array, Array], period: Any) -> tuple[Any, Any]:
        (mean, covariance), (transition, sd, conditional) = moments, period
        start = transition * mean, covariance * jnp.outer(transition, transition)
        moments, squares = _advance(times, *start, loadings.moving * sd, conditional)
        return moments, (moments, squares)

    spread = loadings.common @ filtered.common.root.T
    start = spread @ filtered.common.shift, spread @ spread.T
    first, own_squares = _advance(times, *start, loadings.own * scales.own, filtered.own)
    (mean, covariance), moving_squares = (values[None] for values in first), scales.moving
    if filtered.moves is not None:
        periods = loadings.transition, scales.moving, filtered.moves
        later, moving_squares = jax.lax.scan(step, first, periods)[1]
        mean, covariance = jnp.vstack([mean, later[0]]), jnp.vstack([covariance, later[1]])
    return (
        Scales((own_squares - 1) / scales.own, (moving_squares - 1) / scales.moving),
        Evidence(-(covariance + mean[:, :, None] * mean[:, None]) / 2, mean),
    )


@jax.custom_vjp
def log_evidence(loadings: Loadings, scales: Scales, evidence: Evidence) -> Float[Array, ""]:
    """The log of the prior mean of the evidence's factors: a log likelihood, less a constant.

    The evidence has the axes (market, time, ...). The gradient comes from one smoothing pass,
    which is cheaper than differentiating the filter. The loadings have none.
    """
    return _log_evidence_forward(loadings, scales, evidence)[0]


def _log_evidence_forward(loadings: Loadings, scales: Scales, evidence: Evidence) -> Any:
    filtered = _filter(loadings, scales, evidence)
    value = sum(part.log_scale for part in filtered if part is not None)
    return value, (loadings, scales, filtered)


def _log_evidence_backward(saved: Any, cotangent: Array) -> Any:
    axes = _MARKET_AXES, 0, _Filtered._make([None, 0, 0])
    gradients = jax.vmap(partial(_market_gradient, _product_for(saved[0])), axes)(*saved)
    return None, *jax.tree.map(lambda leaf: cotangent * leaf, gradients)


log_evidence.defvjp(_log_evidence_forward, _log_evidence_backward)


def paths(
    normals: Normals, loadings: Loadings, scales: Scales, evidence: Evidence
) -> Float[Array, "market time state"]:
    """A joint draw of every market's states given the evidence; with zeros for normals, their mean."""
    common, own, moves = _filter(loadings, scales, evidence)

    def noise(number: int, conditional: _Conditional | None) -> Array | None:
        return None if conditional is None else normals(number, conditional.shift)

    def step(state: Array, period: Any) -> tuple[Array, Array]:
        transition, sd, conditional, noise = period
        state = transition * state
        state += loadings.moving @ (sd * conditional.draw(state, noise))
        return state, state

    def market(loadings: Loadings, scales: Scales, own: Any, moves: Any) -> Array:
        first = loadings.common @ drawn
        first += loadings.own @ (scales.own * own[0].draw(first, own[1]))
        if not len(loadings.transition):
            return first[None]
        later = jax.lax.scan(step, first, (loadings.transition, scales.moving, *moves))[1]
        return jnp.vstack([first, later])

    drawn = common.draw(jnp.zeros_like(common.shift), normals(0, common.shift))
    conditionals = (own, noise(1, own)), (moves, noise(2, moves))
    return jax.vmap(market, (_MARKET_AXES, 0, 0, 0))(loadings, scales, *conditionals)
