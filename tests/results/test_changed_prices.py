"""Elasticities and diversion after some changes, against differences of counterfactual shares."""

import numpy as np
import pandas as pd
import pytest
from unsampled import prior_fit

import jaxchoice as jc

TAME, STEP = {"beta_variance": 0.5}, 1e-5
TERMS = "price + I(price**2) + size"
SCREENS = {"attributes": ["colour"]}
MODELS = {
    "logit": jc.Logit(TERMS, random=True, prior=TAME),
    "sets": jc.ConsiderationLogit(TERMS, random=True, prior=TAME),
    "conjunctive": jc.ConjunctiveScreening(TERMS, **SCREENS, prior=TAME),
    "probit": jc.ProbitMixture(TERMS, selection=False, correlations="identity"),
    "blp": jc.BLP(TERMS, random="size", nodes=20, prior=TAME),
}
FACTORS = {"a": 1.5, "b": 0.8, "c": 1.2}


def survey():
    rng = np.random.default_rng(1)
    subject, task, brand = np.indices((6, 3, 3)).reshape(3, -1)
    table = pd.DataFrame({"id": subject, "task": 3 * subject + task}).assign(
        brand=np.array(list("abc"))[brand],
        price=rng.uniform(0.5, 1.5, 54),
        size=rng.normal(size=54),
        colour=rng.choice(["red", "blue"], 54),
        share=rng.uniform(0.02, 0.2, 54),
    )
    return table.assign(bought=table["share"] == table.groupby("task")["share"].transform("max"))


def as_shares(table, share="share"):
    return jc.ShareData.from_long(table, period="task", product="brand", share=share)


def one_draw(family):
    keys = {"alternative": "brand", "chosen": "bought"}
    if family == "blp":
        data = as_shares(survey())
    elif family == "probit":
        data = jc.PickAnyData.from_long(survey(), subject="task", **keys)
    else:
        data = jc.ChoiceData.from_long(survey(), subject="id", occasion="task", **keys)
    return prior_fit(MODELS[family], data)


def means(table):
    """Without the level that names a period."""
    return table["mean"].droplevel([name for name in table.index.names if name == "period"])


@pytest.mark.standard
@pytest.mark.parametrize("more", [{}, {"add": {"new": "b"}, "shift": {"size": {"new": 1.0}}}])
@pytest.mark.parametrize("family", MODELS)
def test_slopes_are_those_of_the_changed_shares(family, more):
    fit, changes = one_draw(family), {"scale": {"price": FACTORS}} | more

    def shares(factor):
        scale = {"price": FACTORS | {"a": FACTORS["a"] * factor}}
        return means(fit.counterfactual(scale=scale, **more))

    slopes = (shares(np.exp(STEP)) - shares(np.exp(-STEP))) / (2 * STEP)
    found = means(fit.elasticities("price", **changes)).xs("a", level="changes")
    assert list(found.index) == [*FACTORS, *more.get("add", [])]
    np.testing.assert_allclose(found, (slopes / shares(1.0))[found.index], 1e-4, 1e-8)
    assert found["a"] != pytest.approx(means(fit.elasticities("price"))["a", "a"], 0.01)
    if family != "probit":
        ratios = means(fit.diversion("price", **changes))["a"]
        np.testing.assert_allclose(ratios, -slopes.drop("a") / slopes["a"], 1e-4, 1e-8)
        gains = means(fit.counterfactual(remove="a", **changes)) - shares(1.0)
        ratios = means(fit.diversion(remove="a", **changes))["a"]
        np.testing.assert_allclose(ratios, -gains.drop("a") / gains["a"], 1e-6, 1e-9)


def test_a_chooser_s_trait_can_be_changed_first():
    model = jc.ClusteredLogit("w", cluster="none")
    fit = prior_fit(model, model.simulate(subjects=30, outcomes=3).data)
    low, here, high = (fit.counterfactual(set={"w": 2 * np.exp(k * STEP)}) for k in (-1, 0, 1))
    expected = (high["mean"] - low["mean"]) / (2 * STEP) / here["mean"]
    np.testing.assert_allclose(fit.elasticities("w", set={"w": 2.0})["mean"], expected, 1e-4)


def test_the_plain_logit_s_closed_form_keeps_the_realised_shocks():
    table = survey()
    fit = prior_fit(jc.BLP("price", prior=TAME), as_shares(table))
    slope, last = fit.posterior["beta"].values.ravel()[-1], table[-3:]
    odds = last["share"] / (1 - last["share"].sum()) * np.exp(slope * 0.5 * last["price"])
    odds, prices = odds.to_numpy()[:2], 1.5 * last["price"].to_numpy()[:2]
    found = means(fit.elasticities("price", scale={"price": 1.5}, remove="c")).unstack()
    np.testing.assert_allclose(found, slope * prices * (np.eye(2) - odds / (1 + odds.sum())), 1e-6)


@pytest.mark.parametrize("share", ["share", None])
def test_share_data_at_other_prices_are_the_same_change(share):
    fit, table = one_draw("blp"), survey()
    table["price"] *= table["brand"].map(FACTORS)
    table["brand"] = pd.Categorical(table["brand"], list("cab"))
    given, scaled = {"data": as_shares(table, share)}, {"scale": {"price": FACTORS}}
    for ask in (
        lambda **how: fit.elasticities("price", period=[3, 4], **how),
        lambda **how: fit.diversion("price", **how),
        lambda **how: fit.diversion(remove="b", **how),
    ):
        pd.testing.assert_frame_equal(ask(**given), ask(**scaled))
    added = fit.counterfactual(add={"new": "c"}, **given)
    expected = fit.counterfactual(add={"new": "c"}, scale={"price": FACTORS | {"new": 1.2}})
    pd.testing.assert_series_equal(added["mean"], expected["mean"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(task=table["task"] + 1), "period 18 is not one"),
        (lambda table: table[:-1], "other products"),
        (lambda table: table.assign(share=table["share"] / 2), "other shares"),
        (lambda table: table.drop(columns="size"), "size"),
    ],
)
def test_share_data_that_are_not_the_fitted_cells_are_refused(change, message):
    with pytest.raises(jc.InputError, match=message):
        one_draw("blp").elasticities("price", data=as_shares(change(survey())))
