import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from checks import assert_distribution, assert_gradients

from jaxchoice.random import tails, truncated_normal

pytestmark = pytest.mark.usefixtures("x64")
BOUNDS = np.concatenate([-np.geomspace(12, 1e4, 50), np.linspace(-12, 12, 201), [25, 40]])


@pytest.mark.standard
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("lower", [-np.inf, -3, 0, 8, 40])
def test_the_truncated_normal_has_its_law(lower, dtype):
    draws = jax.jit(truncated_normal)(jax.random.key(1), jnp.full(100_000, lower, dtype))
    assert draws.dtype == dtype
    assert draws.min() >= lower
    assert_distribution(draws, scipy.stats.truncnorm(lower, np.inf).cdf)


@pytest.mark.standard
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-6), ("float64", 1e-11)])
def test_the_functions_match_scipys(dtype, tolerance):
    levels = [1e-30, 1e-6, 0.1, 0.5, 0.9, 0.999]
    bound, uniform = (x.astype(dtype) for x in np.meshgrid(BOUNDS, levels))
    log_mass = scipy.special.log_ndtr(bound.astype(float))
    expected = {
        tails.log_cdf: log_mass,
        tails.hazard: (2 / np.pi) ** 0.5 / scipy.special.erfcx(-bound.astype(float) / 2**0.5),
    }
    for function, values in expected.items():
        np.testing.assert_allclose(function(jnp.asarray(bound)), values, tolerance, tolerance)
    np.testing.assert_allclose(
        tails.quantile_below(jnp.asarray(bound), jnp.asarray(uniform)),
        scipy.special.ndtri_exp(log_mass + np.log(uniform.astype(float))),
        *(tolerance, tolerance),
    )


@pytest.mark.standard
def test_the_log_is_exact_to_rounding():
    values = np.append(np.geomspace(1e-300, 1e300, 2001), 1 + np.linspace(-0.4, 0.5, 2001))
    np.testing.assert_allclose(tails.log(jnp.asarray(values)), np.log(values), 1e-15, 1e-17)
    assert np.isnan(tails.log(jnp.array([0.0, -1, np.nan]))).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_log_has_the_gradient_of_a_log(dtype):
    values = jnp.array([1e-20, 0.7, 1, 3, 1e20], dtype)
    np.testing.assert_allclose(jax.vmap(jax.grad(tails.log))(values), 1 / values, 1e-6)


def test_gradients_hold_far_into_the_tail():
    def total(bound, logit):
        quantiles = tails.quantile_below(bound, jax.nn.sigmoid(logit))
        return (quantiles + tails.log_cdf(bound) / 10).sum()

    assert_gradients(total, jnp.array([-45.0, -8, 0, 0.5, 9]), jnp.array([1.0, -2, 0.3, 3, 2]))
