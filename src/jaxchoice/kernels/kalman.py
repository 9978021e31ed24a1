"""The Kalman filter and smoothers for many noisy readings of a few independent factors.

    values[t] = loadings[t] @ state[t] + N(0, variance I)
    state[t + 1] = transition[t] * state[t] + N(0, diag(noise[t]))

Each period's readings enter in information form, through loadings' loadings and loadings' values,
so a step costs states cubed however many readings it has.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root


class Dynamics(NamedTuple):
    """The states' prior. A fixed factor has a transition of one and no noise.

    Every state must keep some variance: `variance` is positive, and so is `noise` wherever
    `transition` is zero. The last period's transition and noise are not used. `mean` and
    `variance` are the first period's, and `variance` may be a whole covariance matrix.
    """

    mean: Float[Array, " state"]
    variance: Float[Array, " state"] | Float[Array, "state state"]
    transition: Float[Array, "time state"]
    noise: Float[Array, "time state"]


class Readings(NamedTuple):
    """The observations. Where `present` is false, values and loadings are ignored."""

    values: Float[Array, "time reading"]
    loadings: Float[Array, "time reading state"]
    variance: Float[Array, ""]
    present: Bool[Array, "time reading"]


class Evidence(NamedTuple):
    """Readings reduced to the log factor `weighted @ state - state @ precision @ state / 2`."""

    precision: Float[Array, "time state state"]
    weighted: Float[Array, "time state"]


class Moments(NamedTuple):
    """Each period's mean and covariance of the state."""

    mean: Float[Array, "time state"]
    covariance: Float[Array, "time state state"]


class _Step(NamedTuple):
    """What the forward pass leaves for the backward pass."""

    mean: Array  # filtered
    covariance: Array
    surprise: Array  # the evidence's gradient at the predicted mean


def _forward(dynamics: Dynamics, evidence: Evidence) -> tuple[Array, _Step]:
    def step(predicted: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[Any, Any]:
        (mean, covariance), (precision, weighted, transition, noise) = predicted, period
        before = inverse_root(covariance)
        after = inverse_root(before.T @ before + precision)
        covariance, surprise = after.T @ after, weighted - precision @ mean
        move = covariance @ surprise
        gain = (mean @ (weighted + surprise) + surprise @ move) / 2
        mean += move
        ahead = transition * mean, covariance * jnp.outer(transition, transition) + jnp.diag(noise)
        return ahead, (gain, jnp.diag(before) * jnp.diag(after), _Step(mean, covariance, surprise))

    variance = dynamics.variance
    first = dynamics.mean, variance if variance.ndim == 2 else jnp.diag(variance)
    _, (gains, shrinkage, steps) = jax.lax.scan(step, first, (*evidence, *dynamics[2:]))
    return gains.sum() + jnp.log(shrinkage).sum(), steps


def _smooth(dynamics: Dynamics, evidence: Evidence) -> Moments:
    """The states' moments, from the later readings' score and information about each period's next
    state, which are Durbin and Koopman's r and N.
    """
    steps = _forward(dynamics, evidence)[1]
    size = dynamics.mean.size
    passed_on = jnp.eye(size) - evidence.precision @ steps.covariance

    def step(later: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[Any, Any]:
        passed, precision, surprise, transition = period
        score, information = transition * later[0], later[1] * jnp.outer(transition, transition)
        return (passed @ (surprise + score), passed @ (precision + information @ passed.T)), later

    periods = passed_on, evidence.precision, steps.surprise, dynamics.transition
    nothing = jnp.zeros(size, passed_on.dtype), jnp.zeros((size, size), passed_on.dtype)
    _, (score, information) = jax.lax.scan(step, nothing, periods, reverse=True)
    reach = steps.covariance * dynamics.transition[:, None]
    return Moments(
        steps.mean + jnp.einsum("tij,tj->ti", reach, score),
        steps.covariance - reach @ information @ reach.mT,
    )


def _draw_path(
    key: PRNGKeyArray, dynamics: Dynamics, evidence: Evidence, error: Float[Array, "time state"]
) -> Float[Array, "time state"]:
    """`simulation_smoother` for evidence. `error[t]` must be a fresh N(0, precision[t]) draw."""
    first, correlated = dynamics.variance, dynamics.variance.ndim == 2
    variances = dynamics.noise[:-1]
    variances = jnp.vstack([jnp.ones_like(dynamics.mean) if correlated else first, variances])
    # The square root's slope is infinite at a fixed factor's zero.
    sd = jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    shocks = sd * jax.random.normal(key, sd.shape, sd.dtype)
    if correlated:  # A covariance times the transposed inverse of its root is that root.
        shocks = shocks.at[0].set(first @ (shocks[0] @ inverse_root(first)))

    def step(carried: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        state = carried + period[0]
        return period[1] * state, state

    _, path = jax.lax.scan(step, jnp.zeros_like(sd[0]), (shocks, dynamics.transition))
    simulated = jnp.einsum("tij,tj->ti", evidence.precision, path) + error
    return path + _smooth(dynamics, evidence._replace(weighted=evidence.weighted - simulated)).mean


def _standardised(readings: Readings) -> tuple[Array, Array, Evidence]:
    scale = jnp.sqrt(readings.variance)
    values = jnp.where(readings.present, readings.values, 0) / scale
    loadings = jnp.where(readings.present[..., None], readings.loadings, 0) / scale
    weighted = jnp.einsum("tjk,tj->tk", loadings, values)
    return values, loadings, Evidence(loadings.mT @ loadings, weighted)


def kalman_filter(dynamics: Dynamics, readings: Readings) -> tuple[Float[Array, ""], Moments]:
    """The readings' log likelihood, and each state's moments given the readings up to it."""
    values, _, evidence = _standardised(readings)
    value, steps = _forward(dynamics, evidence)
    normaliser = readings.present.sum() * jnp.log(2 * jnp.pi * readings.variance)
    return value - ((values**2).sum() + normaliser) / 2, Moments(steps.mean, steps.covariance)


def kalman_smoother(dynamics: Dynamics, readings: Readings) -> Moments:
    """Each state's moments given all the readings."""
    return _smooth(dynamics, _standardised(readings)[2])


def simulation_smoother(
    key: PRNGKeyArray, dynamics: Dynamics, readings: Readings
) -> Float[Array, "time state"]:
    """Draw the whole path of states given the readings, as in Durbin and Koopman (2002)."""
    key_path, key_readings = jax.random.split(key)
    values, loadings, evidence = _standardised(readings)
    errors = jax.random.normal(key_readings, values.shape, values.dtype)
    return _draw_path(key_path, dynamics, evidence, jnp.einsum("tjk,tj->tk", loadings, errors))
