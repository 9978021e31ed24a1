"""The GPU's forms of the filters, GHK and the linear algebra, against the CPU's. Both run here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_forms import assert_forms_agree

from jaxchoice._xla import across_chains, linalg
from jaxchoice._xla.platforms import forms_for, on_gpu
from jaxchoice.kernels import backward_filter, ghk, hmc, kalman
from jaxchoice.kernels.leapfrog import Particle, leapfrog
from jaxchoice.kernels.metric import Metric

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


def test_a_compiled_function_is_traced_again_for_the_other_forms():
    which = jax.jit(lambda: jnp.array(on_gpu()))
    with forms_for("cpu"):
        assert not which()
    with forms_for("gpu"):
        assert which()


def test_stacks_of_matrices():
    rng = np.random.default_rng(0)
    square = rng.normal(size=(2, 3, 5, 5))
    positive, sides = square @ square.mT + np.eye(5), rng.normal(size=(2, 3, 5, 2))
    assert_forms_agree(linalg.inverse_root, positive)
    assert_forms_agree(linalg.inverse_and_log_determinant, 9 * np.eye(5) + square)
    assert_forms_agree(linalg.diagonals, square)
    found = jax.vmap(linalg.solve_stack, (0, None))(square, sides[0])
    np.testing.assert_allclose(found, np.linalg.solve(square, sides[0]), 1e-9)


@pytest.mark.parametrize("shared", [0, 3])
def test_a_metric_as_one_block(shared):
    rng = np.random.default_rng(0)
    blocks = (rng.normal(size=shape) for shape in [(shared, shared), (4, 2, shared), (4, 2, 2)])

    def both_ways(metric, vector):
        metric = metric.for_the_device()
        return metric.shift(vector), metric.pull(vector)

    assert_forms_agree(both_ways, Metric(*blocks), rng.normal(size=shared + 8))


def markets(periods):
    """A walk, a fixed state, white noise and a state that the markets share, with one gap."""
    rng = np.random.default_rng(periods)
    regressors = rng.normal(size=(2, periods, 3, 4))
    regressors[0, periods // 2] = 0
    evidence = kalman.Evidence(regressors.mT @ regressors, regressors.sum(2))
    loadings = backward_filter.Loadings(
        np.tile(np.eye(4)[:, 3:], (2, 1, 1)),
        np.tile(np.eye(4)[:, :3], (2, 1, 1)),
        np.tile([1.0, 1, 0, 1], (periods - 1, 1)) * rng.uniform(0.8, 1, (periods - 1, 4)),
        np.eye(4)[:, [0, 2]] + np.eye(4)[:, [2, 1]] / 3,
    )
    sds = rng.uniform(5, 10, (2, 3)), rng.uniform(0.1, 1, (2, periods - 1, 2))
    return loadings, backward_filter.Scales(*sds), evidence


@pytest.mark.parametrize(
    "periods", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 48))]
)
def test_the_markets_filter_its_gradient_and_its_draws(periods):
    def everything(*system):
        def normals(number, like):
            return jnp.sin(number + jnp.arange(like.size)).reshape(like.shape)

        value_and_gradient = jax.value_and_grad(backward_filter.log_evidence, (1, 2))
        return value_and_gradient(*system), backward_filter.paths(normals, *system)

    assert_forms_agree(everything, *markets(periods))


@pytest.mark.slow
@pytest.mark.parametrize("periods", [1, 6])
def test_the_kalman_filter_its_smoothers_and_their_gradient(periods):
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.1, 0.6, (periods, 3)) * [1, 0, 1]
    dynamics = kalman.Dynamics(
        rng.normal(size=3), np.diag([100, 4, 1.0]) + 1, np.tile([1, 1, 0.7], (periods, 1)), noise
    )
    present = rng.random((periods, 4)) < 0.7
    readings = kalman.Readings(
        rng.normal(size=present.shape), rng.normal(size=(periods, 4, 3)), np.array(0.3), present
    )

    def everything(dynamics, readings):
        return (
            jax.value_and_grad(kalman.kalman_filter, has_aux=True)(dynamics, readings),
            kalman.kalman_smoother(dynamics, readings),
            kalman.simulation_smoother(jax.random.key(0), dynamics, readings),
        )

    assert_forms_agree(everything, dynamics, readings)


@pytest.mark.parametrize("most_written_out", [4, pytest.param(3, marks=pytest.mark.slow)])
def test_ghk(most_written_out, monkeypatch):
    monkeypatch.setattr(ghk, "MOST_WRITTEN_OUT", most_written_out)
    rng = np.random.default_rng(0)
    covariances = np.array([np.cov(rng.normal(size=(4, 12))) for _ in range(3)])
    member = np.arange(7) % 3 == np.arange(3)[:, None]
    signs = rng.choice([-1.0, 0, 1], (4, 7), p=[0.4, 0.2, 0.4])

    def everything(means, roots, precisions, member, signs, uniforms):
        path = ghk.trace(means, roots, member, signs, uniforms)
        latents = ghk.redraw_latents(jax.random.key(0), signs, means, precisions, member, signs)
        return path, ghk.gradients(path, roots, member, signs), latents

    matrices = np.linalg.cholesky(covariances), np.linalg.inv(covariances)
    means, uniforms = 3 * rng.normal(size=signs.shape), rng.random(signs.shape)
    assert_forms_agree(everything, means, *matrices, member, signs, uniforms)


def test_leapfrog_steps_in_blocks():
    def end(block):
        start = Particle(jnp.array([1.0, -2]), jnp.array([0.3, 0.1]))
        return leapfrog(start, lambda x: (-(x**3), None), 0.1, jnp.array(12), block)[:2]

    np.testing.assert_allclose(end(4), end(1), 1e-12)


def test_vectorised_chains_share_a_trajectorys_length():
    keys, steps = jax.random.split(jax.random.key(0), 6), jnp.array(30)
    apart = jax.vmap(hmc.varied, (0, None))(keys, steps)
    # JAX refuses an output axis of None for anything that could differ between the chains.
    shared = jax.vmap(hmc.varied, (0, None), None, across_chains.AXIS)(keys, steps)
    assert len(set(apart.tolist())) > 1
    assert shared == apart[0]


def test_work_that_no_chain_wants_is_skipped():
    calls = []

    def doubled_if_negative(x):
        def work():
            jax.debug.callback(lambda: calls.append(1))
            return 2 * x

        return across_chains.only_if(x < 0, work, x)

    chains = jax.jit(jax.vmap(doubled_if_negative, axis_name=across_chains.AXIS))
    assert chains(jnp.array([1.0, 2])).tolist() == [1, 2]
    jax.effects_barrier()
    assert not calls
    assert chains(jnp.array([1.0, -2])).tolist() == [1, -4]
    jax.effects_barrier()
    assert calls
