import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_distribution, assert_mean

from jaxchoice.random import halton, normal_halton

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


def test_points_fill_every_box_once():
    points = np.array(halton(jax.random.key(0), 8 * 9 * 5, 3))
    assert len(np.unique((points * [8, 9, 5]).astype(int), axis=0)) == len(points)


def test_each_point_is_uniform_and_averages_beat_random_draws():
    keys = jax.random.split(jax.random.key(0), 2000)
    points = np.array(jax.jit(jax.vmap(lambda key: halton(key, 200, 16)))(keys))
    for point, dim in [(0, 0), (199, 1), (7, 15)]:
        assert_distribution(points[:, point, dim], lambda x: x)
    assert_mean((points[..., 14] * points[..., 15]).mean(1), 0.25)
    values = np.exp(points.mean(2))
    assert values.mean(1).var() < values.var() / 200 / 10


def test_a_gradient_passes_through_an_integral():
    def mean_square(sd):
        return ((sd * normal_halton(jax.random.key(0), 1000, 2)) ** 2).mean()

    assert jax.grad(mean_square)(jnp.array(1.5)) == pytest.approx(3, rel=0.02)
