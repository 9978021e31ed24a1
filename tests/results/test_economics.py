from dataclasses import replace

import numpy as np
import pandas as pd
import pyblp
import pytest
import scipy.integrate
import scipy.special
from checks import LARGEST_Z
from unsampled import fit_of, prior_fit

import jaxchoice as jc
from jaxchoice.models.blp.integration.nodes import make_nodes

TAME = {"beta_variance": 0.3}
CONJOINT = {"attributes": ["colour"], "prior": TAME}
MODELS = {
    "logit": jc.Logit("log(price) + price:size + colour", random="log(price)", prior=TAME),
    "sets": jc.ConsiderationLogit("price + size", random="price", prior=TAME),
    "conjunctive": jc.ConjunctiveScreening("price + colour", **CONJOINT),
    "economic": jc.EconomicScreening("price + size", **CONJOINT),
    "eba": jc.EliminationByAspects(
        ["colour", "price"], ordinal={"price": "low"}, bins={"price": 3}
    ),
}


def survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.indices((12, 3, 4)).reshape(3, -1).T, columns=["id", "task", "brand"])
    table = table.assign(
        brand=np.array(list("abcd"))[table["brand"]],
        price=rng.uniform(1, 2, 144),
        size=rng.normal(size=144),
        colour=rng.choice(["red", "blue", "green"], 144),
    )
    table["bought"] = table["price"] == table.groupby(["id", "task"])["price"].transform("min")
    return table[(table["brand"] != "d") | (table["task"] > 0) | table["bought"]]


def read(table, **keys):
    keys = {"subject": "id", "occasion": "task", "alternative": "brand"} | keys
    return jc.ChoiceData.from_long(table, **keys)


def predicted_shares(fit, data):
    table = fit.predict(data)
    totals = table.groupby("alternative")["probability"].sum()
    return totals / (len(data.subjects) if isinstance(data, jc.PickAnyData) else totals.sum())


def differences(fit, table, column, rows, reader):
    def logs(step):
        moved = table.assign(**{column: table[column] * np.exp(step * rows)})
        return np.log(predicted_shares(fit, reader(moved)))

    return (logs(1e-4) - logs(-1e-4)) / 2e-4


@pytest.mark.standard
@pytest.mark.parametrize("kind", ["logit", "sets", "conjunctive", "economic", "probit"])
def test_elasticities_against_differences_of_predicted_shares(kind):
    table, reader = survey(), read
    if kind == "probit":
        table = table.assign(id=3 * table["id"] + table["task"])

        def reader(table, **keys):
            return jc.PickAnyData.from_long(table, subject="id", alternative="brand", **keys)

    probit = jc.ProbitMixture("price", segments=1, selection=False, correlations="identity")
    fit = prior_fit(MODELS.get(kind, probit), reader(table, chosen="bought"))
    found = fit.elasticities("price")["mean"].unstack()
    for brand in "ad":
        expected = differences(fit, table, "price", table["brand"] == brand, reader)
        assert abs(expected[brand]) > 1e-3
        np.testing.assert_allclose(found[brand], expected, 1e-5, 1e-7)


def test_the_clustered_logits_elasticities_in_a_trait_and_in_an_attribute():
    model = jc.ClusteredLogit("w", categorical="d", random="z", cluster="levels", base=2)
    data = model.simulate(subjects=20, occasions=3, outcomes=4, levels=3).data
    fit, table = prior_fit(model, data), data.to_long()

    def reader(table):
        return jc.CaseData.from_table(table, subject="subject")

    for column, found in [("w", fit.elasticities("w")), ("z.3", fit.elasticities("z")[2::4])]:
        np.testing.assert_allclose(found["mean"], differences(fit, table, column, 1, reader), 1e-5)
    changed = fit.counterfactual(set={"d": 1}, shift={"w": 0.5})["mean"]
    expected = predicted_shares(fit, reader(table.assign(d=1, w=table["w"] + 0.5)))
    np.testing.assert_allclose(changed, expected)
    for ask, message in [
        (lambda: fit.surplus("z", remove=1), "no single marginal utility"),
        (lambda: fit.diversion("w"), "diverts from none"),
        (lambda: fit.counterfactual(add={"new": 1}), "a new one has none"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            ask()


@pytest.mark.standard
@pytest.mark.parametrize("kind", MODELS)
def test_counterfactuals_against_predictions_for_changed_data(kind):
    table = survey()
    fit = prior_fit(MODELS[kind], read(table, chosen="bought"), 3)
    changes = {"scale": {"price": {"a": 1.3}}, "remove": "c"}
    changed = table.assign(price=table["price"] * np.where(table["brand"] == "a", 1.3, 1))
    if kind not in ("logit", "sets"):
        changes |= {"add": {"new": "d"}, "set": {"colour": {"new": "red"}}}
        changed = pd.concat(
            [changed, table.query("brand == 'd'").assign(brand="new", colour="red")]
        )
    found = fit.counterfactual(**changes)
    expected = predicted_shares(fit, read(changed.query("brand != 'c'")))
    np.testing.assert_allclose(found["mean"].drop("c"), expected, 1e-6)
    np.testing.assert_allclose(found["before"][:4], predicted_shares(fit, fit.data), 1e-6)
    assert found.loc["c", "mean"] == 0


@pytest.fixture(scope="module")
def plain():
    """A plain logit with known parameters, one task for it, and that task's odds."""
    draw = {"beta": np.array([-2.0, 0.5]), "constant": np.array([0.3, -0.2, 0.1, 0])}
    fit = fit_of(jc.Logit("price + size"), read(survey(), chosen="bought"), [draw])
    task = survey().query("id == 0 and task == 1")
    odds = np.exp(task[["price", "size"]].to_numpy() @ draw["beta"] + draw["constant"])
    return fit, task, odds


@pytest.mark.standard
def test_the_plain_logits_closed_forms(plain):
    fit, task, odds = plain
    p, price, ask = odds / odds.sum(), task["price"].to_numpy(), {"data": read(task), "draws": 1}
    found = fit.elasticities("price", **ask)["mean"]
    np.testing.assert_allclose(found, (-2 * price * (np.eye(4) - p)).ravel(), 1e-6)
    for ratios in (fit.diversion("price", **ask), fit.diversion(remove="a", **ask)):
        np.testing.assert_allclose(ratios.loc["a", "mean"], p[1:] / (1 - p[0]), 1e-6)
    paid = fit.willingness_to_pay(**ask)["mean"]
    np.testing.assert_allclose(paid[["size", "constant[b]"]], [0.25, -0.1], 1e-6)

    entry = {"add": {"new": "b"}, "shift": {"price": {"new": -0.5}}}
    every = np.append(odds, odds[1] * np.e)
    np.testing.assert_allclose(fit.counterfactual(**entry, **ask)["mean"], every / every.sum())
    for changes, gain in [
        (entry, np.log(every.sum() / odds.sum()) / 2),
        ({"remove": "c"}, np.log(1 - p[2]) / 2),
        ({"shift": {"price": 0.25}}, -0.25),
    ]:
        assert fit.surplus(**changes, **ask).loc["mean", "mean"] == pytest.approx(gain, 1e-6)


def test_new_subjects_stand_for_the_population():
    draw = {"beta": np.array([-2.0]), "sd": np.ones(1), "coefficient": np.zeros((12, 1))}
    model, task = (
        jc.Logit("price", random=True, constants=False),
        survey().query("id == 0 and task == 1"),
    )
    fit = fit_of(model, read(survey(), chosen="bought"), [draw] * 40)
    nodes, weights = scipy.special.roots_hermitenorm(40)
    expected = (
        weights @ scipy.special.softmax(np.outer(nodes - 2, task["price"]), 1) / weights.sum()
    )
    found = fit.counterfactual(data=read(task, subject=None))
    assert (abs(found["mean"] - expected) < LARGEST_Z * found["sd"] / 40**0.5).all()
    assert (found["sd"] < 0.005).all()


def test_sets_decide_who_notices_a_newcomer_and_who_is_left_with_nothing():
    inclusion = np.tile([1.0, 1, 0, 0], (12, 1))
    inclusion[:3, 1] = 0
    draw = {"beta": np.array([-1e-9]), "inclusion": inclusion, "cluster": np.zeros(12, int)}
    draw |= {"cluster_weight": np.ones(1), "cluster_attention": np.full((1, 4), 0.5)}
    model = jc.ConsiderationLogit("price", constants=False)
    fit = fit_of(model, read(survey(), chosen="bought"), [draw])
    for noticed, share in [("alike", 0.75 / 3), ("by_all", 0.75 / 3 + 0.25 / 2)]:
        found = fit.counterfactual(add={"new": "b"}, noticed=noticed)
        assert found.loc["new", "mean"] == pytest.approx(share)
    ratios = fit.diversion(remove="a").loc["a", "mean"]
    np.testing.assert_allclose(ratios[["b", "c", "(nothing)"]], [0.6, 0, 0.4])
    with pytest.raises(jc.InputError, match="no bound"):
        fit.surplus(remove="a")


def test_a_price_coefficient_that_can_cross_zero_draws_a_warning(recwarn):
    def paid(lowest):
        own = np.linspace(lowest, -3, 12)[:, None]
        draw = {"beta": np.array([-2.0, 1]), "sd": np.ones(1), "coefficient": own}
        model = jc.Logit("price + size", random="price", constants=False)
        return fit_of(model, read(survey(), chosen="bought"), [draw]).willingness_to_pay()

    assert paid(-1).loc["size", "mean"] == pytest.approx(0.5, 0.01)
    assert not [own for own in recwarn if own.category is jc.PredictionWarning]
    with pytest.warns(jc.PredictionWarning, match="can cross zero.*8.3%"):
        paid(0.1)


def test_the_probits_surplus_against_simulated_utilities():
    table = survey().assign(id=lambda t: 3 * t["id"] + t["task"])
    data = jc.PickAnyData.from_long(table, subject="id", alternative="brand", chosen="bought")
    model = jc.ProbitMixture("price", segments=1, correlations="identity")
    fit = fit_of(model, data, [{"beta": np.array([[2.0, -1.5]]), "membership": np.zeros(36, int)}])
    utility = (
        2
        - 1.5 * table["price"].to_numpy()
        + np.random.default_rng(0).normal(size=(5000, len(table)))
    )
    gains = ((utility + 1.5 * 0.4).clip(0) - utility.clip(0)).sum(1) / 1.5 / 36
    found = fit.surplus(shift={"price": -0.4}).loc["mean", "mean"]
    assert abs(found - gains.mean()) < LARGEST_Z * gains.std() / 5000**0.5
    with pytest.raises(jc.InputError, match="no item competes"):
        fit.diversion("price")


@pytest.mark.standard
def test_diversion_and_surplus_on_nevos_cereals_against_pyblp(monkeypatch):
    monkeypatch.setattr(pyblp.options, "verbose", False)
    table = jc.datasets.nevo().query("city <= 5").sort_values(["city_quarter", "product"])
    products = table.rename(
        columns={"city_quarter": "market_ids", "share": "shares", "price": "prices"}
    )
    products = products.rename(columns={f"z{k}": f"demand_instruments{k}" for k in range(20)})
    markets, sd = products["market_ids"].unique(), np.array([0.5, 2.0, 0.03])
    agents = pd.DataFrame(np.tile(make_nodes(1, 30, 3), (len(markets), 1))).add_prefix("nodes")
    agents = agents.assign(market_ids=np.repeat(markets, 30), weights=1 / 30)
    formulas = list(map(pyblp.Formulation, ["1 + prices + sugar"] * 2))
    theirs = pyblp.Problem(formulas, products, None, agents).solve(
        np.diag(sd), method="1s", optimization=pyblp.Optimization("return"),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-14}),
    )  # fmt: skip
    data = jc.ShareData.from_long(table, period="city_quarter", product="product", share="share")
    draw = {"beta": theirs.beta.T, "sd": sd, "shock_variance": np.ones(1)}
    fit = fit_of(
        jc.BLP(
            "price + sugar",
            random=True,
            integration="plain",
            nodes=30,
            prior={"centred_random": False},
        ),
        data,
        [draw],
    )

    market, own = markets[2], products[products["market_ids"] == markets[2]]
    for ours, expected in [
        (fit.diversion("price", period=market), theirs.compute_diversion_ratios(market_id=market)),
        (
            pd.concat([fit.diversion(remove=label, period=market) for label in own["product"]]),
            theirs.compute_long_run_diversion_ratios(market_id=market),
        ),
    ]:
        ratios = ours.loc[market, "mean"].unstack().loc[own["product"]]
        matrix = ratios[own["product"]].to_numpy() * 1
        np.fill_diagonal(matrix, ratios["(outside)"])
        np.testing.assert_allclose(matrix, expected, 1e-5)
    dearer = own["prices"].to_numpy() * np.where(own["product"] == "F1B04", 1.2, 1)
    gain = theirs.compute_consumer_surpluses(dearer, market_id=market)
    gain -= theirs.compute_consumer_surpluses(market_id=market)
    found = fit.surplus(scale={"price": {"F1B04": 1.2}}, period=market).loc[market, "mean"]
    assert found["mean"] == pytest.approx(gain.item(), 1e-5)

    entry = {"add": {"new": "F1B04"}, "period": market}
    shares = fit.counterfactual(**entry).loc[market]
    np.testing.assert_allclose(shares["before"][own["product"]], own["shares"])
    assert shares.loc["new", "mean"] == pytest.approx(shares.loc["F1B04", "mean"])
    twin = fit.surplus(**entry, remove="F1B04")["mean"]
    np.testing.assert_allclose(twin, 0, atol=1e-12)


@pytest.mark.standard
@pytest.mark.parametrize(
    ("question", "settings", "message"),
    [
        ("elasticities", {"variable": "prize"}, "Did you mean 'price'"),
        ("elasticities", {"variable": "colour"}, "categorical"),
        ("elasticities", {"variable": "price", "period": 3}, "share data alone"),
        ("counterfactual", {"scale": {"price": {"e": 2}}}, "'e' is not an alternative"),
        ("counterfactual", {"scale": {"colour": 2}}, "categorical"),
        ("counterfactual", {"set": {"colour": "pink"}}, "'pink'"),
        ("counterfactual", {"set": {"price": {"a": 0}}}, "not finite"),
        ("counterfactual", {"scales": {"price": 2}}, "Did you mean 'scale'"),
        ("counterfactual", {"add": {"a": "b"}}, "exists"),
        ("counterfactual", {"remove": ["a", "b", "c"]}, "nothing on offer"),
        ("diversion", {}, "either a variable"),
    ],
)
def test_bad_questions(question, settings, message):
    fit = prior_fit(MODELS["logit"], read(survey(), chosen="bought"))
    with pytest.raises(jc.InputError, match=message):
        getattr(fit, question)(**settings)


def test_too_many_pairs_are_refused_and_numpys_labels_are_taken():
    model = jc.Logit("price", constants=False)
    data = model.simulate(subjects=2, occasions=1, alternatives=1000).data
    fit, last = prior_fit(model, data, 40), np.int64(1000)
    with pytest.raises(jc.InputError, match="only 30 draws"):
        fit.elasticities("price")
    assert fit.counterfactual(remove=last, scale={"price": {last: 2}}).loc[1000, "mean"] == 0


def test_elimination_has_no_surplus():
    fit = prior_fit(MODELS["eba"], read(survey(), chosen="bought"))
    with pytest.raises(jc.InputError, match="no meaning"):
        fit.surplus(remove="a")
    assert fit.diversion(remove="a")["mean"].sum() == pytest.approx(1)


def test_an_outside_option_keeps_its_utility():
    table = survey().assign(bought=lambda t: t["bought"] & (t["task"] > 0))
    data = read(table, chosen="bought", outside="none")
    draw = {"beta": np.array([-1.0]), "constant": np.zeros(5)}
    fit = fit_of(jc.Logit("price"), data, [draw])
    dearer = replace(data, attributes=data.attributes.assign(price=data.attributes["price"] + 1))
    found = fit.counterfactual(shift={"price": 1}, add={"new": "a"}, remove="a")["mean"]
    np.testing.assert_allclose(found[["new", "b", "c", "d", "none"]], predicted_shares(fit, dearer))
    assert -1 < fit.surplus(shift={"price": 1}).loc["mean", "mean"] < -0.1


def one_task(formula, beta, table=None, **keys):
    """A plain logit with known slopes, the settings that ask of one task, and that task."""
    table = survey() if table is None else table
    model, data = jc.Logit(formula, constants=False), read(table, chosen="bought")
    task = table.query("id == 0 and task == 1")
    return fit_of(model, data, [{"beta": np.array(beta)}]), {"data": read(task), **keys}, task


@pytest.mark.standard
@pytest.mark.parametrize(
    ("formula", "beta", "of_price"),
    [
        ("log(price) + size", [-2.5, 0.5], lambda p: -2.5 * np.log(p)),
        ("log(price) + size", [-1.3, 0.5], lambda p: -1.3 * np.log(p)),
        ("price + I(price**2) + size", [-1, -0.4, 0.5], lambda p: -p - 0.4 * p**2),
    ],
)
def test_surplus_is_the_area_under_demand(formula, beta, of_price):
    fit, ask, task = one_task(formula, beta)
    price, size = task["price"].to_numpy(), task["size"].to_numpy()

    def demand(own):
        return scipy.special.softmax(of_price(np.append(own, price[1:])) + size / 2)[0]

    for changes, end in [
        ({"scale": {"price": {"a": 1.1}}}, 1.1 * price[0]),
        ({"scale": {"price": {"a": 4}}}, 4 * price[0]),
        ({"set": {"price": {"a": 0.3}}}, 0.3),
        ({"remove": "a"}, np.inf),
    ]:
        area = scipy.integrate.quad(demand, price[0], end)[0]
        assert fit.surplus(**changes, **ask).loc["mean", "mean"] == pytest.approx(-area, 1e-3)


@pytest.mark.standard
def test_money_does_not_depend_on_how_a_log_price_is_written():
    table = survey()
    forms = [
        one_task("log(price) + size", [-2.5, 0.5]),
        one_task("log(price) + size", [-2.5, 0.5], table.assign(price=100 * table["price"])),
        one_task(
            "price + size", [-2.5, 0.5], table.assign(price=np.log(table["price"])), logged=True
        ),
    ]
    rises = [{"scale": {"price": {"a": 1.5}}}] * 2 + [{"shift": {"price": {"a": np.log(1.5)}}}]
    dollars, cents, logged = (
        pd.concat([fit.surplus(**rise, remove="b", **ask), fit.willingness_to_pay(**ask)])["mean"]
        for (fit, ask, _), rise in zip(forms, rises, strict=True)
    )
    np.testing.assert_allclose(cents / 100, dollars, 1e-6)
    np.testing.assert_allclose(logged, dollars, 1e-6)


def test_a_small_gain_in_an_attribute_is_worth_the_price_that_offsets_it():
    fit, ask, _ = one_task("log(price) + size", [-2.5, 0.5])
    better = fit.surplus(shift={"size": {"a": 1e-4}}, **ask).loc["mean", "mean"]
    # A fall of 0.2 in the log of the price adds as much utility as a unit of size.
    cheaper = fit.surplus(scale={"price": {"a": np.exp(-0.2e-4)}}, **ask).loc["mean", "mean"]
    assert better == pytest.approx(cheaper, 1e-3)


def test_willingness_to_pay_leaves_the_log_sum_as_it_was():
    fit, ask, task = one_task("log(price) + size + log(price):size", [-2.5, 0.5, 0.8])
    paid = fit.willingness_to_pay(**ask).loc["size", "mean"]

    def log_sum(more):
        logs, size = np.log(task["price"] + paid * more), task["size"] + more
        return scipy.special.logsumexp(-2.5 * logs + 0.5 * size + 0.8 * logs * size)

    assert paid > 0
    assert (log_sum(1e-5) - log_sum(-1e-5)) / 2e-5 == pytest.approx(0, abs=1e-6)


@pytest.mark.standard
@pytest.mark.parametrize(
    ("formula", "beta"),
    [("log(price)", [-0.8]), ("price + I(price**2)", [-2, 0.3]), ("log(9 - price)", [3.0])],
)
def test_a_removal_that_the_formula_cannot_value_draws_a_warning(formula, beta):
    fit, ask, _ = one_task(formula, beta)
    with pytest.warns(jc.PredictionWarning, match="100.0%.*does not fall to zero"):
        assert -np.inf < fit.surplus(remove="a", **ask).loc["mean", "mean"] < 0


def test_those_who_like_high_prices_still_pay_them_but_can_value_nothing_else(recwarn):
    def fit_with(slopes):
        draw = {"beta": np.array([-2.0]), "sd": np.ones(1), "coefficient": slopes[:, None]}
        model = jc.Logit("price", random=True, constants=False)
        return fit_of(model, read(survey(), chosen="bought"), [draw])

    slopes = np.append(1e-3, np.full(11, -2.0))
    assert fit_with(slopes).surplus(shift={"price": 0.1}).loc["mean", "mean"] == pytest.approx(-0.1)
    assert not [own for own in recwarn if own.category is jc.PredictionWarning]
    with pytest.warns(jc.PredictionWarning, match="8.3%.*left out"):
        assert -0.5 < fit_with(slopes).surplus(remove="a").loc["mean", "mean"] < 0
    with pytest.raises(jc.InputError, match="No consumer's utility falls"):
        fit_with(np.ones(12)).surplus(remove="a")


@pytest.mark.standard
@pytest.mark.parametrize(("order", "cost"), [("low", 1.0), ([3, 4, 5], 0.5 + 0.5 * 0.274)])
def test_losing_the_last_acceptable_alternative_is_no_gain(order, cost):
    """Everyone screens prices from 4 up, and in the task only the first brand costs less."""
    table = survey().assign(price=lambda t: 3 + (t.index + t["id"]) % 3)
    model = jc.ConjunctiveScreening("price", attributes=["price"], ordinal={"price": order})
    draw = {"coefficient": np.full((12, 1), -0.5), "screens": np.ones((12, 2), bool)}
    data, rng = read(table, chosen="bought"), np.random.default_rng(0)
    fit = fit_of(model, data, lambda problem: [problem.prior_draw(rng) | draw])
    ask = {"data": read(table.query("id == 0 and task == 1").assign(price=[3, 4, 4, 4]))}
    found = fit.surplus(set={"price": {"a": 4}}, **ask).loc["mean", "mean"]
    # Listed levels have nothing between them, so the screen is met halfway, to within a step.
    # From there on, the brand's mean share of a choice among everything is 0.274.
    assert found == pytest.approx(-cost, abs=1e-6 if order == "low" else 0.05)
    everything = np.exp(-0.5 * np.array([3, 4, 4, 4]))
    loss = np.log(everything[1:].sum() / everything.sum()) / 0.5
    assert fit.surplus(remove="a", **ask).loc["mean", "mean"] == pytest.approx(loss)
