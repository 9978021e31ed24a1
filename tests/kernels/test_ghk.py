import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from checks import assert_gradients, assert_mean

from jaxchoice.kernels import ghk
from jaxchoice.random import halton

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


def problem(groups=3, items=5, cases=7):
    rng = np.random.default_rng(0)
    roots = np.linalg.cholesky([np.cov(rng.normal(size=(items, 12))) for _ in range(groups)])
    member = np.arange(cases) % groups == np.arange(groups)[:, None]
    signs = rng.choice([-1.0, 0, 1], (items, cases), p=[0.4, 0.2, 0.4])
    means, uniforms = rng.normal(size=signs.shape), rng.random(signs.shape)
    return jax.device_put((means, roots, member, signs, uniforms))


@pytest.mark.slow
def test_probabilities_match_scipys():
    means, roots, _, signs, _ = problem()
    nodes = jax.vmap(lambda key: halton(key, 5000, 5))(jax.random.split(jax.random.key(0), 60))
    found = np.exp([ghk.ghk_log_probability(means.T, roots[0], signs.T, own) for own in nodes])
    exact = []
    for mean, sign in zip(*np.array([means.T, signs.T]), strict=True):
        covariance, effort = np.asarray(roots[0] @ roots[0].T), {"abseps": 1e-12, "maxpts": 10**6}
        distribution = scipy.stats.multivariate_normal(mean, covariance, seed=1, **effort)
        upper, lower = np.where(sign < 0, 0, np.inf), np.where(sign > 0, 0, -np.inf)
        exact.append(distribution.cdf(upper, lower_limit=lower))
    np.testing.assert_allclose(found.mean(0), exact, rtol=3e-3)


def test_a_probability_too_small_for_a_double_has_the_right_log():
    """With one common factor, it is an integral in one dimension."""
    means, factor = np.array([-40.0, -38, -41]), np.linspace(0, 100, 200_001)
    logs = scipy.special.log_ndtr(means[:, None] * 2**0.5 + factor).sum(0)
    exact = scipy.special.logsumexp(logs + scipy.stats.norm.logpdf(factor)) + np.log(factor[1])
    root, nodes = jnp.linalg.cholesky((1 + jnp.eye(3)) / 2), halton(jax.random.key(0), 20_000, 3)
    found = ghk.ghk_log_probability(jnp.asarray(means), root, jnp.ones(3), nodes)
    assert exact < -1000
    assert found == pytest.approx(exact, abs=0.02)


def test_the_written_gradients_are_the_true_ones():
    means, roots, member, signs, uniforms = problem()

    def total(means, roots, logs):
        return ghk.trace(means, jnp.tril(roots), member, signs, jnp.exp(logs)).log_weights.sum()

    assert_gradients(total, means, roots, jnp.log(uniforms))
    found = ghk.gradients(ghk.trace(means, roots, member, signs, uniforms), roots, member, signs)
    automatic = jax.grad(total, (0, 1, 2))(means, roots, jnp.log(uniforms))
    for ours, theirs in zip(found, automatic, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-10, 1e-12)


def test_a_path_has_the_signs_and_gives_back_its_uniforms():
    means, roots, member, signs, uniforms = problem()
    path = ghk.trace(20 * means, roots, member, signs, uniforms)
    latents = 20 * means + ghk.own(member, roots @ path.shocks)
    assert (signs * latents >= 0).all()
    found = ghk.uniforms_of(latents, 20 * means, jnp.linalg.inv(roots), member, signs)
    np.testing.assert_allclose(found, uniforms, 1e-8)


def test_the_gibbs_scan_reaches_the_truncated_law():
    rng, count = np.random.default_rng(0), 20_000
    covariance = np.array([[1, 0.6, -0.3], [0.6, 2, 0.4], [-0.3, 0.4, 1]])
    mean, sign = np.array([0.5, 0.3, -1]), np.array([-1.0, 1, 0])
    exact = rng.multivariate_normal(mean, covariance, 20 * count)
    exact = exact[(exact * sign >= 0).all(1)][:count]
    means, signs = (jnp.tile(x[:, None], count) for x in (mean, sign))
    fixed = means, jnp.linalg.inv(covariance)[None], jnp.ones((1, count), bool), signs
    found = jax.lax.fori_loop(
        0, 30, lambda k, y: ghk.redraw_latents(jax.random.key(k), y, *fixed), 3 * signs
    ).T
    assert_mean(np.hstack([found - exact, found**2 - exact**2]), 0)
    assert_mean(found * found[:, [2]] - exact * exact[:, [2]], 0)
