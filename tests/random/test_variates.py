import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from checks import assert_distribution, assert_frequencies, assert_mean

from jaxchoice import random

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
DRAWS = 50_000


def keys(count, seed=0):
    return jax.random.split(random.splitmix_key(seed), count)


@pytest.mark.parametrize("make_key", [jax.random.key, random.splitmix_key])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_log_gamma_has_its_law_from_tiny_to_huge_shapes(make_key, dtype):
    shapes = [0.001, 0.3, 1.0, 2.5, 1000.0]
    draws = jax.jit(random.log_gamma)(make_key(0), jnp.tile(jnp.array(shapes, dtype), (DRAWS, 1)))
    assert draws.dtype == dtype
    for shape, column in zip(shapes, draws.T, strict=True):
        assert_distribution(column, scipy.stats.loggamma(shape).cdf)


def test_log_gamma_on_small_arrays_under_vmap():
    draws = jax.jit(jax.vmap(random.log_gamma, (0, None)))(keys(DRAWS), jnp.array([0.4, 1.0]))
    assert_distribution(draws[:, 0], scipy.stats.loggamma(0.4).cdf)
    assert_distribution(draws[:, 1], scipy.stats.loggamma(1.0).cdf)


def test_log_gamma_returns_nan_for_a_bad_shape_and_does_not_hang():
    draws = random.log_gamma(jax.random.key(0), jnp.array([-1.0, 0.0, jnp.nan, jnp.inf, 2.0]))
    assert np.isnan(draws).tolist() == [True, True, True, True, False]


def test_logit_beta():
    draws = jax.jit(random.logit_beta)(keys(1)[0], jnp.full(DRAWS, 0.2), jnp.array(3.0))
    assert_distribution(scipy.special.expit(draws), scipy.stats.beta(0.2, 3).cdf)


def test_inverse_wishart_against_its_marginals_and_moments():
    df, scale = 7.5, jnp.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 3.0]])
    draw = jax.jit(jax.vmap(lambda key: random.inverse_wishart_cholesky(key, df, scale)))
    factors = np.asarray(draw(keys(DRAWS)))
    assert (np.triu(factors, 1) == 0).all()
    matrices = factors @ factors.swapaxes(1, 2)
    for k in range(3):
        distribution = scipy.stats.invgamma((df - 2) / 2, scale=float(scale[k, k]) / 2)
        assert_distribution(matrices[:, k, k], distribution.cdf)
    assert_mean(np.linalg.inv(matrices), df * np.linalg.inv(scale))


def test_categorical_never_draws_a_zero_weight():
    probabilities = np.array([0.0, 0.2, 0.0, 0.5, 0.3, 0.0])
    log_weights = jnp.tile(jnp.log(probabilities) + 900, (DRAWS, 1))
    assert_frequencies(random.categorical(keys(1)[0], log_weights), probabilities)


def test_normals_from_open_uniforms():
    uniform = random.open_uniform(keys(1)[0], (DRAWS,), jnp.float64)
    assert_distribution(random.normal_quantile(uniform), scipy.stats.norm.cdf)
    half = np.finfo(float).eps / 2
    assert np.isfinite(random.normal_quantile(jnp.array([half, 1 - half]))).all()


def test_splitmix_matches_java():
    def longs(key):
        return np.asarray(jax.random.bits(key, (2,), jnp.uint64)).view(np.int64).tolist()

    # From java.util.SplittableRandom(42): nextLong twice, and the same after each of two splits.
    key = random.splitmix_key(42)
    first, second = jax.random.split(key)
    assert longs(key) == [-4767286540954276203, 2949826092126892291]
    assert longs(first) == [-7511033593127921611, 5410762927873577580]
    assert longs(second) == [3560513699464660653, -7271025491080790604]
    assert longs(jax.random.fold_in(key, 1)) == longs(second)


def test_splitmix_streams_of_neighbouring_keys_are_unrelated():
    def stream(number):
        key = jax.random.fold_in(random.splitmix_key(1), number)
        return jax.vmap(lambda k: jax.random.uniform(k, (2,)))(jax.random.split(key)).ravel()

    cells = (np.asarray(jax.vmap(stream)(jnp.arange(DRAWS))).reshape(-1, 8) < 0.5) @ 2 ** np.arange(
        8
    )
    assert_frequencies(cells, np.full(256, 1 / 256))


def test_splitmix_refuses_32_bit_mode():
    with jax.enable_x64(False), pytest.raises(ValueError, match="enable_x64"):
        random.splitmix_key(0)
