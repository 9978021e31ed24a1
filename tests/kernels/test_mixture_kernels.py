"""Each move starts from exact draws of an enumerated target, and must leave them exact."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from checks import assert_distribution, assert_frequencies, assert_mean
from scipy.special import betaln, softmax

from jaxchoice.kernels import sticks
from jaxchoice.kernels.split_merge import split_merge
from jaxchoice.random import logit_beta, splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
DRAWS, UNITS, CAPACITY, ALPHA = 60_000, 4, 4, 1.3
LABELLINGS = np.array(list(itertools.product(range(CAPACITY), repeat=UNITS)))
PRIOR = 2.0, 1.5


def sizes_of(labels):
    return np.bincount(labels, minlength=CAPACITY).astype(float)


def log_prior(sizes, alpha):
    return sum(
        betaln(1 + sizes[h], alpha + sizes[h + 1 :].sum()) - betaln(1, alpha)
        for h in range(len(sizes) - 1)
    )


def repeat(move, starts, times):
    def chain(key, start):
        return jax.lax.scan(lambda x, k: (move(k, x), None), start, jax.random.split(key, times))[0]

    return jax.jit(jax.vmap(chain))(jax.random.split(splitmix_key(0), DRAWS), starts)


def assert_keeps(move, log_target):
    target = softmax(log_target)
    starts = np.random.default_rng(0).choice(len(target), DRAWS, p=target)
    ends = np.asarray(repeat(move, LABELLINGS[starts], 10)) @ CAPACITY ** np.arange(UNITS)[::-1]
    assert (ends != starts).mean() > 0.3
    assert_frequencies(ends, target)


def test_labels_log_prior_is_the_product_of_beta_functions_and_sums_to_one():
    sizes = np.array([sizes_of(labels) for labels in LABELLINGS])
    values = jax.vmap(sticks.labels_log_prior, (0, None))(jnp.asarray(sizes), jnp.array(ALPHA))
    np.testing.assert_allclose(values, [log_prior(s, ALPHA) for s in sizes], atol=1e-12)
    assert np.exp(values).sum() == pytest.approx(1)


def test_swap_labels():
    def move(key, labels):
        sizes = jnp.zeros(CAPACITY).at[labels].add(1)
        return jnp.argsort(sticks.swap_labels(key, sizes, jnp.array(ALPHA)))[labels]

    assert_keeps(move, [log_prior(sizes_of(labels), ALPHA) for labels in LABELLINGS])


def test_swaps_reach_every_order_from_one_that_puts_the_largest_cluster_last():
    orders = np.array(list(itertools.permutations(range(CAPACITY))))
    sizes = np.array([0.0, 1.0, 3.0, 10.0])

    def move(key, order):
        return order[sticks.swap_labels(key, jnp.asarray(sizes)[order], jnp.array(ALPHA))]

    ends = np.asarray(repeat(move, np.tile(orders[0], (DRAWS, 1)), 10))
    reached = (ends[:, None] == orders).all(2).argmax(1)
    assert_frequencies(reached, softmax([log_prior(sizes[order], ALPHA) for order in orders]))


@pytest.mark.parametrize("hidden", [False, True])
def test_split_merge(hidden):
    bits = np.array([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1]], bool)
    a, b = shapes = np.array([[0.4, 0.7, 1.0], [0.9, 0.5, 2.0]])

    known = ~(hidden & np.eye(4, 3, dtype=bool))

    def evidence(group):
        ones, zeros = ((bits == value)[group] & known[group] for value in (True, False))
        return (betaln(a + ones.sum(0), b + zeros.sum(0)) - betaln(a, b)).sum()

    def move(key, labels):
        fixed = jnp.asarray(bits), jnp.asarray(shapes), jnp.array(ALPHA)
        return split_merge(key, labels, *fixed, CAPACITY, jnp.asarray(known) if hidden else None)[0]

    assert_keeps(
        move,
        [
            log_prior(sizes_of(z), ALPHA) + sum(evidence(z == h) for h in range(CAPACITY))
            for z in LABELLINGS
        ],
    )


def test_concentration_reaches_its_conditional_from_a_fixed_start():
    sizes, prior = np.array([5.0, 0.0, 2.0, 1.0]), sticks.ConcentrationPrior(*map(jnp.array, PRIOR))
    grid = np.linspace(1e-6, 30, 30_000)
    density = np.exp(log_prior(sizes, grid)) * scipy.stats.gamma.pdf(grid, 2, scale=1 / 1.5)
    cdf = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)

    def move(key, alpha):
        return sticks.draw_concentration(key, jnp.asarray(sizes), alpha, prior)

    assert_distribution(
        repeat(move, jnp.full(DRAWS, 8.0), 8), lambda x: np.interp(x, grid, cdf / cdf[-1])
    )


def test_sticks_give_the_conjugate_mean_weights():
    def move(key, _):
        logits = logit_beta(key, *sticks.stick_shapes(jnp.array([3.0, 0.0, 2.0]), jnp.array(ALPHA)))
        return jnp.exp(sticks.log_weights_of(logits))

    first, second = 4 / (6 + ALPHA), 1 / (3 + ALPHA)
    expected = [first, (1 - first) * second, (1 - first) * (1 - second)]
    assert_mean(repeat(move, jnp.zeros((DRAWS, 3)), 1), expected)


def test_move_weights_keeps_the_posterior_with_labels_summed_out():
    rng = np.random.default_rng(0)
    likelihood = np.array([[1.0, 0.2, 0.6], [0.1, 1.0, 0.7], [0.3, 0.2, 1.0]])
    alpha = rng.gamma(3, 1 / 1.5, 20 * DRAWS)
    left = rng.random((alpha.size, 2)) ** (1 / alpha[:, None])
    weights = np.column_stack([1 - left[:, 0], left[:, 0] * (1 - left[:, 1]), left.prod(1)])
    exact = rng.random(alpha.size) < (weights @ likelihood.T).prod(1)
    starts = (np.log1p(-left) - np.log(left))[exact][:DRAWS], alpha[exact][:DRAWS]
    prior = sticks.ConcentrationPrior(jnp.array(3.0), jnp.array(1.5))

    def move(key, state):
        return sticks.move_weights(key, jnp.log(likelihood), *state, prior, jnp.array([0.3]), 5)[:2]

    before, after = (np.tanh(np.column_stack(s) / 3) for s in (starts, repeat(move, starts, 8)))
    assert np.corrcoef(before[:, 2], after[:, 2])[0, 1] < 0.3
    assert_mean(np.hstack([after - before, after**2 - before**2]), 0)
