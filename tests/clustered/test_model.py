from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_frequencies, assert_mean
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.models.clustered import density
from jaxchoice.models.registry import model_from, with_earlier_defaults

DETAILS = "outcome_cluster", "level_cluster", "new_level_effect", "coefficient", "loading"


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    columns = {"age": rng.normal(40, 9, 60), "job": rng.choice(["x", "y", "NA"], 60)}
    columns |= {f"fare.{place}": rng.normal(size=60) for place in "abc"}
    return pd.DataFrame(columns).assign(to=rng.choice(list("abc"), 60), id=np.arange(60) // 3)


def bind(table, controls="age", subject=None, **keys):
    data = jc.CaseData.from_table(table, choice="to", subject=subject)
    return jc.ClusteredLogit(controls, **{"categorical": "job"} | keys).bind(data)


@pytest.mark.parametrize(
    ("clusters", "units", "value"),
    [(15, 49, 7.15), (20, 49, 12.24), (5, 50, 1.31), (5, 10, 3.47), (8, 10, 15.10)],
)
def test_the_appendixs_concentrations(clusters, units, value):
    concentration = jc.concentration_for(clusters, units)
    assert concentration == pytest.approx(value, abs=0.005)
    assert jc.cluster_count_prior(units, concentration).idxmax() == clusters


def test_the_prior_number_of_clusters_against_a_simulated_restaurant():
    rng = np.random.default_rng(0)
    concentration = rng.gamma(3.47, size=(50_000, 1))
    counts = (rng.random((50_000, 11)) < concentration / (concentration + np.arange(11))).sum(1)
    assert_frequencies(counts - 1, jc.cluster_count_prior(11, 3.47, rate=1))


def test_the_truncation_error_against_broken_sticks():
    left = (1 - np.random.default_rng(0).beta(1, 3, (100_000, 9))).prod(1)
    mean, sd = jc.truncation_error(3, 10)
    assert_mean(np.column_stack([left, (left - mean) ** 2]), [mean, sd**2])


def test_a_stated_number_of_clusters_sets_the_prior(table):
    problem = bind(table, prior={"outcome_clusters": 2, "level_concentration": 0.4})
    assert problem.concentrations == {"outcome": (jc.concentration_for(2, 3), 2), "level": (0.4, 2)}
    assert problem.model.bind(problem.data).model == problem.model


@pytest.mark.usefixtures("x64")
def test_the_sampler_sees_neither_row_order_nor_units(table):
    def arrays(table):
        problem = bind(table, subject="id", random="fare")
        sampler, states = problem.start("default", 1, np.random.default_rng(0))
        return jax.tree.leaves((sampler.cases, sampler.prior, sampler.panel, states))

    rescaled = table.assign(age=table["age"] * 12 - 7, **table.filter(like="fare") * 100)
    for old, shuffled, scaled in zip(*map(arrays, (table, table[::-1], rescaled)), strict=True):
        np.testing.assert_array_equal(old, shuffled)
        np.testing.assert_allclose(old, scaled, atol=1e-10)


def fares(table, change):
    return table.assign(**change(table.filter(like="fare")))


@pytest.mark.ci
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("controls", "move"),
    [
        ("age + I(age**2)", lambda t: t.assign(age=t["age"] / 3 + 2005)),
        ("log(age) * kind", lambda t: t.assign(age=t["age"] * 100)),
        ("age * size", lambda t: t.assign(age=t["age"] + 1980, size=t["size"] * 2.54 - 9)),
        ("age", lambda t: fares(t, lambda fare: 100 * fare + 1e5)),
    ],
)
def test_units_and_origins_change_neither_the_sampler_nor_its_probabilities(table, controls, move):
    """One state is reported for both tables, each in its own terms, and must predict the same."""
    table = table.assign(kind=np.tile(["u", "v"], 30), size=np.random.default_rng(1).random(60))
    # Far from zero, subjects' deviations multiply the fare's distance from its mean.
    table, arrays, predictions, odds = fares(table, lambda fare: fare + 2020), [], [], []
    for own in (table, move(table)):
        problem = bind(own, controls, "id", random="fare")
        assert "distance from its mean" in problem.describe()["Random fare"]
        assert problem.model.bind(problem.data).model == problem.model
        sampler, (state,) = problem.start("default", 1, np.random.default_rng(0))
        arrays.append(jax.tree.leaves((sampler.cases, sampler.prior, sampler.panel, state)))
        draw = jax.jit(reported)(sampler, state)
        fit = fit_of(problem.model, problem.data, [jax.device_get(draw)])
        fit = replace(
            fit,
            subject_draws=fit.posterior[list(DETAILS)],
            posterior=fit.posterior.drop_vars(DETAILS),
        )
        predictions.append(fit.predict(problem.data)["probability"].to_numpy().reshape(-1, 3))
        np.testing.assert_allclose(fit.counterfactual()["before"], predictions[-1].mean(0), 1e-6)
        odds.append(fit.clusters.odds("b", "c")["median"])
    np.testing.assert_allclose(*odds, 1e-5)
    for old, new in zip(*arrays, strict=True):
        np.testing.assert_allclose(old, new, atol=1e-6)
    np.testing.assert_allclose(*predictions, 1e-5)
    utilities = density.utilities(sampler.cases, state.coefficients)
    inside = jax.nn.softmax(utilities + sampler.panel.extra(state.random))[sampler.cases.present]
    np.testing.assert_allclose(np.sort(inside, 0), np.sort(predictions[1], 0), 1e-5)


def reported(sampler, state):
    return sampler.population(state) | sampler.details(jax.random.key(0), state)


def test_subjects_agree_at_zero_unless_the_variable_is_far_from_it(table):
    def origin(shift, **keys):
        moved = fares(table, lambda fare: fare + shift)
        return bind(moved, subject="id", random="fare", **keys).model.random_origin

    assert [origin(5), origin(2020), origin(5, random_origin="mean")] == ["zero", "mean", "mean"]
    assert origin(2020, prior={"loading_variance": 1}) == "zero"


def test_stated_priors_keep_their_meaning(table):
    def resolved(**prior):
        model = bind(table, "age + I(age**2)", "id", random="fare", prior=prior).model
        assert model.bind(bind(table, subject="id").source).model == model
        return model.prior

    assert resolved().centred_controls
    assert resolved(beta_variance={"I(age ** 2)": 1}).centred_controls
    assert not resolved(beta_variance={"age": 1}).centred_controls
    assert [resolved().centred_random, resolved(constant_variance=9).centred_random] == [
        True,
        False,
    ]
    prior, mean_square = (
        resolved(uniqueness_shape=3),
        (table[["fare.b", "fare.c"]] ** 2).values.mean(),
    )
    assert prior.sd_scale is None
    assert prior.loading_variance == prior.uniqueness_scale == pytest.approx(1 / mean_square)


def test_a_run_of_the_first_format_keeps_its_model(table):
    stated = {"constant_variance": 9.0, "level_variance": 1.0, "uniqueness_shape": 5.0}
    keys = {"kind": "clustered_logit", "controls": "age + I(age**2)", "random": "fare"}
    model = model_from(with_earlier_defaults({"model": keys, "prior": stated}, 1))
    problem = model.bind(bind(fares(table, lambda fare: fare + 2020), subject="id").source)
    np.testing.assert_array_equal(problem.x.centred_controls, problem.x.controls)
    np.testing.assert_array_equal([problem.x.origin, problem.random_centre], 0)
    assert problem.model.prior.conjugate


@pytest.mark.parametrize("subject", [None, "id"])
def test_cases_survive_the_archive(table, subject):
    data = jc.CaseData.from_table(table, choice="to", subject=subject, alternatives="cabd")
    back = archive.from_dataset(archive.to_dataset(data))
    pd.testing.assert_frame_equal(back.keys(back.alternatives), data.keys(data.alternatives))
    assert back.to_long()["choice"].tolist() == table["to"].tolist()


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"age": lambda t: t["age"].mask(t.index == 7)}, {}, "'age' is missing.*row 7"),
        ({"job": lambda t: t["job"].mask(t.index == 4)}, {}, "'job' is empty in row 4"),
        ({"job": lambda t: t["job"].mask(t.index == 4, "X")}, {}, "'X' in row 4"),
        ({"to": lambda t: t["to"].mask(t.index == 2, "A")}, {}, "'A' in row 2"),
        ({"to": "a"}, {}, "same outcome"),
        ({"job": "x"}, {}, "1 distinct values"),
        ({"age": 3.0}, {}, "'age' cannot be told"),
        ({"age": lambda t: 1.0 * (t["job"] == "x")}, {}, "'age' cannot be told"),
        ({}, {"controls": "0 + age"}, "has a constant"),
        ({}, {"controls": "", "categorical": None}, "needs controls"),
        ({}, {"categorical": None, "cluster": "levels"}, "no levels to cluster"),
        ({}, {"categorical": "jobs"}, "Did you mean 'job'"),
        ({}, {"base": "d"}, "cannot be the base"),
        ({}, {"random": "fare"}, "several cases"),
        ({}, {"random": "price", "subject": "id"}, "lack 'price.b', 'price.c'"),
        ({}, {"random": "age", "subject": "id"}, "cannot be told"),
        ({"fare.b": "high"}, {"random": "fare", "subject": "id"}, "no finite number"),
        ({}, {"prior": {"level_clusters": 3}}, "only 3 levels"),
        ({}, {"prior": {"level_clusters": 2, "level_concentration": 1}}, "Keep one"),
        ({}, {"prior": {"sd_scale": 1, "loading_variance": 1}}, "different priors"),
    ],
)
def test_bad_input_is_refused(table, change, keys, message):
    with pytest.raises(jc.InputError, match=message):
        bind(table.assign(**change), **keys)


def test_the_simulators_truth_gives_its_probabilities():
    model = jc.ClusteredLogit("w", categorical="d", random="z", base=3, reference=2)
    made = model.simulate(subjects=3000, occasions=2, outcomes=4, levels=3, outcome_clusters=3)
    table, truth, utilities = made.data.to_long(), made.truth, np.zeros((6000, 4))
    for j in (1, 2, 4):
        effects = np.array([truth[f"beta[{j},d=0]"], truth[f"beta[{j},d=1]"], 0])[table["d"]]
        own = made.latent["coefficient"].sel(outcome=j).values[made.data.subject]
        utilities[:, j - 1] = truth[f"constant[{j}]"] + truth[f"beta[{j},w]"] * table["w"]
        utilities[:, j - 1] += effects + own * table[f"z.{j}"]
    p, chosen = np.exp(utilities) / np.exp(utilities).sum(1)[:, None], np.eye(4)[made.data.choice]
    np.testing.assert_allclose((p * chosen).sum(1), made.latent["probability"])
    assert_mean(np.hstack([chosen - p, (chosen - p) * utilities]), 0)


def test_the_departures_hold_every_destination():
    table = jc.datasets.departures(500)
    assert table["destination"].nunique() == 105
    assert 500 < len(table) < 560
