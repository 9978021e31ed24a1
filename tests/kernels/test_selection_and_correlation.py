import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import LARGEST_Z, assert_distribution, assert_frequencies, assert_mean, z_scores

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import spike_slab, uniform_correlation
from jaxchoice.kernels.uniform_correlation import (
    margins_gradient,
    margins_log_prior,
)
from jaxchoice.random import splitmix_key

pytestmark = pytest.mark.usefixtures("x64")
CHAINS = 8000


def keys():
    return jax.random.split(splitmix_key(1), CHAINS)


def regression(likeness):
    """Five terms, of which the first is always in, and the last two resemble each other."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 5))
    x[:, 4] = likeness * x[:, 3] + (1 - likeness**2) ** 0.5 * x[:, 4]
    y = x @ [0.1, 0.45, 0, 1.5, 0] + rng.normal(size=25)
    variance, odds = np.array([2, 1, 0.5, 3, 1.5]), np.array([np.inf, -0.5, 0.3, -3, -3])
    models = np.array([(True, *m) for m in itertools.product([False, True], repeat=4)])
    logs, means = [], []
    for model in models:
        covariance = np.eye(25) + (x * variance * model) @ x.T
        logs.append(scipy.stats.multivariate_normal(cov=covariance).logpdf(y))
        logs[-1] += odds[1:] @ model[1:]
        means.append(variance * model * (x.T @ np.linalg.solve(covariance, y)))
    chances = scipy.special.softmax(logs)
    arrays = x.T @ x, x.T @ y, spike_slab.Slab(jnp.asarray(variance), jnp.asarray(odds))
    return jax.device_put(arrays), chances, chances @ means


@pytest.mark.standard
@pytest.mark.parametrize(("block", "likeness", "sweeps"), [(True, 0.999, 15), (False, 0.5, 200)])
def test_inclusion_matches_enumeration(block, likeness, sweeps):
    arrays, chances, mean = regression(likeness)

    def one_at_a_time(key, gram, cross, slab, beta):
        state = spike_slab.Selection(beta, beta != 0)
        return tuple(spike_slab.single_site_step(key, state, gram, cross, slab)[0])

    update = spike_slab.update_spike_slab if block else one_at_a_time

    def chain(key):
        def sweep(number, state):
            return update(jax.random.fold_in(key, number), *arrays, state[block])

        return jax.lax.fori_loop(0, sweeps, sweep, (jnp.zeros(5), jnp.arange(5) == 0))

    beta, included = jax.device_get(jax.jit(jax.vmap(chain))(keys()))
    assert ((beta != 0) == included).all()
    assert_frequencies(included[:, 1:] @ [8, 4, 2, 1], chances)
    assert_mean(beta, mean)


def test_the_block_draw_has_the_regressions_posterior():
    (gram, cross, slab), _, _ = regression(0.9)
    included = np.array([True, False, True, True, True])
    state = spike_slab.Selection(jnp.zeros(5), jnp.asarray(included))
    draw = jax.vmap(lambda key: spike_slab.block_step(key, state, gram, cross, slab)[0])
    beta, after = jax.device_get(jax.jit(draw)(keys()))
    assert (after == included).all()
    assert not beta[:, 1].any()
    covariance = np.linalg.inv((gram + np.diag(1 / slab.variance))[np.ix_(included, included)])
    errors = beta[:, included] - covariance @ cross[included]
    assert_mean(errors, 0)
    assert_mean(errors[:, :, None] * errors[:, None], covariance)


def prior_and_scatter(count, uniform_margins=False, dim=4):
    """Correlation matrices by rejection or from an inverse Wishart, and a scatter from each."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.uniform(-1, 1, (8 * CHAINS, dim, dim)), 1)
    matrices = upper + upper.mT + np.eye(dim)
    roots = np.linalg.cholesky(matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0][:CHAINS])
    if uniform_margins:
        roots = np.linalg.cholesky(scipy.stats.invwishart(dim + 1, np.eye(dim)).rvs(CHAINS, rng))
        roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    vectors = roots @ rng.normal(size=(CHAINS, dim, count))
    return roots, vectors @ vectors.mT


def largest_z(roots, moved, scatter):
    def features(roots):
        matrices, (first, second) = roots @ roots.mT, np.triu_indices(roots.shape[1], 1)
        values, logs = matrices[:, first, second], np.linalg.slogdet(matrices)[1]
        distance = np.log(np.trace(np.linalg.solve(matrices, scatter), 0, 1, 2))
        return np.column_stack([values**2, values * scatter[:, first, second], logs, distance])

    return np.abs(z_scores(features(moved) - features(roots))).max()


@partial(jax.jit, static_argnums=4)
def moved(keys, roots, scatters, count, uniform_margins):
    update = partial(uniform_correlation.step, uniform_margins=uniform_margins)

    def chain(key, root, scatter):
        def sweep(number, root):
            return update(jax.random.fold_in(key, number), root, scatter, count)[0]

        return jax.lax.fori_loop(0, 10, sweep, root)

    return jax.vmap(chain)(keys, roots, scatters)


@pytest.mark.standard
@pytest.mark.parametrize("count", [2, 8, 300])
@pytest.mark.parametrize("uniform_margins", [False, True])
def test_the_correlation_update_keeps_the_joint_law(count, uniform_margins):
    roots, scatter = prior_and_scatter(count, uniform_margins)
    new = np.asarray(moved(keys(), roots, scatter, jnp.array(float(count)), uniform_margins))
    np.testing.assert_allclose((new**2).sum(2), 1)
    assert (new != roots).any((1, 2)).mean() > 0.9
    assert largest_z(roots, new, scatter) < LARGEST_Z


@pytest.mark.standard
def test_the_update_for_the_other_prior_is_caught():
    roots, scatter = prior_and_scatter(8, uniform_margins=True)
    new = np.asarray(moved(keys(), roots, scatter, jnp.array(8.0), False))
    assert largest_z(roots, new, scatter) > LARGEST_Z


def test_the_gradient_of_the_prior_with_uniform_margins():
    root = prior_and_scatter(1)[0][0]
    matrix = jnp.asarray(root @ root.T)
    expected = jax.jit(jax.grad(lambda at: margins_log_prior(inverse_root(at))))(matrix)
    np.testing.assert_allclose(margins_gradient(jnp.asarray(np.linalg.inv(root))), expected)


@pytest.mark.standard
@pytest.mark.parametrize(("uniform_margins", "shape"), [(False, 2), (True, 1)])
def test_with_no_vectors_it_draws_from_the_prior(uniform_margins, shape):
    start = np.tile(np.eye(4), (CHAINS, 1, 1))
    roots = np.asarray(moved(keys(), start, 0 * start, jnp.array(0.0), uniform_margins))
    for values in (roots @ roots.mT)[:, *np.triu_indices(4, 1)].T:
        assert_distribution(values, scipy.stats.beta(shape, shape, -1, 2).cdf)


def test_the_papers_parameter_expanded_draw_does_not_keep_it():
    """Appendix A(8), with the utilities left as they were. This is why it is not offered."""
    (roots, scatter), rng, dim = prior_and_scatter(8), np.random.default_rng(1), 4

    def unit(matrices):
        sd = np.sqrt(matrices.diagonal(0, 1, 2))
        return matrices / sd[:, None] / sd[..., None]

    current = roots @ roots.mT
    for _ in range(10):
        half = np.linalg.cholesky(np.linalg.inv(unit(scatter))) @ rng.normal(size=(CHAINS, dim, 8))
        proposed = unit(np.linalg.inv(half @ half.mT))
        ratio = (np.linalg.det(proposed) / np.linalg.det(current)) ** ((dim + 1) / 2)
        current = np.where((rng.random(CHAINS) < ratio)[:, None, None], proposed, current)
    assert largest_z(roots, np.linalg.cholesky(current), scatter) > 2 * LARGEST_Z
