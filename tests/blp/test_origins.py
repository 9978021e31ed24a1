"""No answer depends on a regressor's units or origin, and a prior that is set keeps its meaning."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_distribution, assert_mean
from scipy.stats import norm
from tiers import first_only
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.registry import model_from
from jaxchoice.results.checks import prior_draws

pytestmark = pytest.mark.usefixtures("x64")
AT_ZERO = dict.fromkeys(
    ["centred", "centred_dynamic", "centred_random", "centred_first_stage"], False
)
MODELS = {
    "beside intercepts": jc.BLP(
        "brand + log(price) + size + log(price):size + year + I(year**2) + shelf",
        random="1 + log(price) + size",
        dynamic="brand + log(price)",
        persistence={"brand": 0.8},
        instruments="cost + cost:size",
        integration="plain",
        nodes=9,
    ),
    "with no intercept to take the shift": jc.BLP(
        "brand + log(price) + size + shelf + log(reach)",
        random="log(price) + shelf + log(reach)",
        dynamic="log(price) + shelf",
        persistence={"log(price)": 0.5},
        integration="plain",
        nodes=9,
    ),
    "diagonal": jc.BLP(
        "brand + log(price) + size",
        random="brand + size",
        correlation="diagonal",
        integration="plain",
        nodes=9,
    ),
}


@pytest.fixture(scope="module")
def table():
    """The south lacks a brand, `shelf`, which is far from zero in the north, and `log(reach)`."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(
        [["north", "south"], range(1, 10), range(4)], names=["market", "period", "product"]
    ).to_frame(index=False)
    table["brand"] = np.array(list("aabc"))[table["product"]]
    table[["size", "cost", "shelf", "price", "reach"]] = rng.uniform(0.5, 2, (len(table), 5))
    north = table["market"] == "north"
    table = table.assign(
        year=(table["period"] - 1) // 3 + 1.0,
        shelf=(100 + table["shelf"]) * north,
        reach=table["reach"].where(north, 1),
        share=rng.uniform(0.01, 0.15, len(table)),
    )
    return table[north | (table["brand"] != "c")]


def read(table):
    return jc.ShareData.from_long(table, **{k: k for k in ("market", "period", "product", "share")})


def in_other_units(table):
    north = table["market"] == "north"
    return table.assign(
        price=100 * table["price"],
        size=10 * table["size"] - 40,
        cost=1000 + 7 * table["cost"],
        year=2018 + table["year"],
        shelf=(2 * table["shelf"] + 500) * north,
        reach=table["reach"] * np.where(north, 1000, 1),
    )


@jax.jit
def reported(target, report, position, utility):
    path = target.mean_path(utility, target.variances(position))
    return report.population(target, position, path) | report.details(path)


def at_a_point(model, table):
    """The posterior at one of the sampler's points, and a fit whose only draw is that point."""
    data = read(table)
    spec = model.bind(data).spec
    target = spec.target()
    here = Walker(target)(spec.first_position(np.random.default_rng(0)))
    draw = jax.device_get(reported(target, spec.report(), here.position, here.utility))
    return here, fit_of(model, data, [draw]), spec


def value(fit, name, **labels):
    return fit.posterior[name].sel(labels).values.squeeze()


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::jaxchoice.PredictionWarning")
@pytest.mark.parametrize("name", first_only(MODELS))
def test_units_and_origins_change_no_answer(table, name):
    answers = []
    for own, cents, tenths in ((table, 1, 1), (in_other_units(table), 100, 10)):
        here, fit, _ = at_a_point(MODELS[name], own)
        later = read(own[own["period"] == 9].assign(period=12))
        paid = fit.willingness_to_pay("price", market="north")["mean"]
        answers.append(
            [
                *(here.log_density, here.gradient),
                fit.elasticities("price", period=[2, 9])["mean"],
                fit.elasticities("price", shocks="averaged")["mean"],
                *(fit.predict()["mean"], fit.predict(later)["mean"]),
                paid.xs("size", level="term") * tenths / cents,
                paid.xs("brand=a", level="term") / cents,
            ]
        )
    for first, second in zip(*answers, strict=True):
        assert np.isfinite(first).all()
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-7)


@pytest.mark.standard
@pytest.mark.parametrize("name", first_only(MODELS))
def test_the_reported_values_give_the_samplers_own_shares(table, name):
    """Forecasts and economics start from what is reported, and not from the sampler's states."""
    here, fit, spec = at_a_point(MODELS[name], in_other_units(table))
    target = spec.target()
    path = jax.jit(lambda t, u, p: t.mean_path(u, t.variances(p)))(
        target, here.utility, here.position
    )
    root = np.asarray(target.root(jax.numpy.array(here.position)))
    shocks = np.asarray(target.shocks(here.utility, path)[0])
    present = np.asarray(target.panel.cells.present)
    utility = (here.utility - shocks)[present]
    tastes = np.asarray(target.panel.cells.loadings)[present] @ root
    odds = np.exp(utility[:, None] + tastes @ spec.nodes.T)
    expected = (odds / (1 + (spec.data.cell == spec.data.cell[:, None]) @ odds)).mean(1)
    fit.posterior["shock_variance"].values[:] = 0
    np.testing.assert_allclose(fit.predict()["mean"], expected, rtol=1e-5)


@pytest.mark.standard
def test_centring_inside_is_centring_by_hand_and_is_reported_in_the_users_terms(table):
    settings = {
        "random": "1 + price",
        "dynamic": "1 + price",
        "instruments": "cost",
        "integration": "plain",
        "nodes": 9,
    }
    settings["persistence"] = 0.7
    price, size, cost = means = table[["price", "size", "cost"]].mean()
    here, fit, _ = at_a_point(jc.BLP("price + size", **settings), table)
    by_hand = jc.BLP("price + size", prior=fit.model.prior.table() | AT_ZERO, **settings)
    there, plain, _ = at_a_point(by_hand, table.assign(**(table[means.index] - means)))
    assert here.log_density == pytest.approx(there.log_density)

    def assert_close(name, expected):
        np.testing.assert_allclose(value(fit, name), expected, rtol=1e-7)

    beta = value(plain, "beta")
    assert_close("beta", beta - np.outer(beta @ [0, price, size], [1, 0, 0]))
    for name in ("factor", "long_run_mean"):
        own = value(plain, name).T
        assert_close(name, np.stack([own[0] - price * own[1] - size * beta[:, 2], own[1]]).T)
    gamma = value(plain, "first_stage")
    assert_close("first_stage", gamma + np.outer(price - gamma @ [0, size, cost], [1, 0, 0]))
    (level, slope), rho = value(plain, "sd"), value(plain, "corr")
    at_zero = np.sqrt(level**2 - 2 * price * rho * level * slope + (price * slope) ** 2)
    assert_close("sd", [at_zero, slope])
    assert_close("corr", (rho * level - price * slope) / at_zero)


def test_a_prior_that_is_set_applies_at_zero_term_by_term(table):
    prior = {"beta_mean": {"brand=a": 2.0}, "beta_variance": {"brand=a": 0.25}}
    prior["sd_median"] = {"brand=a": 0.1}
    model = jc.BLP("brand + log(price)", random=True, prior=prior)
    cents = in_other_units(table)
    problem, mean = model.bind(read(cents)), np.log(cents["price"]).mean()
    assert problem.model.prior.centred == ["brand=b", "brand=c", "log(price)"]
    assert "zero, for beta[brand=a]" in problem.describe()["Priors"]
    draws = prior_draws(problem, 1000, 0).isel(chain=0)
    a, b, _, slope = draws["beta"].sel(market="north").values.T
    assert_distribution(a, norm(2, 0.5).cdf)
    assert_distribution(b + mean * slope, norm(0, 10).cdf)
    assert_distribution(np.log(draws["sd"].sel(random_term="brand=a")), norm(np.log(0.1), 1).cdf)


def test_half_a_prior_keeps_the_other_half_that_it_had(table):
    prior = {"sd_log_variance": 2.0, "state_scale": 0.1}
    model = jc.BLP("brand + price", random="1", dynamic="brand", prior=prior)
    resolved = model.bind(read(table)).model.prior
    assert (resolved.sd_median, resolved.state_df) == ({"intercept": 1.0}, 2.0)


def test_zero_stays_unless_it_is_arbitrary(table):
    data = read(table)
    for term, key, moved in [
        ("price", "mean", False),
        ("log(price)", "mean", True),
        ("log(price)", "zero", False),
    ]:
        problem = jc.BLP(term, random=term, dynamic=term, arbitrary_origins=key).bind(data)
        factors, loadings = problem.spec.matrices(data)
        np.testing.assert_allclose(loadings[:, 0], factors[:, 1] - moved * factors[:, 1].mean())
        assert ({"Random origin", "Dynamic origin"} <= problem.describe().keys()) == moved


@pytest.mark.standard
def test_a_diagonal_covariance_reports_only_the_correlations_that_it_implies(table):
    model = jc.BLP("price + size", random=True, correlation="diagonal")
    truth = model.simulate(regressor_mean=2.0, beta={"intercept": -3.0}, sd=0.5).truth
    assert list(truth.filter(like="corr").index) == [
        "corr[intercept,price]",
        "corr[intercept,size]",
    ]
    assert truth["sd[intercept]"] == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize("name", MODELS)
def test_a_resolved_model_round_trips(table, name):
    data = read(in_other_units(table))
    first = MODELS[name].bind(data)
    again = model_from(first.model.sections()).bind(data)
    assert again.model == first.model
    np.testing.assert_array_equal(again.spec.basis, first.spec.basis)
    np.testing.assert_array_equal(again.spec.matrices(data)[1], first.spec.matrices(data)[1])


def test_a_run_in_the_first_format_keeps_its_model():
    model = jc.load(Path(__file__).parents[1] / "saved/format_1/blp").model
    assert (model.long_run_mean, model.arbitrary_origins) == ("beta_mean", "zero")
    assert not model.prior.centred


def test_simulated_factors_are_stationary_about_their_long_run_means():
    model = jc.BLP("brand", dynamic="brand", persistence=0.9)
    simulation = model.simulate(markets=300, periods=30, brands=2, beta=-4.0, state_variance=0.019)
    np.testing.assert_allclose(simulation.truth.filter(like="long_run_mean"), -4)
    paths = simulation.latent["factor"].values + 4
    for period in (0, -1):
        assert_distribution(paths[:, period].ravel(), norm(0, 0.1**0.5).cdf)
    assert_mean((paths[:, 0] * paths[:, 5]).ravel(), 0.1 * 0.9**5)
