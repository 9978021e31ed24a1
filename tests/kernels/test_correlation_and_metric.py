import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from checks import assert_mean

from jaxchoice.kernels import correlation, metric

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.standard
def test_coordinates_and_roots_are_inverses():
    free = jnp.array(np.random.default_rng(0).normal(0, 2, 10))
    root = correlation.correlation_root(free, 5)
    np.testing.assert_allclose(np.diag(root @ root.T), 1)
    scaled = jnp.arange(1, 6)[:, None] * root
    np.testing.assert_allclose(correlation.correlation_coordinates(scaled), free)


@pytest.mark.standard
@pytest.mark.parametrize("df", [4.5, 12.0])
def test_the_prior_is_that_of_an_inverse_wisharts_correlations(df):
    """Stein's identity: the true density's score has mean 0, and covariance -I with its draws."""
    matrices = scipy.stats.invwishart.rvs(df, np.eye(4), 40_000, np.random.default_rng(0))
    free = jax.vmap(correlation.correlation_coordinates)(jnp.array(np.linalg.cholesky(matrices)))
    score = jax.vmap(jax.grad(lambda x: correlation.correlation_log_prior(x, 4, df)))(free)
    assert_mean(score, 0)
    assert_mean(score[:, :, None] * free[:, None], -np.eye(6))


@pytest.fixture
def normal():
    """A precision in which four groups of two depend on each other only through three shared."""
    rng = np.random.default_rng(0)
    root = scipy.linalg.block_diag(3 * np.eye(3), *(rng.normal(size=(4, 2, 2)) + 4 * np.eye(2)))
    root[:, :3] += rng.normal(size=(11, 3))
    precision = root.T @ root
    own = np.stack([precision[k : k + 2, k : k + 2] for k in range(3, 11, 2)])
    return precision, (precision[:3, :3], precision[3:, :3].reshape(4, 2, 3), own)


def as_matrix(found):
    return np.column_stack([found.shift(column) for column in np.eye(11)])


def test_the_metric_whitens_and_stays_exact(normal):
    precision, blocks = normal
    found = metric.from_curvature(*blocks)
    root = as_matrix(found)
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(11), atol=1e-12)
    np.testing.assert_allclose(found.pull(precision[0]), precision[0] @ root, atol=1e-12)
    few = np.random.default_rng(1).normal(size=(3, 11)) @ root.T
    np.testing.assert_allclose(
        as_matrix(metric.refined(found, few, -few @ precision)), root, atol=1e-9
    )


def test_draws_correct_a_wrong_metric(normal):
    precision, blocks = normal
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(11), np.linalg.inv(precision), 5000
    )
    wrong = metric.from_curvature(*(4 * block for block in blocks))
    root = as_matrix(metric.refined(wrong, draws, -draws @ precision))
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(11), atol=0.02)


def test_only_real_width_lengthens_trajectories(normal):
    precision, blocks = normal
    exact = metric.from_curvature(*blocks)
    draws = np.random.default_rng(1).multivariate_normal(
        np.zeros(11), np.linalg.inv(precision), 2000
    )
    assert metric.widest(exact, draws) < 1.05
    draws[:, 6] *= 3
    assert metric.widest(exact, draws) == pytest.approx(3, rel=0.1)
