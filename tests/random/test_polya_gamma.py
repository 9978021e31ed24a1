import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import assert_distribution, assert_mean

from jaxchoice.random import polya_gamma

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
draw = jax.jit(polya_gamma, static_argnames="count")


def log_cosh(x):
    return np.logaddexp(x, -x)


def assert_polya_gamma(draws, tilt, count=1):
    draws, tilt = np.asarray(draws, float), max(abs(tilt), 1e-3)
    mean = count * np.tanh(tilt / 2) / (2 * tilt)
    sech_squared = np.exp(2 * (np.log(2) - log_cosh(tilt / 2)))
    variance = count * (2 * np.tanh(tilt / 2) - tilt * sech_squared) / (4 * tilt**3)
    standard = (draws - mean) / variance**0.5
    assert_mean(np.column_stack([standard, standard**2]), [0, 1])
    for t in np.array([0.2, 1, 2]) / variance**0.5:
        log_laplace = count * (log_cosh(tilt / 2) - log_cosh((tilt**2 / 4 + t / 2) ** 0.5))
        assert_mean(np.exp(-t * draws - log_laplace), 1)


# 3.125 is where the envelope changes.
@pytest.mark.parametrize("tilt", [0, 1e-8, 0.5, -2, 3.12, 3.13, 8, -60, 1e3, 1e6])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_moments_and_laplace_transform(tilt, dtype):
    draws = draw(jax.random.key(1), jnp.full(400_000, tilt, dtype))
    assert draws.dtype == dtype
    assert_polya_gamma(draws, tilt)


@pytest.mark.parametrize("tilt", [0, 3, 5])
def test_the_distribution_function(tilt):
    n, z = np.arange(60)[:, None], tilt / 2

    def cdf(draws):
        x, a = 4 * draws, 2 * n + 1
        lower = -a * z + scipy.stats.norm.logcdf((x * z - a) / x**0.5)
        upper = a * z + scipy.stats.norm.logcdf(-(x * z + a) / x**0.5)
        return 2 * np.cosh(z) * (-1.0) ** n[:, 0] @ (np.exp(lower) + np.exp(upper))

    assert_distribution(draw(jax.random.key(2), jnp.full(100_000, float(tilt))), cdf)


def test_counts_and_small_arrays_under_vmap():
    keys = jax.random.split(jax.random.key(3), 100_000)
    draws = jax.vmap(lambda key: draw(key, jnp.array([0.3, 7.0]), count=3))(keys)
    assert_polya_gamma(draws[:, 0], 0.3, 3)
    assert_polya_gamma(draws[:, 1], 7.0, 3)


def test_extreme_tilts_end():
    draws = draw(jax.random.key(4), jnp.array([1e200, -1e30, np.inf, np.nan]))
    np.testing.assert_allclose(draws, [0.5e-200, 0.5e-30, np.nan, np.nan], rtol=1e-9)
