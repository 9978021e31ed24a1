"""The conjoint models' GPU forms against their CPU forms, with both run on the CPU."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from checks import assert_distribution

import jaxchoice as jc
from jaxchoice._xla import across_chains
from jaxchoice._xla.platforms import forms_for
from jaxchoice.models.conjoint.density import segments
from jaxchoice.models.conjoint.moves import slices
from jaxchoice.models.conjoint.sampler.economic import slice_steps
from jaxchoice.random import splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
KEYS = {"attributes": ["brand", "size", "price"], "ordinal": {"price": "low"}}
MODELS = {
    "eba": jc.EliminationByAspects(**KEYS, simulations=40),
    "economic": jc.EconomicScreening("brand + price", **KEYS),
    "conjunctive": jc.ConjunctiveScreening("brand + price", **KEYS),
}


@cache
def problem_of(name, outside, brands=5):
    """One subject has a long history, and most have a short one with no large task."""
    model = MODELS[name]
    data = model.simulate(
        subjects=9,
        occasions=[30, 6],
        alternatives=[2, 12],
        levels={"brand": brands, "price": 3},
        outside=outside,
    ).data
    return model.bind(data.take((data.turn <= data.subject) | (data.subject == 2)))


def in_both_forms(work, name, outside=False, method="default", brands=5):
    """`work(sampler, state)` in the CPU's forms and in the GPU's, from the same start."""
    problem, results = problem_of(name, outside, brands), []
    for platform in ("cpu", "gpu"):
        with forms_for(platform):
            sampler, (state,) = problem.start(method, 1, np.random.default_rng(0))
            results.append(work(sampler, state))
    return results


def assert_agree(results, tolerance=1e-9):
    for on_cpu, on_gpu in zip(*map(jax.tree.leaves, results), strict=True):
        assert np.isfinite(on_cpu).any()
        np.testing.assert_allclose(on_gpu, on_cpu, tolerance, tolerance)


@pytest.mark.parametrize(
    "counts",
    [[1, 1, 1], [2, 0, 1], [0, 0], [3000] + [1, 0] * 400],
    ids=["one each", "as many as the owners", "none", "skewed"],
)
def test_sums_by_owner(counts):
    rng = np.random.default_rng(0)
    owner = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    tables, values = segments.tables_for(owner, len(counts)), rng.normal(size=owner.size)
    totals = jax.jit(segments.added_up)(tables, values)
    np.testing.assert_allclose(totals, np.bincount(owner, values, len(counts)), atol=1e-12)
    assert sum(table.size for table in tables) < 20 * (owner.size + len(counts))


def test_an_infinite_item_spoils_only_its_own_total():
    tables = segments.tables_for(np.array([0, 0, 0, 1]), 2)
    totals = segments.added_up(tables, jnp.array([-np.inf, 1, -np.inf, 2]))
    np.testing.assert_array_equal(totals, [-np.inf, 2])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("outside", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_likelihood_and_its_gradient(name, outside):
    def weighted(coefficients, sampler, rule):
        values = sampler.likelihood(rule)(coefficients)
        return values @ jnp.arange(1.0, 10), values

    def work(sampler, state):
        arguments = 3 * state.tastes.coefficients, sampler, state.rule
        return jax.jit(jax.grad(weighted, has_aux=True))(*arguments)

    assert_agree(in_both_forms(work, name, outside))


@pytest.mark.parametrize(
    ("brands", "probability", "slope"), [("aabb", 1 / 4, 0), ("aaab", 3 / 8, 1 / 4)]
)
def test_tasks_whose_alternatives_cannot_be_told_apart(brands, probability, slope):
    table = pd.DataFrame({"task": [1, 1, 2, 2], "brand": list(brands), "chosen": [1, 0, 1, 0]})
    table = table.assign(subject=1, place=[1, 2, 1, 2])
    keys = {"subject": "subject", "occasion": "task", "alternative": "place", "chosen": "chosen"}
    problem = jc.EliminationByAspects(["brand"])._problem(jc.ChoiceData.from_long(table, **keys))
    with forms_for("gpu"):
        likelihood = problem.start("default", 1, np.random.default_rng(0))[0].likelihood(None)
        score = jax.jit(jax.value_and_grad(lambda at: likelihood(at).sum()))
        value, gradient = score(np.log([[3.0, 1.0]]))
    assert np.exp(value) == pytest.approx(probability)
    np.testing.assert_allclose(gradient, [[slope, -slope]], atol=1e-14)


@pytest.mark.parametrize("name", MODELS)
def test_no_gradient_on_a_gpu_scatters(name):
    """XLA's repeatable form of a scatter launches kernels for every item."""

    def work(sampler, state):
        def total(coefficients, sampler, rule):
            return sampler.likelihood(rule)(coefficients).sum()

        return str(jax.make_jaxpr(jax.grad(total))(state.tastes.coefficients, sampler, state.rule))

    assert ["scatter" in program for program in in_both_forms(work, name)] == [True, False]


def test_the_simulated_likelihood():
    def work(sampler, state):
        estimate = jax.jit(type(sampler).estimated_log_likelihood)
        return estimate(sampler, splitmix_key(0), state.tastes.coefficients)

    assert_agree(in_both_forms(work, "eba", True, "published"))


@pytest.mark.parametrize("brands", [5, pytest.param(40, marks=pytest.mark.slow)])
def test_the_switches_moves(brands):
    """Forty brands take more than one word of bits."""

    def work(sampler, state):
        move = jax.jit(type(sampler)._move_switches)
        rule = move(sampler, splitmix_key(0), state.tastes.coefficients, state.rule)
        assert (rule.chance != state.rule.chance).all()
        assert (rule.on != state.rule.on).any()
        return rule

    assert_agree(in_both_forms(work, "conjunctive", brands=brands))


def test_the_thresholds_slice_steps():
    def log_density(position):
        return -((position[0] - position[1]) ** 2) / 0.002 - position[1] ** 2

    results = []
    for platform in ("cpu", "gpu"):
        with forms_for(platform):
            move = jax.vmap(lambda key: slice_steps(key, jnp.zeros(2), log_density))
            results.append(jax.jit(move)(jax.random.split(splitmix_key(0), 50)))
    assert results[0].all()
    assert_agree(results)


def test_slice_steps_stay_exact_when_their_tries_run_out(monkeypatch):
    monkeypatch.setattr(slices, "TRIES", 3)
    target, keys = scipy.stats.beta(3, 40), jax.random.split(splitmix_key(0), 50_000)
    start = target.rvs(len(keys), random_state=0)

    def log_density(x):
        return 2 * jnp.log(x) + 39 * jnp.log1p(-x)

    def step(key, x):
        return slices.first_in_slice(slices.laid_out(key, x), log_density)

    end = np.asarray(jax.jit(jax.vmap(step))(keys, start))
    assert 0.2 < (end == start).mean() < 0.8
    assert_distribution(end, target.cdf)


@pytest.mark.parametrize("method", ["default", "published"])
def test_vectorised_chains_pool_their_step_sizes_but_for_one_that_is_stuck(method, monkeypatch):
    sampler, (state,) = problem_of("conjunctive", False).start(method, 1, np.random.default_rng(0))
    state = jax.device_put(state)

    def sweep(self, rate, state):
        return state.tastes, state.rule, {"population": rate[None]}

    def step_size(rate):
        return sampler.step(rate, state, jnp.array(0.5))[0].step_sizes["population"][0]

    monkeypatch.setattr(type(sampler), "sweep", sweep)
    sizes = jax.vmap(step_size, axis_name=across_chains.AXIS)(jnp.array([0.6, 1.0, 0.0]))
    assert sizes[0] == sizes[1] > state.step_sizes["population"] > sizes[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_curvature(name):
    assert_agree(in_both_forms(lambda sampler, state: sampler._information(state).own, name), 1e-7)
