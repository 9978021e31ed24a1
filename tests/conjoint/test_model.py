"""Attributes, settings, dual response and the simulator. Nothing here samples."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import assert_mean

import jaxchoice as jc
from jaxchoice.cli import main

KEYS = {"occasion": "task", "alternative": "option", "chosen": "chosen"}


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "task": [1, 1, 2, 2, 3, 3],
            "option": [1, 2] * 3,
            "chosen": [1, 0, 0, 1, 1, 0],
            "buy": ["yes", None, None, "no", "yes", "yes"],
            "brand": ["a", "b", "a", "b", "b", "a"],
            "price": [1.5, 3, 2, 10, 2, 1.5],
            "size": ["S", "L", "M", "L", "M", "S"],
        }
    )


def read(table, **keys):
    return jc.ChoiceData.from_long(table, **KEYS, **keys)


def columns(problem):
    return dict(zip(problem.levels.names, problem.has.T.astype(int).tolist(), strict=True))


@pytest.mark.parametrize(
    ("settings", "aspects", "screens"),
    [
        ({"ordinal": {"price": "low"}}, "<=1.5 <=2 <=3", ">=2 >=3 >=10"),
        ({"ordinal": {"price": "high"}}, ">=10 >=3 >=2", "<=3 <=2 <=1.5"),
        ({"ordinal": {"price": "low"}, "bins": {"price": [2, 5]}}, "<=2 <=5", ">2 >5"),
        ({"ordinal": {"price": "high"}, "bins": {"price": 3}}, ">2 >1.5", "<=2 <=1.5"),
        ({}, "=1.5 =2 =3 =10", "=1.5 =2 =3 =10"),
    ],
)
def test_levels_mean_what_their_names_say(table, settings, aspects, screens):
    settings = {"attributes": ["price", "brand"], **settings}
    models = jc.EliminationByAspects(**settings), jc.ConjunctiveScreening("price", **settings)
    for model, names in zip(models, (aspects, screens), strict=True):
        found = columns(problem := model.bind(read(table)))
        assert list(found) == [f"price{name}" for name in names.split()] + ["brand=a", "brand=b"]
        for name in list(found)[:-2]:
            assert found[name] == list(table.eval(name.replace("price=", "price==")))
        assert columns(problem.model.bind(read(table))) == found


def test_unordered_bins_and_listed_orders(table):
    keys = {"bins": {"price": [1.5, 3]}, "ordinal": {"size": ["L", "M", "S"]}}
    problem = jc.EconomicScreening("price", attributes=["price", "size"], **keys).bind(read(table))
    assert columns(problem) == {
        "price<=1.5": [1, 0, 0, 0, 0, 1],
        "1.5<price<=3": [0, 1, 1, 0, 1, 0],
        "price>3": [0, 0, 0, 1, 0, 0],
        "size=M or worse": [1, 0, 1, 0, 1, 1],
        "size=S or worse": [1, 0, 0, 0, 0, 1],
    }


def test_dual_response_reads_either_way(table):
    forced, with_none = read(table), read(table, outside="none", purchase="buy")
    assert list(forced.alternatives[forced.choice]) == [1, 2, 1]
    assert list(with_none.alternatives[with_none.choice]) == ["1", "none", "1"]
    wide = pd.DataFrame({"pick": ["a", "b"], "x_a": [1, 2], "x_b": [3, 4], "buy": [0, 1]})
    data = jc.ChoiceData.from_wide(wide, choice="pick", outside="none", purchase="buy")
    assert list(data.alternatives[data.choice]) == ["none", "b"]
    with pytest.raises(jc.InputError, match='outside = "none"'):
        read(table, purchase="buy")
    with pytest.raises(jc.InputError, match="'buy' holds nothing in rows 0, 3"):
        read(table.assign(buy=table["buy"].shift()), outside="none", purchase="buy")


def test_a_none_option_gets_a_constant_only_if_it_lacks_one(table):
    data = read(table, outside="none")
    for utility, added in (("brand", True), ("I(brand == 'a') + I(brand == 'b')", False)):
        names = jc.EconomicScreening(utility, attributes=["brand"]).bind(data).names
        assert ("none_option" in names) == added


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"attributes": []}, "needs attributes"),
        ({"attributes": ["brand", "brand"]}, "'brand' twice"),
        ({"attributes": ["bran"]}, "Did you mean 'brand'"),
        ({"ordinal": {"prize": "low"}}, "ordinal has 'prize'.*'price'"),
        ({"ordinal": {"price": "cheap"}}, "ordinal cannot be 'cheap'.*low"),
        ({"ordinal": {"brand": "low"}}, "list its levels"),
        ({"ordinal": {"brand": ["a", "c"]}}, "'b', which .* does not list, in rows 1, 3, 4"),
        ({"bins": {"price": [20]}}, "empty bin for 'price'"),
        ({"attributes": ["price"], "ordinal": {"price": "low"}}, "cannot give the choice in row 3"),
        ({"aspects": ["size"]}, "Write 1 or 0"),
        ({"prior": {"beta_mean": {"brand=c": 1}}}, "brand=c"),
    ],
)
def test_bad_settings(table, settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.EliminationByAspects(**{"attributes": ["brand", "price"]} | settings).bind(read(table))


def test_a_column_with_many_values_is_refused_until_it_is_binned():
    data = jc.ChoiceData.from_wide(jc.datasets.train(), subject="id", choice="choice")
    with pytest.raises(jc.InputError, match=r"'price' has \d+ distinct .* bins = \{price = 4\}"):
        jc.EliminationByAspects(["price"]).bind(data)
    shares = jc.EliminationByAspects(["price"], bins={"price": 4}).bind(data).has.mean(0)
    np.testing.assert_allclose(shares, 0.25, atol=0.03)


def test_a_missing_attribute_is_named(table):
    with pytest.raises(jc.InputError, match=r"'brand' is missing .* row 2"):
        jc.EliminationByAspects(["brand"]).bind(read(table.assign(brand=[*"ab", None, *"bba"])))


def test_a_mistyped_level_is_not_a_new_one(table):
    with pytest.raises(jc.InputError, match="'brand' has 'A' in row 2"):
        jc.EliminationByAspects(["brand"]).bind(read(table.assign(brand=list("abAbba"))))


def test_simulated_screens_have_their_shares_and_are_obeyed():
    model = jc.ConjunctiveScreening(
        "price", attributes=["brand", "price"], ordinal={"price": "low"}
    )
    shares = {"brand=a1": 0.3, "price>=2": 0.1, "price>=3": 0.5}
    simulation = model.simulate(
        subjects=3000, occasions=2, levels={"price": 3}, screened=shares, outside=True
    )
    screens, data = simulation.latent["screens"].values, simulation.data
    assert list(simulation.truth.filter(like="screened")) == [0.3, 0, 0.1, 0.5]
    assert_mean(screens, [0.3, 0, 0.1, 0.5])
    assert not (model.bind(data).has[data.chosen_rows()] & screens[data.subject]).any()


@pytest.mark.parametrize("name", ["eba", "economic", "conjunctive"])
def test_the_example_configs(name, capsys):
    assert main(["check", str(Path(__file__).parents[2] / f"configs/train_{name}.toml")]) == 0
    assert "Attribute price" in capsys.readouterr().out


def test_an_ordinal_level_that_the_data_lack_is_named(table):
    data = jc.ChoiceData.from_long(table, **KEYS)

    def cautions(order):
        model = jc.ConjunctiveScreening("price", attributes=["size"], ordinal={"size": order})
        return model.bind(data).cautions

    assert cautions(["L", "M", "S"]) == []
    assert "'XL' for 'size'" in cautions(["L", "XL", "M", "S"])[0]


@pytest.mark.parametrize(
    ("given", "df", "scale"),
    [({}, 2, 0.5), ({"threshold_df": 8}, 8, 1), ({"threshold_scale": 3}, 20, 3)],
)
def test_a_threshold_prior_that_is_half_set_keeps_its_other_half(table, given, df, scale):
    model = jc.EconomicScreening("price", attributes=["size"], prior=given)
    prior = model.bind(jc.ChoiceData.from_long(table, **KEYS)).threshold_prior
    assert (prior.df, prior.scale) == (df, scale)


@pytest.mark.standard
def test_eba_reports_the_covariance_of_the_differences_in_log_weights():
    made = jc.EliminationByAspects(["a", "b"]).simulate(
        subjects=20_000, occasions=1, sd={"a=a1": 2.0}, correlation=0.3
    )
    own = made.latent["coefficient"].values
    own = own - own.mean(1, keepdims=True)
    own = (own - own.mean(0)) / made.truth.filter(like="sd[").to_numpy()
    assert_mean(own**2, 1)
    assert_mean(own[:, 0] * own[:, 1], made.truth["corr[a=a1,a=a2]"])
