"""Elimination by aspects' probabilities, against the paper's formula and the process itself."""

import conjoint_reference as reference
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from checks import assert_frequencies, assert_gradients, assert_mean

import jaxchoice as jc
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.conjoint.density import elimination, lifetimes, rivals, wins
from jaxchoice.models.conjoint.density.paths import trace_paths
from jaxchoice.models.conjoint.problem.elimination import simulated_rows
from jaxchoice.random import mlhs
from jaxchoice.results.checks import prior_draws

pytestmark = pytest.mark.usefixtures("x64")
MODEL = jc.EliminationByAspects(
    ["brand", "size", "price"], ordinal={"price": "low"}, aspects=["sale"]
)
exact = jax.jit(elimination.exact_probabilities)


def every_row(problem, log_weights):
    paths = trace_paths(problem.design, np.arange(len(problem.has)), 10**6)
    return np.asarray(exact(paths, jnp.array(log_weights)))


def one_task(**columns):
    table = pd.DataFrame(columns).assign(subject=1)
    table = table.assign(option=table.index, chosen=table.index == 0)
    return jc.ChoiceData.from_long(table, subject="subject", alternative="option", chosen="chosen")


def test_equation_1():
    names = ["1", "2", "3", "12", "13", "32", "123"]
    data = one_task(**{name: [str(k) in name for k in (1, 2, 3)] for name in names})
    a1, a2, a3, a12, a13, a32, _ = weights = np.random.default_rng(0).uniform(0.2, 2, 7)
    expected = a1 + a13 * (a1 + a12) / (a1 + a12 + a3 + a32)
    expected += a12 * (a1 + a13) / (a1 + a13 + a2 + a32)
    found = every_row(jc.EliminationByAspects(aspects=names).bind(data), np.log([weights]))
    assert found[0] == pytest.approx(expected / weights[:6].sum(), rel=1e-13)


def test_with_no_shared_aspects_it_is_the_logit():
    data = one_task(brand=list("abcd"), colour=list("wxyz"))
    log_weights = np.random.default_rng(0).normal(size=(1, 8))
    utility = np.logaddexp(*log_weights.reshape(2, 4))
    found = every_row(jc.EliminationByAspects(["brand", "colour"]).bind(data), log_weights)
    np.testing.assert_allclose(found, scipy.special.softmax(utility), 1e-13)


@pytest.fixture(scope="module", params=[False, True], ids=["forced", "with none"])
def survey(request):
    """Tasks of three sizes. The largest have alternatives that cannot be told apart."""
    simulation = MODEL.simulate(
        subjects=3,
        occasions=[2, 2, 1],
        alternatives=[2, 5, 30],
        levels={"brand": 3, "price": 4},
        outside=request.param,
    )
    return MODEL.bind(simulation.data), simulation.latent["coefficient"].values


@pytest.mark.standard
def test_against_the_process(survey):
    (problem, log_weights), rng = survey, np.random.default_rng(0)
    data, found = problem.source, every_row(*survey)
    np.testing.assert_allclose(np.bincount(data.occasion, found), 1, 1e-13)
    for task, subject in enumerate(data.subject):
        has = problem.has[(data.occasion == task) & (problem.design.place >= 0)]
        weights = np.tile(np.exp(log_weights[subject]), (40_000, 1))
        runs = reference.eliminate(rng, has, problem.levels.attribute, weights, data.has_outside)
        assert_frequencies(runs, found[data.occasion == task])


@pytest.mark.standard
def test_the_paths_to_the_choices_alone(survey):
    problem, log_weights = survey
    expected = every_row(*survey)[problem.source.chosen_rows()]
    np.testing.assert_allclose(exact(problem.paths, log_weights), expected, 1e-13)
    assert_gradients(lambda at: jnp.log(exact(problem.paths, at)).sum(), jnp.array(log_weights))


@pytest.mark.standard
@pytest.mark.parametrize(
    "model",
    [MODEL, pytest.param(jc.EliminationByAspects(["brand"]), marks=pytest.mark.slow)],
    ids=["four attributes", "one"],
)
def test_the_sums_over_rivals_against_the_paths(model, monkeypatch):
    """There are ties, tasks with one alternative, and subjects whose blocks span two pages."""
    monkeypatch.setattr(rivals, "FEWEST_SLOTS", 8)
    monkeypatch.setattr(rivals, "BLOCKS_IN_A_PAGE", 5)
    levels = {"brand": 3, "price": 3} if model is MODEL else {"brand": 3}
    data = model.simulate(
        subjects=12, occasions=[8, 6, 6], alternatives=[2, 4, 6], levels=levels, outside=True
    ).data
    table = data.to_long().query("occasion > 1 or alternative != '2'")
    first = table["occasion"] == 1
    table.loc[first, "chosen"] = (table["alternative"][first] == "1").astype(table["chosen"].dtype)
    keys = {key: key for key in ("subject", "occasion", "alternative", "chosen")}
    problem = model.bind(jc.ChoiceData.from_long(table, **keys, outside=data.alternatives[-1]))
    pages = problem.start("default", 1, np.random.default_rng(0))[0].paths
    assert isinstance(pages, lifetimes.Pages)
    assert (np.bitwise_count(problem.design.tasks.offered) == 1).any()
    assert (problem.paths.end_share < 1).any()

    def by_paths(paths, log_weights):
        logs = jnp.log(elimination.exact_probabilities(paths, log_weights))
        return jax.ops.segment_sum(logs, paths.outcome_owner, 12)

    def scored(likelihood, arranged):
        def score(arranged, log_weights):
            value, pull_back = jax.vjp(lambda at: likelihood(arranged, at), log_weights)
            return jnp.column_stack([value, *pull_back(jnp.arange(1.0, 13))])

        log_weights = np.random.default_rng(0).normal(0, 2, (12, len(problem.names)))
        return jax.jit(score)(arranged, log_weights)

    expected = scored(by_paths, problem.paths)
    np.testing.assert_allclose(scored(lifetimes.log_likelihood, pages), expected, atol=1e-8)


def test_a_tiny_chance_of_none_keeps_its_digits():
    table = pd.DataFrame({"task": [1, 1, 2, 2], "brand": list("abac"), "chosen": [0, 0, 1, 0]})
    keys = {"occasion": "task", "alternative": "brand", "chosen": "chosen", "outside": "none"}
    problem = jc.EliminationByAspects(["brand"]).bind(jc.ChoiceData.from_long(table, **keys))
    found = exact(problem.paths, jnp.array([[0, 0, -60.0], [0, 0, 0]]))
    np.testing.assert_allclose(found, [np.exp(-60) / 2, 1 / 3], 1e-13)


@pytest.mark.standard
@pytest.mark.parametrize("in_pages", [False, True])
def test_simulation_is_unbiased(survey, monkeypatch, in_pages):
    problem, log_weights = survey
    grid, keys = mlhs(jax.random.key(0), 200, 4), jax.random.split(jax.random.key(1), 1000)
    if in_pages:
        monkeypatch.setattr(wins, "TASKS_IN_A_PAGE", 7)
        assert problem.design.owner.size % 7  # so the last page has padding
        simulator = wins.simulator(keys[0], problem.design, np.asarray(grid))
        runs = np.stack([simulator(draw, log_weights) for draw in range(len(keys))])
    else:
        runs = np.stack([simulated_rows(key, problem.design, grid, log_weights) for key in keys])
    expected = every_row(*survey)
    common = expected > 1e-3
    assert_mean(runs[:, common], expected[common])
    assert not runs[:, expected == 0].any()


def test_mlhs_fills_every_stratum_in_an_order_of_its_own():
    points = np.asarray(mlhs(jax.random.key(0), 500, 3))
    np.testing.assert_allclose(np.diff(np.sort(points, 0), axis=0), 1 / 500)
    assert np.abs(np.corrcoef(points.T) - np.eye(3)).max() < 4.5 / 500**0.5
    assert np.unique(points.min(0)).size == 3


@pytest.mark.standard
@pytest.mark.parametrize("outside", [False, True])
def test_a_simulated_counterfactual_is_close_to_the_exact_one(monkeypatch, outside):
    model = jc.EliminationByAspects(["brand", "size"])
    made = model.simulate(subjects=170, occasions=10, alternatives=4, outside=outside)
    problem = model.bind(made.data)
    draws = prior_draws(problem, 100, 1)
    nothing = draws.drop_vars(draws.variables)
    fit = jc.Fit(problem.model, problem.data, SamplerOptions(), draws, nothing, nothing, {})
    remove = [made.data.alternatives[0]]
    expected = fit.counterfactual(remove=remove)
    monkeypatch.setattr("jaxchoice.models.conjoint.problem.elimination.MOST_SCENARIO_STATES", 10)
    found = fit.counterfactual(remove=remove)
    assert not found.equals(expected)
    # A mean rests on 17 million runs, so its standard error is about 1e-4.
    columns = ["before", "mean", "change"]
    np.testing.assert_allclose(found[columns], expected[columns], atol=5e-4)
    np.testing.assert_allclose(found["sd"], expected["sd"], atol=5e-4)
