"""No answer depends on a regressor's units or origin, and a prior that is set keeps its meaning."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from checks import assert_mean
from unsampled import fit_of, prior_fit

import jaxchoice as jc
from jaxchoice.models.tastes.drawing import prior_population

pytestmark = pytest.mark.usefixtures("x64")
KEYS = {"subject": "person", "occasion": "task", "alternative": "brand", "chosen": "chosen"}


@cache
def table():
    rng = np.random.default_rng(0)
    person, task, brand = np.indices((12, 4, 3)).reshape(3, -1)
    columns = {"person": person, "task": task, "brand": np.array(list("abc"))[brand]}
    columns |= {"price": rng.uniform(1, 4, brand.size), "size": rng.uniform(0, 2, brand.size)}
    columns |= {"age": rng.uniform(20, 70, 12)[person], "inside": 1}
    columns["large"] = 1 * (columns["size"] > 1)
    columns["year"] = rng.integers(2015, 2025, (12, 4))[person, task]
    columns["chosen"] = rng.integers(4, size=(12, 4))[person, task] == brand
    return pd.DataFrame(columns)


def read(outside=True, **changes):
    rows = table().assign(**changes)
    if not outside:
        rows = rows[rows.groupby(["person", "task"])["chosen"].transform("any")]
    return jc.ChoiceData.from_long(rows, **KEYS, outside="none" if outside else None)


CENTS = {"price": lambda t: 100 * t["price"]}
SINCE_2020 = {"year": lambda t: t["year"] - 2020}
SHIFTED = {"size": lambda t: 3 * t["size"] + 40}
OLDER = {"age": lambda t: 12 * t["age"] - 400}
RANDOM = {"random": True, "constants": False}
SCREENS = {"attributes": ["brand"]}
# name: (model, whether there is an outside option, the change of units or origin)
CASES = {
    "a log": (jc.Logit("log(price) + size"), True, CENTS),
    "a random log": (jc.Logit("log(price)", random=True), True, CENTS),
    "a signed log": (
        jc.Logit("log(price)", random=True, signs={"log(price)": "negative"}),
        True,
        CENTS,
    ),
    "a random price": (jc.Logit("price", random=True, base="a"), True, CENTS),
    "a year and its square": (jc.Logit("price + year + I(year**2)"), True, SINCE_2020),
    "a square as a product": (jc.Logit("price + year + I(year * year)"), True, SINCE_2020),
    "a dummy coded 1 and 2": (
        jc.Logit("inside + large + large:price + price", **RANDOM),
        True,
        {"large": lambda t: t["large"] + 1},
    ),
    "a random intercept": (jc.Logit("inside + size + year", **RANDOM), True, SHIFTED | SINCE_2020),
    "random brands": (jc.Logit("brand + inside + log(price)", **RANDOM), True, CENTS),
    "intercepts with no mean": (
        jc.Logit("inside + size", random=True, prior={"beta_variance": {"inside": 0}}),
        True,
        SHIFTED,
    ),
    "a trait for each brand": (jc.Logit("price + brand:age"), False, OLDER),
    "a slope for each brand": (jc.Logit("brand:log(price)"), False, CENTS),
    "an interaction": (jc.Logit("price + price:year", random="price"), False, SINCE_2020),
    "a square of a covariate": (
        jc.Logit("inside + size", **RANDOM, covariates="age + I(age**2)"),
        True,
        OLDER | SHIFTED,
    ),
    "latent sets": (
        jc.ConsiderationLogit("log(price) + year", random="log(price)"),
        True,
        CENTS | SINCE_2020,
    ),
    "screening": (jc.ConjunctiveScreening("log(price) + size", **SCREENS), True, CENTS | SHIFTED),
    "signed screening": (
        jc.EconomicScreening("log(price)", **SCREENS, signs={"log(price)": "negative"}),
        True,
        CENTS,
    ),
}


@pytest.mark.standard
@pytest.mark.parametrize("case", CASES)
def test_the_prior_over_choices_is_the_same_in_any_units(case):
    """The likelihood is a function of these probabilities, so the posterior is the same too."""
    model, outside, changes = CASES[case]
    first, second = (
        prior_fit(model, read(outside, **own), 3).counterfactual(draws=3)["mean"]
        for own in ({}, changes)
    )
    np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-9)


@pytest.mark.standard
@pytest.mark.filterwarnings("ignore::jaxchoice.PredictionWarning")
@pytest.mark.parametrize(
    "model",
    [
        jc.Logit("log(price) + size + year"),
        jc.Logit("log(price) * large + large:year + year", random="log(price) + log(price):large"),
        jc.Logit("price + inside + year + large + large:year", **RANDOM),
        jc.EconomicScreening(
            "log(price) * large + year", **SCREENS, signs={"log(price)": "negative"}
        ),
    ],
    ids=["fixed", "moved origins", "random intercept", "screening"],
)
def test_willingness_to_pay_is_the_same_in_any_units(model):
    dollars, cents = (
        prior_fit(model, read(**own), 3).willingness_to_pay(draws=3)
        for own in ({}, CENTS | SINCE_2020)
    )
    np.testing.assert_allclose(100 * dollars, cents, rtol=1e-4)


def test_an_intercept_is_worth_its_utility_at_the_mean_year_and_no_price():
    draw = {"beta": np.array([-2.0, 0.1]), "constant": np.array([-199.0, -198, -197, 0])}
    found = fit_of(jc.Logit("price + year"), read(), [draw] * 2).willingness_to_pay()["mean"]
    assert found["constant[b]"] == pytest.approx((0.1 * table()["year"].mean() - 198) / 2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jc.Logit("log(price)", random=True), "so its mean was used"),
        (
            jc.Logit("log(price)", random=True, prior={"covariance_df": 5}),
            "With no random intercept",
        ),
        (jc.Logit("log(price) + log(price):large"), "origin of 'log(price):large'"),
        (jc.Logit("log(price)", prior={"constant_variance": 9}), "set for 'constants'"),
        (jc.ConjunctiveScreening("year", **SCREENS, prior={"beta_variance": 4}), "'none_option'"),
        (jc.Logit("log(price) * large + year"), None),
        (jc.Logit("price", random=True), None),
        (jc.Logit("log(price)", prior={"constant_variance": 1000}), None),
        (jc.Logit("log(price)", random=True, centre=False), None),
        (
            jc.Logit("log(price) + inside", random=True, prior={"beta_variance": {"inside": 0}}),
            None,
        ),
    ],
)
def test_an_origin_that_still_matters_gets_a_caution(model, message):
    found = model.bind(read(**CENTS)).cautions
    assert [message in caution for caution in found] == [True] * (message is not None)


def test_without_centring_it_is_not():
    model = jc.Logit("log(price) + size", centre=False)
    first, second = (
        prior_fit(model, read(**own), 3).counterfactual()["mean"] for own in ({}, CENTS)
    )
    assert np.abs(first - second).max() > 1e-3


@pytest.mark.parametrize("case", CASES)
def test_a_resolved_model_resolves_to_itself(case):
    model, outside, _ = CASES[case]
    first = model.bind(read(outside))
    again = type(model)(**first.model.table()).bind(read(outside))
    assert again.model == first.model
    np.testing.assert_array_equal(again.utility.matrix, first.utility.matrix)


@pytest.mark.standard
@pytest.mark.parametrize("case", CASES)
def test_reports_give_the_samplers_utilities_in_the_users_own_terms(case):
    model, outside, _ = CASES[case]
    problem = model.bind(data := read(outside))
    utility, (sampler, (state,)) = (
        problem.utility,
        problem.start("default", 1, np.random.default_rng(0)),
    )
    prior, tastes = getattr(sampler, "taste_prior", None) or sampler.prior, state.tastes
    if tastes.upper_level is not None:
        tastes = tastes._replace(
            upper_level=tastes.upper_level._replace(
                covariate_effects=tastes.upper_level.covariate_effects + 1e-3
            )
        )
    written, owner = prior.as_written(tastes), data.subject[data.occasion]

    def gaps(matrix, coefficients, constants):
        values = (matrix * np.asarray(coefficients)[owner]).sum(1)
        values = values + (np.asarray(constants)[data.alternative] if len(constants) else 0)
        return values - values[data.starts][data.occasion]

    of_beta, of_constants = utility.from_moved_origins(np.asarray(written.beta))
    constants = written.constants + of_constants[: written.constants.size]
    np.testing.assert_allclose(
        gaps(utility.matrix_for(utility.data), written.coefficients + of_beta, constants),
        gaps(utility.matrix, tastes.coefficients, tastes.constants),
        atol=1e-6,
    )
    # And the typical subject's utilities are those of the formula as it is written.
    typical = [np.tile(own.typical, (len(data.subjects), 1)) for own in (written, tastes)]
    np.testing.assert_allclose(
        gaps(utility.written, typical[0], written.constants),
        gaps(utility.matrix, typical[1], tastes.constants),
        atol=1e-6,
    )


@pytest.mark.standard
@pytest.mark.parametrize("random", [False, "price", "log(size)"])
@pytest.mark.parametrize("is_set", [False, True])
def test_the_constants_prior_is_at_the_means_unless_it_is_set(is_set, random):
    prior = {"constant_variance": 9.0} if is_set else {}
    problem = jc.Logit("price + log(size)", random=random, prior=prior).bind(read())
    rng, names = np.random.default_rng(0), problem.utility.names
    means = {"price": table()["price"].mean(), "log(size)": np.log(table()["size"]).mean()}
    place = np.array([0 if is_set else means[name] for name in names])
    given = problem.taste_prior, problem.utility.upper_terms
    drawn = [prior_population(rng, *given) for _ in range(3000)]
    there = np.array([own.constants[:3] + own.beta @ place for own in drawn])
    assert_mean(np.hstack([there, there**2]), [0, 0, 0, 9, 9, 9])
    # The sampler's density is of the same quantity.
    _, (state,) = problem.start("default", 1, rng)
    written = problem.taste_prior.as_written(state.tastes)
    np.testing.assert_allclose(
        problem.taste_prior.constant_gaps(state.tastes)[:3],
        written.constants[:3] + written.beta @ place,
    )


@pytest.mark.standard
def test_an_inverse_wishart_stays_on_the_terms_as_written():
    model = jc.Logit("inside + size", **RANDOM, prior={"covariance_df": 9, "covariance_scale": 6})
    problem, rng = model.bind(read(**SHIFTED)), np.random.default_rng(0)
    variances = np.array([problem.prior_draw(rng)["sd"] ** 2 for _ in range(3000)])
    assert_mean(variances, 6 / (9 - 2 - 1))
    np.testing.assert_array_equal(problem.utility.matrix, problem.utility.written)


def test_a_random_price_keeps_its_zero_as_in_the_textbook():
    draw = {"beta": np.array([-1.0]), "constant": np.array([1.0, 2, 3, 0]), "sd": np.ones(1)}
    own = np.linspace(-2, 0, 12)
    fit = fit_of(jc.Logit("price", random=True), read(), [draw | {"coefficient": own[:, None]}])
    odds = np.exp(own[:, None, None] * table()["price"].to_numpy().reshape(12, 4, 3) + [1, 2, 3])
    found = fit.predict()["probability"].to_numpy().reshape(12, 4, 4)[..., :3]
    np.testing.assert_allclose(found, odds / (1 + odds.sum(-1, keepdims=True)))


@pytest.mark.standard
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_whole_fits_give_the_same_elasticities_in_cents():
    model = jc.Logit("log(price) + year", random="log(price)")
    first, second = (
        jc.sample(model, read(**own), chains=1, warmup=10, draws=10, progress=False)
        for own in ({}, CENTS | SINCE_2020)
    )
    pd.testing.assert_frame_equal(
        first.elasticities("price"), second.elasticities("price"), rtol=1e-4
    )
    slopes = first.posterior["beta"]
    moved = 2020 * slopes.sel(term="year") - np.log(100) * slopes.sel(term="log(price)")
    gap = second.posterior["constant"] - first.posterior["constant"] - moved
    assert np.abs(gap).max() < 1e-3
