"""The filter and the smoothers against dense Gaussian algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from checks import assert_gradients, assert_mean

from jaxchoice.kernels import kalman

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
TIME, READINGS, STATES = 6, 3, 4


@pytest.fixture(params=["independent", "correlated"])
def system(request):
    """A random walk, a fixed factor, an autoregression and white noise; period 2 is missing."""
    rng = np.random.default_rng(0)
    transition = np.tile([1, 1, 0.7, 0], (TIME, 1))
    noise = rng.uniform(0.1, 0.6, (TIME, STATES)) * [1, 0, 1, 1]
    variance = np.array([100, 4, 1, 2.0])
    if request.param == "correlated":
        variance = np.diag(variance) + np.outer(*[[3, -2, 1, 1.5]] * 2)
    dynamics = rng.normal(size=STATES), variance, transition, noise
    present = rng.random((TIME, READINGS)) < 0.8
    present[2] = False
    values = np.where(present, rng.normal(size=present.shape), np.nan)
    readings = values, rng.normal(size=(TIME, READINGS, STATES)), 0.3, present
    return kalman.Dynamics(*map(jnp.array, dynamics)), kalman.Readings(*map(jnp.array, readings))


def dense(dynamics, readings, upto=TIME):
    """The log likelihood, and the whole path's mean and covariance, given the first readings."""
    first, variance, transition, noise = map(np.array, dynamics)
    size = TIME * STATES
    spread = np.linalg.inv(np.eye(size) - np.diag(transition[:-1].ravel(), -STATES))
    mean = spread[:, :STATES] @ first
    start = variance if variance.ndim == 2 else np.diag(variance)
    prior = spread @ scipy.linalg.block_diag(start, np.diag(noise[:-1].ravel())) @ spread.T
    used = np.array(readings.present & (np.arange(TIME) < upto)[:, None]).ravel()
    x, y = scipy.linalg.block_diag(*readings.loadings)[used], np.ravel(readings.values)[used]
    total = x @ prior @ x.T + float(readings.variance) * np.eye(used.sum())
    gain = prior @ x.T @ np.linalg.inv(total)
    value = scipy.stats.multivariate_normal(x @ mean, total).logpdf(y)
    return value, mean + gain @ (y - x @ mean), prior - gain @ x @ prior


def assert_period(moments, t, mean, covariance):
    own = slice(t * STATES, (t + 1) * STATES)
    np.testing.assert_allclose(moments.mean[t], mean[own], atol=1e-9)
    np.testing.assert_allclose(moments.covariance[t], covariance[own, own], atol=1e-9)


def test_the_filter(system):
    value, moments = jax.jit(kalman.kalman_filter)(*system)
    assert value == pytest.approx(dense(*system)[0], abs=1e-9)
    for t in range(TIME):
        assert_period(moments, t, *dense(*system, upto=t + 1)[1:])


def test_the_smoother(system):
    moments = jax.jit(kalman.kalman_smoother)(*system)
    for t in range(TIME):
        assert_period(moments, t, *dense(*system)[1:])


def test_the_simulation_smoother_draws_whole_paths(system):
    keys = jax.random.split(jax.random.key(0), 40_000)
    paths = np.array(jax.jit(jax.vmap(kalman.simulation_smoother, (0, None, None)))(keys, *system))
    _, mean, covariance = dense(*system)
    centred = paths.reshape(len(keys), -1) - mean
    assert_mean(centred, 0)
    first, second = np.triu_indices(mean.size)
    assert_mean(centred[:, first] * centred[:, second], covariance[first, second])
    np.testing.assert_allclose(np.ptp(paths[..., 1], axis=1), 0, atol=1e-9)


def test_gradients(system):
    dynamics, readings = system

    def both(variance, scale, loadings):
        own = dynamics._replace(noise=scale * dynamics.noise)
        seen = readings._replace(variance=variance, loadings=loadings)
        path = kalman.simulation_smoother(jax.random.key(1), own, seen)
        return kalman.kalman_filter(own, seen)[0] + jnp.sin(path).sum()

    assert_gradients(both, jnp.array(0.3), jnp.array(1.2), readings.loadings)
