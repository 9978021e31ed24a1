"""Economics, forecasts and scores under one known draw, against quadrature and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from gauss_hermite import Quadrature
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.models.blp.integration import shifted
from jaxchoice.models.blp.integration.nodes import fresh_nodes
from jaxchoice.results.economics.scenario import Scenario

pytestmark = pytest.mark.ci

BETA, SD = np.array([-8.0, -2.0, 0.5]), np.array([0.7, 1.2])
TABLE = pd.DataFrame(
    {
        "period": np.repeat([1, 2], 5),
        "product": list("abcde") * 2,
        "price": [0.5, 1.0, 2.0, 3.0, 4.0] * 2,
        "size": [0.0, 1.5, -1.0, 2.5, -2.0] * 2,
        "share": [0.2, 0.05, 1e-3, 1e-5, 1e-8] * 2,
    }
)
CELL, RULE = TABLE[TABLE["period"] == 2], Quadrature(2)
PRICE, SLOPES = CELL["price"].to_numpy(), CELL[["price", "size"]].to_numpy() * SD
AT_ZERO = {"centred": False, "centred_random": False}


def read(table, **keys):
    return jc.ShareData.from_long(table, period="period", product="product", share="share", **keys)


def known(shock_variance=1.0, copies=1):
    model = jc.BLP("price + size", random="price + size", correlation="diagonal", nodes=64)
    draw = {"beta": BETA[None], "sd": SD, "shock_variance": np.array([shock_variance])}
    return fit_of(model, read(TABLE), [draw] * copies)


def at_prices(price):
    """The mean utilities and slopes, with the shocks that give the observed shares."""
    utility = RULE.inverted(CELL["share"].to_numpy(), SLOPES) + BETA[1] * (price - PRICE)
    return utility, np.column_stack([price * SD[0], SLOPES[:, 1]])


def elasticities(price):
    def log_shares(nudge):
        return np.log(RULE.shares(*at_prices(price * np.exp(nudge)))[1:])

    return np.column_stack([(log_shares(h) - log_shares(-h)) / 2e-5 for h in 1e-5 * np.eye(5)])


@jax.jit
def by_the_likelihood_s_rule(nodes, price, utility, slopes):
    present = np.ones(5, bool)
    shifts, axes = shifted.aim(utility, slopes, present)

    def log_shares(nudge):
        new = price * jax.numpy.exp(nudge)
        moved = utility + BETA[1] * (new - price), slopes.at[:, 0].set(new * SD[0])
        return shifted.Integral.at(*moved, axes @ nodes, shifts, present).log_shares()[1:]

    return jax.jacfwd(log_shares)(np.zeros(5))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("factor", [1.0, 1.8])
def test_elasticities_of_tiny_shares_are_as_accurate_as_the_likelihood_at_any_price(factor):
    price = factor * PRICE
    found = known().elasticities("price", scale={"price": factor})["mean"].to_numpy().reshape(5, 5)
    rule = [
        by_the_likelihood_s_rule(z, price, *at_prices(price)) for z in fresh_nodes(1, 30, 64, 2)
    ]
    exact = elasticities(price)
    assert np.mean((found - exact) ** 2) < np.mean((np.array(rule) - exact) ** 2) < 0.03**2


def test_the_nodes_follow_a_changed_price():
    found = known().counterfactual(scale={"price": 2.0})
    expected = RULE.shares(*at_prices(2 * PRICE))
    np.testing.assert_allclose(found["mean"].iloc[:5], expected[1:], 0.05)


def test_forecasts_of_tiny_shares():
    found = known(shock_variance=1e-12, copies=16).predict(read(CELL))["mean"]
    utility = BETA[0] + CELL[["price", "size"]].to_numpy() @ BETA[1:]
    np.testing.assert_allclose(found, RULE.shares(utility, SLOPES)[1:], 0.01)


def test_the_density_of_held_out_shares():
    shares = CELL["share"].to_numpy()
    utility = RULE.inverted(shares, SLOPES)
    choices = RULE.choices(utility, SLOPES)[:, 1:]
    jacobian = np.diag(shares) - choices.T * RULE.masses @ choices
    shocks = utility - BETA[0] - CELL[["price", "size"]].to_numpy() @ BETA[1:]
    expected = scipy.stats.norm.logpdf(shocks, 0, 5).sum() - np.linalg.slogdet(jacobian)[1]
    found = known(shock_variance=25.0).log_predictive(read(CELL.assign(period=3)))
    assert found.item() == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("base", ["a", "d"])
def test_shares_with_no_outside_good_have_the_same_answers_under_any_base(base):
    table = TABLE.assign(share=[0.5, 0.3, 0.15, 0.049, 0.001] * 2)
    model = jc.BLP("price + size", random="price + size", correlation="diagonal", nodes=64)
    draw = {"beta": BETA[None], "sd": SD, "shock_variance": np.array([1e-12])}
    fit = fit_of(model, read(table, base=base), [draw] * 16)
    x = CELL[["price", "size"]].to_numpy()
    forecast = RULE.shares((x - x[0])[1:] @ BETA[1:], (SLOPES - SLOPES[0])[1:])
    np.testing.assert_allclose(fit.predict()["mean"].iloc[5:], forecast, 0.01)
    shares = table["share"].to_numpy()[5:]
    choices = RULE.choices(
        RULE.inverted(shares[1:], (SLOPES - SLOPES[0])[1:]), (SLOPES - SLOPES[0])[1:]
    )
    slope = BETA[1] + SD[0] * RULE.nodes[:, 0]
    own = PRICE * (RULE.masses * slope @ (choices * (1 - choices))) / shares
    found = fit.elasticities("price")["mean"].to_numpy().reshape(5, 5)
    np.testing.assert_allclose(np.diag(found), own, 0.03)
    np.testing.assert_allclose(shares @ found, 0, atol=1e-6)


def logit_fit(data, utility="price + size"):
    return fit_of(
        jc.BLP(utility), data, [{"beta": BETA[None], "shock_variance": np.array([1e-12])}]
    )


def test_a_forecast_takes_the_outside_good_from_the_fit():
    whole = TABLE.assign(share=[0.5, 0.3, 0.15, 0.049, 0.001] * 2)
    fit, keys = logit_fit(read(whole, base="a")), {"period": "period", "product": "product"}
    for table in CELL, CELL.iloc[1:]:
        expected = scipy.special.softmax(table[["price", "size"]].to_numpy() @ BETA[1:])
        found = fit.predict(jc.ShareData.from_long(table, **keys))["mean"]
        np.testing.assert_allclose(found, expected, 1e-4)
    with pytest.raises(jc.InputError, match="had the base product a"):
        fit.predict(read(CELL))
    with pytest.raises(jc.InputError, match="had an outside good"):
        logit_fit(read(TABLE)).predict(jc.ShareData.from_long(CELL, base="a", **keys))


def test_rows_with_no_ids_must_be_shown_to_be_in_the_fitted_order():
    def numbered(table, **keys):
        return jc.ShareData.from_long(table, period="period", **keys)

    fit = logit_fit(numbered(TABLE, share="share"))
    for data in numbered(CELL[::-1], share="share"), numbered(CELL[::-1]):
        with pytest.raises(jc.InputError, match="in the fitted order"):
            fit.elasticities("price", data=data)
    found = fit.elasticities("price", data=numbered(CELL.assign(price=2 * PRICE), share="share"))
    np.testing.assert_allclose(found["mean"], fit.elasticities("price", scale={"price": 2})["mean"])


def test_an_outside_good_that_rounding_left_gets_a_caution():
    def cautions(first):
        table = TABLE.assign(share=[first, 0.3, 0.15, 0.049, 0.001] * 2)
        return " ".join(jc.BLP("price").bind(read(table)).cautions)

    assert "name a `base` product" in cautions(0.4998)
    assert not cautions(0.49)


def test_doubtful_changes_are_pointed_out():
    with pytest.warns(jc.PredictionWarning, match="For a cut of 10%, write 0.9"):
        logit_fit(read(TABLE)).counterfactual(scale={"price": -0.1})
    table = TABLE.assign(cost=np.arange(10.0) ** 2)
    problem = jc.BLP("price + size", instruments="cost + size:cost").bind(read(table))
    (doubt,) = Scenario(scale={"cost": 2, "size": 2}).doubts(problem.only_instruments)
    assert doubt.startswith("'cost' is only an instrument")


def test_mistakes_get_the_right_remedy():
    with pytest.raises(jc.InputError, match="run from 1 to 2"):
        logit_fit(read(TABLE)).elasticities("price", period=12)
    with pytest.raises(jc.InputError, match="A log needs positive"):
        logit_fit(read(TABLE), "log(price) + size").counterfactual(shift={"price": -10})
    with pytest.raises(jc.InputError, match="may also be 'auto'"):
        jc.BLP("price", nodes="Auto")


def test_products_that_never_recur_are_not_plotted_over_time():
    figure = logit_fit(read(TABLE.assign(product=list("abcdefghij")))).plot_forecast()
    assert figure.axes[0].get_title().startswith("Predicted shares")
