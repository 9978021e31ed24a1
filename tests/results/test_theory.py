"""What theory says of any posterior draw, in every family that takes the question.

Draws come from the prior, so some consumers like high prices, and some screen nearly everything.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from unsampled import prior_fit

import jaxchoice as jc

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.PredictionWarning")]
TAME, BRANDS, DRAWS = {"beta_variance": 0.5}, list("abcd"), 12
SCREENS = {"attributes": ["price", "colour"], "ordinal": {"price": "low"}}
PRICES = {
    "linear": "price",
    "log": "log(price)",
    "square": "price + I(price**2)",
    "interacted": "price + price:income + log(price):size",
}
# Each takes the terms in price. No model has constants, whose base would follow the labels.
FAMILIES = {
    "logit": lambda terms: jc.Logit(terms, random=True, constants=False, prior=TAME),
    "outside": lambda terms: jc.Logit(terms, random=True, constants=False, prior=TAME),
    "sets": lambda terms: jc.ConsiderationLogit(terms, random=True, constants=False, prior=TAME),
    "conjunctive": lambda terms: jc.ConjunctiveScreening(terms, **SCREENS, prior=TAME),
    "economic": lambda terms: jc.EconomicScreening(terms, **SCREENS, prior=TAME),
    "blp": lambda terms: jc.BLP(terms, random="size", nodes=20, prior=TAME),
    "probit": lambda terms: jc.ProbitMixture(terms, selection=False, correlations="identity"),
    "eba": lambda _: jc.EliminationByAspects(**SCREENS),
    "clustered": lambda _: jc.ClusteredLogit("income", random="price", base="b"),
}
WITH_SURPLUS = [family for family in FAMILIES if family not in ("eba", "clustered")]
CASES = [(family, form) for family in WITH_SURPLUS for form in PRICES]


def survey():
    """Ten subjects' three tasks. Each task is also a period, a pick-any subject and a case."""
    rng = np.random.default_rng(1)
    subject, task, brand = np.indices((10, 3, 4)).reshape(3, -1)
    table = pd.DataFrame({"id": subject, "task": 3 * subject + task}).assign(
        brand=np.array(BRANDS)[brand],
        price=rng.choice([1.0, 1.5, 2.0, 3.0], 120),
        size=rng.normal(size=120),
        colour=rng.choice(["red", "blue"], 120),
        income=rng.uniform(0.5, 2, 10)[subject],
        share=rng.uniform(0.02, 0.2, 120),
    )
    return table.assign(bought=table["share"] == table.groupby("task")["share"].transform("max"))


def read(family, table):
    keys = {"alternative": "brand", "chosen": "bought"}
    if family == "blp":
        return jc.ShareData.from_long(table, period="task", product="brand", share="share")
    if family == "probit":
        return jc.PickAnyData.from_long(table, subject="task", **keys)
    if family == "clustered":
        prices = table.pivot(index="task", columns="brand", values="price").add_prefix("price.")
        cases = table[table["bought"]].drop(columns="price").join(prices, on="task")
        return jc.CaseData.from_table(cases, choice="brand", subject="id")
    if family == "eba":  # which never chooses what is dominated
        cheapest = table.sort_values(["price", "share"]).groupby("task").head(1).index
        table = table.assign(bought=table.index.isin(cheapest))
    if family == "outside":
        table = table.assign(bought=table["bought"] & (table["task"] % 3 > 0))
        keys["outside"] = "none"
    return jc.ChoiceData.from_long(table, subject="id", occasion="task", **keys)


@cache
def fitted(family, form="log"):
    return prior_fit(FAMILIES[family](f"{PRICES[form]} + size"), read(family, survey()), DRAWS)


@pytest.mark.parametrize(("family", "form"), CASES)
def test_a_price_rise_never_raises_surplus(family, form):
    """Nor does it cost more than itself. These rises take some prices across a screen."""
    table = fitted(family, form).surplus(shift={"price": {"a": 0.5, "c": 0.2}})
    assert table["q2.5"].min() >= (-0.7 if family == "probit" else -0.5)
    assert table["q97.5"].max() <= 0


@pytest.mark.parametrize(("family", "form"), CASES)
def test_a_small_rise_costs_the_share_times_the_rise(family, form):
    fit = fitted(family, form)
    cost = -fit.surplus(shift={"price": {"b": 1e-5}})["mean"].iloc[0]
    assert cost == pytest.approx(fit.counterfactual()["before"].iloc[1] * 1e-5, 1e-3)


@pytest.mark.parametrize("family", WITH_SURPLUS)
def test_a_removal_never_raises_surplus_nor_an_addition_lowers_it(family):
    assert fitted(family).surplus(remove="c")["q97.5"].max() <= 0
    linear = fitted(family, "linear")
    assert linear.surplus(remove="c")["q97.5"].max() <= 0
    assert linear.surplus(add={"new": "c"})["q2.5"].min() >= 0


def test_swapping_an_alternative_for_its_twin_is_worth_nothing():
    table = fitted("outside").surplus(add={"new": "c"}, remove="c")
    np.testing.assert_allclose(table, 0, atol=1e-9)


@pytest.mark.parametrize("family", [family for family in FAMILIES if family != "probit"])
def test_diversion_sums_to_one(family):
    fit = fitted(family)
    assert fit.diversion(remove="a")["mean"].sum() == pytest.approx(1)
    if family != "eba":
        totals = fit.diversion("price")["mean"].groupby("from").sum()
        assert len(totals) >= 2
        np.testing.assert_allclose(totals, 1)


def answers(family, fit, first, second):
    found = [fit.counterfactual(remove=first)]
    if family != "eba":
        found += [fit.elasticities("price")]
    if family in WITH_SURPLUS:
        rises = {"price": {first: 1.1, second: 0.9}}
        found += [fit.surplus(scale=rises, shift={"size": {first: 1}}), fit.willingness_to_pay()]
    return found


@pytest.mark.parametrize("family", FAMILIES)
def test_labels_and_the_order_of_rows_change_nothing(family):
    """The new labels sort the other way round, so every axis of the draws is reversed."""
    fit, table = fitted(family), survey().sample(frac=1, random_state=0)
    brands, back = dict(zip(BRANDS, "zyxw", strict=True)), dict(zip("zyxw", BRANDS, strict=True))
    subject = "task" if family == "probit" else "id"
    table = table.assign(brand=table["brand"].map(brands), **{subject: 100 - table[subject]})
    model = FAMILIES[family]("log(price) + size")
    model = model.model_copy(update={"base": "y"}) if family == "clustered" else model
    other, draws = prior_fit(model, read(family, table), DRAWS), fit.posterior
    for dim in {"alternative", "outcome", "subject"}.intersection(draws.dims):
        labels = draws[dim].values
        renamed = 100 - labels if dim == "subject" else [brands.get(own, own) for own in labels]
        draws = draws.assign_coords({dim: renamed}).sel({dim: other.posterior[dim]})
    found = answers(family, replace(other, posterior=draws), "z", "x")
    for old, new in zip(answers(family, fit, "a", "c"), found, strict=True):
        np.testing.assert_allclose(new.rename(index=back).loc[old.index], old, 1e-6, 1e-9)
