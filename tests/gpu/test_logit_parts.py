"""The GPU's forms of what the logits' sweeps are made of, all run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from both_forms import assert_forms_agree
from checks import assert_distribution, assert_mean

from jaxchoice import random
from jaxchoice._xla import across_chains, by_label
from jaxchoice._xla.platforms import forms_for
from jaxchoice.kernels import correlation, hmc, sticks
from jaxchoice.random import rejection

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


def as_chains(function):
    def run(*arguments):
        with forms_for("gpu"):
            return jax.jit(jax.vmap(function, axis_name=across_chains.AXIS))(*arguments)

    return run


@pytest.mark.parametrize(
    ("units", "rows"), [(9, 5), (900, 60), (200, 300)], ids=["fused", "product", "sorted"]
)
def test_sums_and_look_ups_by_label(units, rows):
    rng = np.random.default_rng(0)
    labels, values = rng.integers(1, rows - 1, units), rng.normal(size=(units, 3))

    def work(table, labels, values):
        gradients = [
            jax.grad(lambda table, f=f: (jnp.sin(f(table, labels)) * values).sum())(table)
            for f in (by_label.rows_of, by_label.rows_of_long)
        ]
        replaced = [by_label.with_rows(table, jnp.array([3, 0, 2][:n]), values[:n]) for n in (2, 3)]
        return by_label.totals(values, labels, rows), gradients, replaced

    assert_forms_agree(work, rng.normal(size=(rows, 3)), labels, values)


def test_a_correlation_matrix_and_its_priors_derivatives():
    def work(free):
        root = correlation.correlation_root(free, 4)
        curvature = jax.hessian(correlation.correlation_log_prior)(free, 4, 5.0)
        return root, correlation.correlation_coordinates(root), curvature

    assert_forms_agree(work, np.random.default_rng(0).normal(size=6))


def test_swapping_labels_gives_the_same_order():
    sizes = np.random.default_rng(0).poisson(1.0, (200, 9)) ** 2.0
    swap = jax.vmap(lambda key, sizes: sticks.swap_labels(key, sizes, jnp.array(0.7)))
    assert_forms_agree(swap, jax.random.split(random.splitmix_key(0), 200), sizes)


def test_a_trajectory_in_blocks_ends_where_it_would_have():
    def target(x):
        return hmc.Point(-(x**4).sum(1) / 4, -(x**3))

    def move(steps):
        state, key = (
            hmc.HmcState(jnp.ones((3, 2)), target(jnp.ones((3, 2)))),
            random.splitmix_key(0),
        )
        return hmc.step(key, state, target, jnp.full(3, 0.2), steps, block=4)

    assert_forms_agree(lambda steps: jax.lax.map(move, steps), jnp.array([1, 4, 7, 9]))


@pytest.mark.parametrize("second_round", [rejection.SECOND_ROUND, 2.9])
def test_gamma_variates_have_their_distribution_however_many_rounds_they_take(
    monkeypatch, second_round
):
    """With 2.9, a round has one attempt, so that many chains need later rounds."""
    monkeypatch.setattr(rejection, "SECOND_ROUND", second_round)
    shapes, keys = jnp.array([0.01, 1.0, 30.0]), jax.random.split(random.splitmix_key(0), 50_000)
    draws = as_chains(lambda key: random.log_gamma(key, shapes))(keys)
    for shape, column in zip(shapes, draws.T, strict=True):
        assert_distribution(column, scipy.stats.loggamma(float(shape)).cdf)


def test_polya_gamma_variates_have_their_mean_and_laplace_transform():
    tilts, keys = np.array([0.5, 3.2, 20]), jax.random.split(random.splitmix_key(0), 50_000)
    draws = np.asarray(as_chains(lambda key: random.polya_gamma(key, jnp.asarray(tilts)))(keys))
    assert_mean(draws, np.tanh(tilts / 2) / (2 * tilts))
    assert_mean(np.exp(-8 * draws), np.cosh(tilts / 2) / np.cosh(np.sqrt(tilts**2 / 4 + 4)))


def warmed_up(adapt, sds, sweeps=100):
    """Each chain's step size after warm-up on a normal with its sd, and its last acceptances."""

    def chain(key, sd):
        def target(x):
            return hmc.Point(-((x / sd) ** 2).sum(1) / 2, -x / sd**2)

        def sweep(carry, number):
            state, size = carry
            state, info = hmc.step(jax.random.fold_in(key, number), state, target, size, 3)
            gain = 2 / (number + 10) ** 0.6
            return (state, adapt(size, info.acceptance, gain)), info.acceptance[0]

        start = sd * jnp.ones((1, 20))
        carry = hmc.HmcState(start, target(start)), jnp.full(1, 0.1)
        (_, size), acceptance = jax.lax.scan(sweep, carry, jnp.arange(sweeps))
        return size[0], acceptance[sweeps // 2 :].mean()

    return as_chains(chain)(jax.random.split(random.splitmix_key(0), sds.size), sds)


def test_pooled_step_sizes_agree_more_closely_and_leave_no_chain_stuck():
    sds = jnp.full(64, 0.5).at[0].set(0.02)
    alone, _ = warmed_up(hmc.adapt_step_size, sds)
    pooled, acceptance = warmed_up(hmc.adapt_pooled_step_size, sds)
    assert np.log(pooled[1:]).std() < np.log(alone[1:]).std() / 2
    assert abs(acceptance[1:].mean() - hmc.TARGET_ACCEPTANCE) < 0.05
    assert acceptance[0] > 0.1


def test_pooling_changes_no_step_size_after_warm_up():
    sizes, acceptance = jnp.array([[0.1, 0.2], [0.4, 0.9]]), jnp.array([[0.0, 0.5], [0.0, 1.0]])
    adapt = as_chains(lambda size, rate: hmc.adapt_pooled_step_size(size, rate, jnp.array(0.0)))
    np.testing.assert_array_equal(adapt(sizes, acceptance), sizes)
