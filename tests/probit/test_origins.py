"""No answer depends on a regressor's units or origin, unless the user's own prior makes it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from checks import assert_distribution
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.models.registry import model_from

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")


def changed(data, **columns):
    return replace(data, attributes=data.attributes.assign(**columns))


@pytest.fixture(scope="module")
def near():
    beta = {"intercept": [0.8, -0.8], "price": [-0.6, 0], "year": 0.2, "rating": [0, 0.5]}
    model = jc.ProbitMixture("price + year + rating + new")
    data = model.simulate(subjects=60, alternatives=4, beta=beta, missing=0.1).data
    return changed(
        data,
        price=lambda table: np.exp(table["price"]),
        year=lambda table: (3 * table["year"]).round(),
        rating=lambda table: table["rating"].round().clip(-2, 2),
        new=lambda table: 1.0 * (table["new"] > 0),
    )


@pytest.fixture(scope="module")
def far(near):
    table = near.attributes
    moved = {"year": table["year"] + 2020, "rating": 20 * table["rating"] + 60}
    return changed(near, price=100 * table["price"], new=table["new"] + 1, **moved)


def prior_utilities(model, data):
    problem, rng = model.bind(data), np.random.default_rng(0)
    beta = np.vstack([problem.prior_draw(rng)["beta"] for _ in range(20)])
    return problem.design.matrix @ beta.T


@pytest.mark.standard
@pytest.mark.parametrize(
    ("utility", "settings"),
    [
        ("log(price) + year + rating + new", {}),
        ("log(price) + year", {"always": "0"}),
        ("0 + alternative + log(price) + new", {}),
        ("alternative * year", {}),
        ("0 + alternative + alternative:rating", {}),
        ("log(price) * year * new", {}),
        ("year + I(year**2) + rating + I(rating**2)", {}),
        ("log(price) + year", {"prior": {"slab_scale": {"year": 0.3}}}),
        ("log(price) + year", {"prior": {"slab_shape": 3}}),
    ],
)
def test_the_prior_of_the_utilities_ignores_units_and_origins(near, far, utility, settings):
    model = jc.ProbitMixture(utility, **settings)
    np.testing.assert_allclose(prior_utilities(model, far), prior_utilities(model, near), atol=1e-5)
    assert model.bind(far).cautions == []


@pytest.mark.slow
def test_the_same_seed_gives_the_same_answers(near, far):
    model = jc.ProbitMixture("log(price) * year + rating + new", correlations="identity")
    # A short run, since any chain in time magnifies its rounding errors.
    options = {"chains": 1, "warmup": 10, "draws": 20, "progress": False}
    first, second = (jc.sample(model, data, **options) for data in (near, far))
    assert second.posterior["inclusion"].equals(first.posterior["inclusion"])
    np.testing.assert_allclose(*(fit.predict()["probability"] for fit in (first, second)), 1e-4)
    np.testing.assert_allclose(*(fit.segments.criteria() for fit in (first, second)), 1e-4)
    before, after = (fit.posterior["beta"].to_dataset("term") for fit in (first, second))
    expected = {
        "rating": before["rating"] / 20,
        "new": before["new"],
        "log(price):year": before["log(price):year"],
        "log(price)": before["log(price)"] - 2020 * before["log(price):year"],
    }
    for term, values in expected.items():
        np.testing.assert_allclose(after[term], values, 1e-3, 1e-4)
    assert (before["log(price):year"] != 0).any()
    assert ((after["rating"] != 0) == second.posterior["inclusion"].loc[..., "rating"]).all()
    assert {"diverged_joint"} == {name for name in first.sample_stats if "diverged" in name}


def test_inclusion_is_of_the_effect_at_the_means(far):
    draw = {"beta": np.array([[0, -202, 0, 0.1]]), "inclusion": np.array([[1, 0, 0, 1]])}
    fit = fit_of(jc.ProbitMixture("rating * year", segments=1), far, [draw])
    assert fit.segments.coefficients()["inclusion"].tolist() == [1, 0, 0, 1]


@pytest.mark.standard
def test_a_prior_that_the_user_sets_is_at_the_users_zero(far):
    """The slope of rating in the year zero has the user's prior. The intercept stays centred."""
    prior = {"slab_scale": {"rating": 4}, "slab_shape": 2}
    model = jc.ProbitMixture("rating * year", segments=1, selection=False, prior=prior)
    problem, rng = model.bind(far), np.random.default_rng(0)
    beta = np.vstack([problem.prior_draw(rng)["beta"] for _ in range(2000)])
    rating, year = far.attributes.loc[far.answered(), ["rating", "year"]].mean()
    assert_distribution(beta[:, 1], scipy.stats.t(4, scale=2**0.5).cdf)
    assert_distribution(
        beta @ [1, rating, year, rating * year], scipy.stats.t(4, scale=0.5**0.5).cdf
    )
    assert problem.model.prior.centred == ["intercept", "year", "rating:year"]


@pytest.mark.parametrize(
    ("prior", "centred", "pooled"),
    [
        ({}, "intercept year", "intercept year"),
        ({"slab_scale": 2}, "", ""),
        ({"slab_scale": {"intercept": 2}}, "year", "year"),
        ({"slab_shape": 1}, "intercept year", ""),
        ({"slab_scale": 2, "centred": ["intercept"], "pooled": ["year"]}, "intercept", "year"),
    ],
)
def test_a_resolved_model_round_trips(far, prior, centred, pooled):
    model = jc.ProbitMixture("year", prior=prior)
    problem = model.bind(far)
    assert (problem.model.prior.centred, problem.model.prior.pooled) == (
        centred.split(),
        pooled.split(),
    )
    for written in (model, problem.model):
        again = model_from(written.sections()).bind(far)
        assert again.model.sections() == problem.model.sections()
        np.testing.assert_array_equal(again.basis, problem.basis)


def test_a_run_of_the_first_format_keeps_its_prior():
    prior = jc.load(Path(__file__).parents[1] / "saved/format_1/probit_mixture").model.prior
    assert (prior.centred, prior.pooled, prior.correlations) == ([], [], "jointly_uniform")


def test_an_empty_answer_moves_the_means_no_more_than_an_absent_row(far):
    model = jc.ProbitMixture("rating * year")
    np.testing.assert_allclose(model.bind(far).basis, model.bind(far.take(far.answered())).basis)


@pytest.mark.parametrize(
    ("utility", "settings", "message"),
    [
        ("0 + log(price)", {}, "depend on the units or the origin of 'log(price)'"),
        ("year + alternative:year", {}, "the main effects of each interaction"),
        ("year", {"prior": {"slab_scale": 1}}, "prior of 'intercept' applies at a zero of 'year'"),
        ("0 + rating", {"always": "1 + rating"}, "always names the intercept"),
        ("rating", {"always": "0", "selection": False}, 'The "0" in [model] always has no effect'),
    ],
)
def test_what_may_not_be_meant_gets_a_caution(far, utility, settings, message):
    (caution,) = jc.ProbitMixture(utility, **settings).bind(far).cautions
    assert message in caution


def test_the_square_of_a_two_valued_column_is_still_refused(far):
    with pytest.raises(jc.InputError, match="cannot be told from zero or from each other"):
        jc.ProbitMixture("new + I(new**2)").bind(far)
