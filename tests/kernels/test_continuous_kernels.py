import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import assert_distribution, assert_mean
from jaxchoice.kernels.slice import slice_step

from jaxchoice.kernels import hierarchy, hmc, tailored
from jaxchoice.random import open_uniform, splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
UNITS, SHAPE = 30_000, 1.5


def log_density(x):
    """The log of a gamma variate: skewed, and steep on one side."""
    return (SHAPE * x - jnp.exp(x)).sum(-1)


def cached_move(key, x):
    def target(shift):
        return hmc.Point(log_density(x + shift), SHAPE - jnp.exp(x + shift), x + shift)

    # Moving to the cache, not by the shift, checks that a rejected unit keeps its old cache.
    return hmc.hmc_step(key, target, target(0 * x), jnp.full(UNITS, 0.9), 3)[1].cache


def rough_move(key, x):
    def target(shift):
        return hmc.Point(log_density(x + shift), SHAPE - jnp.exp(x + shift))

    def wrong(shift):
        return 0.8 - x - shift

    return x + hmc.hmc_step(key, target, target(0 * x), jnp.full(UNITS, 0.6), 3, wrong)[0]


def force_move(key, x):
    target = lambda s: log_density(x + s), lambda s: SHAPE - jnp.exp(x + s)
    return x + hmc.hmc_step_by_force(key, *target, x.shape[1], jnp.full(UNITS, 0.9), 3)[0]


def tailored_move(key, x):
    def one(uniform, position):
        def curvature(at):
            return SHAPE - jnp.exp(at), jnp.diag(jnp.exp(at))

        return tailored.tailored_step(uniform, log_density, curvature, position, 0 * position + 3)[
            0
        ]

    return jax.vmap(one)(open_uniform(key, (UNITS, x.shape[1] + tailored.EXTRA_UNIFORMS), float), x)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("move", [cached_move, rough_move, force_move, tailored_move])
def test_move_reaches_a_skewed_target(move, dim):
    keys = jax.random.split(splitmix_key(0), 60)
    ends, _ = jax.lax.scan(lambda x, key: (move(key, x), None), jnp.zeros((UNITS, dim)), keys)
    assert_distribution(ends[:, -1], scipy.stats.loggamma(SHAPE).cdf)


def test_a_proposal_that_is_not_finite_is_rejected():
    start = hmc.Point(jnp.zeros(3), jnp.zeros((3, 1)))
    broken = hmc.Point(jnp.array([jnp.nan, -jnp.inf, 0]), jnp.zeros((3, 1)))
    shift, end, acceptance = hmc.hmc_step(
        jax.random.key(0), lambda _: broken, start, jnp.ones(3), 1
    )
    assert acceptance.tolist() == [0, 0, 1]
    assert (shift[:, 0] == 0).tolist() == [True, True, False]
    assert np.isfinite(end.log_density).all()


def test_zero_gain_leaves_step_sizes_exactly_alone():
    size = jnp.array([0.123, 1.5])
    assert (hmc.adapt_step_size(size, jnp.array([0.0, 1.0]), jnp.array(0.0)) == size).all()


def test_cholesky_prior_is_scipys_inverse_wishart_times_the_jacobian():
    rng, triangle = np.random.default_rng(0), np.tril_indices(3)
    prior = hierarchy.CovariancePrior(jnp.array(5.5), jnp.array([1.0, 2.0, 0.5]))

    def covariance(entries):
        factor = jnp.zeros((3, 3)).at[triangle].set(entries)
        return factor @ factor.T

    gaps = []
    for entries in rng.uniform(0.3, 2, (4, 6)):
        jacobian = jax.jacobian(lambda e: covariance(e)[triangle])(entries)
        exact = scipy.stats.invwishart.logpdf(covariance(entries), 5.5, np.diag(prior.scale))
        ours = hierarchy.cholesky_log_prior(jnp.linalg.cholesky(covariance(entries)), prior)
        gaps.append(exact + np.linalg.slogdet(jacobian)[1] - ours)
    assert np.ptp(gaps) < 1e-9


def test_draw_mean_against_dense_algebra():
    own = jnp.asarray(np.random.default_rng(0).normal(1, 1, (5, 2)))
    cholesky = jnp.array([[1.0, 0], [0.8, 0.5]])
    mean, variance = jnp.array([0.5, -1.0]), jnp.array([0.3, 2.0])
    draws = jax.vmap(lambda key: hierarchy.draw_mean(key, own, cholesky, mean, variance))(
        jax.random.split(splitmix_key(0), UNITS)
    )
    precision = np.linalg.inv(cholesky @ cholesky.T)
    covariance = np.linalg.inv(5 * precision + np.diag(1 / variance))
    centred = draws - covariance @ (precision @ own.sum(0) + mean / variance)
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], covariance)


@pytest.mark.parametrize(
    ("distribution", "log_density", "width"),
    [
        (scipy.stats.beta(0.5, 4), lambda x: jax.scipy.stats.beta.logpdf(x, 0.5, 4), None),
        (scipy.stats.gumbel_r(), lambda x: -x - jnp.exp(-x), 3.0),
    ],
)
def test_slice_sampling_finds_its_target(distribution, log_density, width):
    def chain(key):
        def step(number, x):
            return slice_step(jax.random.fold_in(key, number), log_density, x, width)

        return jax.lax.fori_loop(0, 100, step, jnp.array(0.9))

    assert_distribution(
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 10_000)), distribution.cdf
    )
