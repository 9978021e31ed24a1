"""Moves that a wrong surrogate guides must keep the right law, and a fitted one must be close."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import LARGEST_Z, assert_distribution, z_scores

from jaxchoice.kernels import emulator, guided_hmc
from jaxchoice.kernels.hmc import HmcState, Point
from jaxchoice.random import splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]

SHAPES = np.array([1.5, 4.0])


def log_gamma_density(position):
    return (SHAPES * position - jnp.exp(position)).sum()


def wrong_surrogate(position):
    return -((position - 0.5) ** 2).sum() / 1.5 + 0.3 * jnp.sin(position[0] * position[1])


@jax.jit
def moved(positions, leap):
    def move(position, key):
        def posterior(position, _=None, last=True):
            value, gradient = jax.value_and_grad(log_gamma_density)(position)
            return Point(jnp.where(last, value, 0), jnp.round(gradient, 1))

        plan = guided_hmc.Plan(leap, *jnp.array([1.5, 0.6, 0.9]))
        state = HmcState(position, posterior(position))
        state, info = guided_hmc.step(key, state, posterior, wrong_surrogate, plan)
        return state.position, info.acceptance

    keys = jax.random.split(splitmix_key(0), (len(positions), 5))
    return jax.vmap(lambda position, keys: jax.lax.scan(move, position, keys))(positions, keys)


@pytest.mark.parametrize("leap", [True, False])
def test_a_move_keeps_the_posterior_and_not_the_surrogate(leap):
    start = np.log(np.random.default_rng(0).gamma(SHAPES, size=(40_000, 2)))
    end, acceptance = jax.device_get(moved(start, jnp.array(leap)))
    assert 0.3 < acceptance.mean() < 0.95
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.5
    for column, shape in zip(end.T, SHAPES, strict=True):
        assert_distribution(column, scipy.stats.loggamma(shape).cdf)
    assert abs(z_scores(np.prod(end - scipy.special.digamma(SHAPES), 1))) < LARGEST_Z


@pytest.mark.parametrize("dim", [1, 5, 40])
def test_the_emulator_learns_a_function_from_its_gradients(dim):
    """In forty dimensions it has to find the two directions that matter."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(2, dim)) / dim**0.5

    def function(position):
        first, second = directions @ position
        return 3 * jnp.sin(first) + first * second**2

    known, unknown = rng.normal(size=(2, 100, dim))
    fitted = emulator.fit(known, np.asarray(jax.vmap(jax.grad(function))(known)))
    assert jax.tree.map(np.shape, fitted) == jax.tree.map(np.shape, emulator.Emulator.flat(dim))
    values = jax.vmap(function)(unknown)
    assert (
        np.std([fitted(position) for position in unknown] - np.asarray(values)) < values.std() / 20
    )


def test_an_emulator_of_nothing_is_flat():
    for count in (0, 1, 5):
        assert emulator.fit(np.ones((count, 2)), np.zeros((count, 2)))(np.ones(2)) == 0
