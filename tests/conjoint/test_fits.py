"""A small fit of each model by each sampler, and what can be asked of it."""

import io
from dataclasses import replace
from functools import cache

import conjoint_reference as reference
import numpy as np
import pandas as pd
import pytest
import scipy.special
from checks import LARGEST_Z, assert_same_posterior
from reruns import assert_resumes
from tiers import grid

import jaxchoice as jc

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]
PRIOR = {"beta_variance": 1.0, "covariance_df": 12, "covariance_scale": 6.0}
KEYS = {"attributes": ["brand", "price"], "ordinal": {"price": "low"}, "prior": PRIOR}
MODELS = {
    "eba": jc.EliminationByAspects(**KEYS, simulations=100),
    "economic": jc.EconomicScreening("brand + price", **KEYS),
    "conjunctive": jc.ConjunctiveScreening("brand + price", **KEYS),
}
SURVEY = {"subjects": 25, "occasions": 5, "alternatives": 3, "levels": {"brand": 3, "price": 3}}
SCREENS = {"log_threshold_mean": -2.0, "screened": 0.2}
QUIET = {"chains": 2, "progress": False}
IDS = {key: key for key in ("subject", "occasion", "alternative", "chosen")}
every_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name):
    """Labels are awkward, and only the economic rule's choices are forced."""
    simulation = MODELS[name].simulate(**SURVEY, **SCREENS, beta=0.0, outside=name != "economic")
    table = simulation.data.to_long().replace({"brand": {"a1": "$5 off ${", "a2": "<b>A&B</b>"}})
    return jc.sample(MODELS[name], read(name, table), warmup=200, draws=1500, **QUIET)


def read(name, table):
    return jc.ChoiceData.from_long(table, **IDS, outside=None if name == "economic" else "none")


def last_draw(fit):
    """The fit with only one draw, and that draw's subject-level values."""
    details = fit.subject_draws.isel(chain=[0], draw=[-1])
    one = replace(fit, subject_draws=details, posterior=fit.posterior.isel(chain=[0]))
    return one, details.isel(chain=0, draw=0)


@pytest.mark.parametrize("name", grid(MODELS, slow=lambda name: name != "conjunctive"))
def test_default_and_published_agree(name):
    default = fitted(name)
    papers = jc.sample(MODELS[name], default.data, method="published", draws=2000, thin=15, **QUIET)
    assert papers.summary()["ess_bulk"].min() > 100
    first, second = (fit.summary().fillna({"mcse": 0}) for fit in (default, papers))
    # A level that nobody ever screens has no Monte Carlo error to divide by.
    moving = (first["mean"] != 0) | (second["mean"] != 0)
    assert_same_posterior(first[moving], second[moving])


@every_model
def test_a_saved_run_gives_the_same_answers_and_figures(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path)
    again = jc.load(tmp_path)
    assert again.model == fit.model
    pd.testing.assert_frame_equal(again.predict(), fit.predict())
    figures = again.figures()
    assert ("importance" if name == "eba" else "screens") in figures
    if name != "eba":
        rows = fit.considered()[fit.data.alternative < len(fit.data.inside)]
        shares = rows.groupby(["subject", "occasion"])["considered"].mean()
        shown = figures["considered"].axes[1].images[0].get_array().compressed()
        np.testing.assert_allclose(np.sort(shown), np.sort(shares))
    for figure in figures.values():
        figure.savefig(io.BytesIO(), dpi=30)


@every_model
def test_known_subjects_are_predicted_by_their_own_likelihood(name):
    one, draw = last_draw(fitted(name))
    np.testing.assert_allclose(one.log_predictive(one.data), draw["log_likelihood"], 1e-10)
    assert one.log_marginal_density() == pytest.approx(draw["log_likelihood"].sum().item())
    totals = one.predict().groupby(["subject", "occasion"])["probability"].sum()
    np.testing.assert_allclose(totals, 1)


@every_model
def test_new_subjects_are_predicted_from_the_population(name):
    (one, draw), rng = last_draw(fitted(name)), np.random.default_rng(0)
    new = read(name, one.data.to_long().query("subject == 1").assign(subject="new"))
    problem, runs = one.model.bind(one.data), 100_000
    (x, has, chosen), population = (
        reference.subject_tasks(problem, 0),
        one.posterior.isel(chain=0, draw=-1),
    )
    root = draw["population_root"].values
    own = draw["population_mean"].values + rng.normal(size=(runs, len(root))) @ root.T
    if name == "eba":
        weights, attribute = np.exp(own), problem.levels.attribute
        chances = reference.eliminate(rng, has[0][:-1], attribute, weights, True) == chosen[0]
    else:
        if name == "economic":
            distribution = (population[f"log_threshold_{key}"].item() for key in ("mean", "sd"))
            screens = reference.losses(x, has, own) < rng.lognormal(*distribution, (runs, 1))
            screens &= ~(screens @ has[0].T).all(1, keepdims=True)
        else:
            # One uniform for both price levels makes a cut-off.
            screens = rng.random((runs, 4))[:, [0, 1, 2, 3, 3]] < population["screened"].values
        chances = reference.screened_likelihood(x[:1], has[:1], chosen[:1], own, screens)
    found = one.predict(new).query("chosen == 1")["probability"].iloc[0]
    assert abs(found - chances.mean()) < LARGEST_Z * chances.std() / 2000**0.5


def test_importance():
    fit = fitted("eba")
    own, summary = fit.subject_importance(), fit.summary()["mean"]
    np.testing.assert_allclose(own.sum(axis=1), 1)
    np.testing.assert_allclose(own.mean(), summary[:5], atol=0.005)
    assert summary["attribute_importance[price]"] == pytest.approx(
        summary.filter(like="importance[price<=").sum()
    )
    with pytest.raises(jc.InputError, match=r"has no `considered`.*EconomicScreening"):
        fit.considered()


@pytest.mark.slow
def test_past_its_limit_elimination_simulates_and_says_so():
    exact = fitted("eba")
    model = exact.model.model_copy(update={"max_states": 10})
    fit = jc.sample(model, exact.data, warmup=100, draws=2000, **QUIET)
    assert "over 10 states" in fit.warnings[0]
    found, expected = (f.predict()["probability"] for f in (replace(exact, model=model), exact))
    assert 0 < np.abs(found - expected).max() < LARGEST_Z * 0.5 / 20_000**0.5


@pytest.mark.parametrize("name", ["economic", "conjunctive"])
def test_screens_and_consideration_sets(name):
    fit = fitted(name)
    considered, screens = fit.considered(), fit.subject_screens()
    assert (considered.query("chosen == 1")["considered"] == 1).all()
    assert (screens["price>=2"] <= screens["price>=3"]).all()
    table = fit.data.to_long().join(considered["considered"]).dropna()
    cheapest = table[table["price"] == 1]
    by_brand = screens.stack()[
        list(zip(cheapest["subject"], "brand=" + cheapest["brand"], strict=True))
    ]
    np.testing.assert_allclose(cheapest["considered"], 1 - by_brand)
    assert by_brand.max() > 0.1


def test_a_forced_choice_with_nothing_acceptable_ignores_the_screens():
    one, draw = last_draw(fitted("economic"))
    picky = replace(
        one, subject_draws=one.subject_draws.assign(screens=one.subject_draws["screens"] | True)
    )
    x = reference.subject_tasks(one.model.bind(one.data), 0)[0][0]
    expected = scipy.special.softmax(x @ draw["coefficient"].values[0])
    np.testing.assert_allclose(picky.predict()["probability"][:3], expected)


@every_model
def test_an_interrupted_run_goes_on_exactly(name, tmp_path):
    assert_resumes(fitted(name), tmp_path)
