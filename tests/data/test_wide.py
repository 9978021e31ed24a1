"""The spellings of a wide table's columns, its coded choices, and its unused columns."""

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.data.formula import Formula
from jaxchoice.models.cautions import cautions_of
from jaxchoice.workflow.sources import DataSource

PRICES = np.array([[1.0, 2, 4], [3, 5, 7], [9, 6, 8], [2, 1, 5]])
PICKS = [2, 0, 1, 0]
MODES = ["train", "bus", "car"]


def table(spelling="price_{}", labels=(1, 2, 3), **others):
    prices = {spelling.format(label): PRICES[:, k] for k, label in enumerate(labels)}
    return pd.DataFrame({"pick": np.array(labels)[PICKS], **prices, **others})


def read(frame, **keys):
    return jc.ChoiceData.from_wide(frame, choice="pick", **keys)


def by_label(data, name, labels):
    values = Formula(name).design(data).matrix[:, 0]
    long = data.keys().assign(value=values)
    return long.pivot(index="subject", columns="alternative", values="value")[list(labels)]


def from_config(tmp_path, frame, utility, **keys):
    frame.to_csv(path := tmp_path / "wide.csv", index=False)
    model = jc.Logit(utility, constants=False)
    data = DataSource(path=str(path), layout="wide", choice="pick", **keys).read(model.table())
    return model.bind(data)


@pytest.mark.parametrize(
    ("spelling", "labels"),
    [
        *((x, [1, 2, 3]) for x in ("price{}", "price_{}", "PRICE {}", "price0{}", "{}_price")),
        *((x, [1, 2, 3]) for x in ("alt{}_price", "Option {} - Price", "price_alt{}")),
        *((x, MODES) for x in ("price.{}", "{}_price", "{}Price", "{}.PRICE")),
        ("price{}", ["Train", "Bus", "Car"]),
        ("{}_price", ["alt1", "alt2", "alt3"]),
        ("{}_price", ["big_car", "car", "bus"]),
        ("price{}", [1, 11, 10]),
    ],
)
def test_the_usual_spellings(spelling, labels):
    data = read(table(spelling, labels))
    np.testing.assert_array_equal(by_label(data, "price", labels), PRICES)
    assert data.alternatives[data.choice].tolist() == [labels[k] for k in PICKS]
    assert cautions_of(jc.Logit("price", constants=False).bind(data)) == []


def test_labels_in_the_header_may_be_in_another_case():
    frame = table("{}_PRICE", ["TRAIN", "BUS", "CAR"]).assign(pick=np.array(MODES)[PICKS])
    np.testing.assert_array_equal(by_label(read(frame), "price", MODES), PRICES)


@pytest.mark.parametrize("spelt_by", [MODES, [7, 8, 9]], ids=["label", "code"])
def test_codes_stand_for_labels(spelt_by):
    frame = table("{}_price", spelt_by).assign(pick=np.array([7, 8, 9])[PICKS])
    frame[f"{spelt_by[2]}_AV".upper()] = [1, 0, 1, 1]
    data = read(frame, alternatives={7: "train", "8": "bus", 9.0: "car"}, available="av")
    assert data.alternatives.tolist() == MODES
    assert data.choice.tolist() == PICKS
    expected = PRICES.copy()
    expected[1, 2] = np.nan
    np.testing.assert_array_equal(by_label(data, "price", MODES), expected)


def test_the_outside_option_may_be_named_by_its_code():
    frame = table("price_{}", MODES).assign(pick=[0, 1, 2, 3])
    codes = {0: "stay", 1: "train", 2: "bus", 3: "car"}
    for outside in (0, "stay"):
        data = read(frame, alternatives=codes, outside=outside)
        assert data.alternatives[data.choice].tolist() == ["stay", *MODES]
        assert data.alternatives[-1] == "stay"


def test_codes_in_the_cases_layout():
    data = jc.CaseData.from_table({"y": [2, 1, 2]}, choice="y", alternatives={2: "bus", 1: "car"})
    assert (data.alternatives.tolist(), data.choice.tolist()) == (["bus", "car"], [0, 1, 0])


def test_faults_in_the_codes():
    coded = table("price_{}", MODES).assign(pick=[3, 1, 0, 1])
    with pytest.raises(jc.InputError, match="table from each code to its label"):
        read(coded, alternatives=MODES)
    with pytest.raises(jc.InputError, match=r"has '0' in row 2.*filter = \"pick != 0\""):
        read(coded, alternatives=dict(enumerate(MODES, 1)))
    with pytest.raises(jc.InputError, match="'bus' to several codes"):
        read(coded, alternatives={0: "bus", 1: "bus", 3: "car"})


def test_columns_that_follow_no_rule_are_mapped():
    frame = table("{}", ["fare", "ticket", "petrol"]).assign(pick=np.array(MODES)[PICKS])
    mapped = {"price": {"train": "fare", "bus": "Ticket", "car": "petrol"}}
    np.testing.assert_array_equal(by_label(read(frame, columns=mapped), "price", MODES), PRICES)
    with pytest.raises(jc.InputError, match=r"'tran' is not an alternative.*'train'"):
        read(frame, columns={"price": {"tran": "fare"}})
    with pytest.raises(jc.InputError, match=r"no column 'fair'.*'fare'"):
        read(frame, columns={"price": {"train": "fair"}})


def test_an_attribute_adds_nothing_to_an_alternative_that_lacks_it():
    waits, seats = [2.0, 3, 4, 5], {"seat_train": [1, 2, 3, 1], "seat_bus": [2, 2, 1, 3]}
    data = read(table("price_{}", MODES, wait_bus=waits, food_train=list("abab"), **seats))
    for term, bus in (("wait", waits), ("log(wait)", np.log(waits))):
        np.testing.assert_array_equal(by_label(data, term, MODES), np.outer(bus, [0, 1, 0]))
    np.testing.assert_array_equal(by_label(data, "I(wait + price)", ["car"]).T[:1], [PRICES[:, 2]])
    assert Formula("C(seat) + food").design(data).names == ["seat=2", "seat=3", "food=b"]
    problem = jc.Logit("price + wait", constants=False).bind(data)
    saved = archive.from_dataset(archive.to_dataset(problem.data))
    assert saved.describe()["Taken as zero"] == "wait for car, train"
    assert cautions_of(problem) == []


def test_an_empty_cell_is_still_refused():
    frame = table("price_{}", MODES, wait_bus=[2.0, 3, 4, 5]).assign(price_car=[1, np.nan, 2, 3])
    for utility in ("price", "I(price + wait)"):
        with pytest.raises(jc.InputError, match="missing or not finite in row 1"):
            jc.Logit(utility).bind(read(frame))


@pytest.mark.parametrize("slip", ["prcie_car", "price_carr"])
def test_a_misspelt_column_does_not_become_zero_in_silence(tmp_path, slip):
    frame = table("price_{}", MODES, **{f"time_{x}": PRICES[::-1, k] for k, x in enumerate(MODES)})
    frame = frame.rename(columns={"price_car": slip})
    (caution,) = cautions_of(from_config(tmp_path, frame, "price + time"))
    assert f"taken as zero, yet the data have '{slip}'" in caution
    mended = from_config(tmp_path, frame, "price + time", columns={"price": {"car": slip}})
    np.testing.assert_array_equal(by_label(mended.data, "price", MODES), PRICES)


@pytest.mark.parametrize("spelling", ["price_{}", "price{}"])
def test_unused_columns_make_no_alternative_and_no_refusal(tmp_path, spelling):
    grid = {f"Q9_{k}": [1, 2, 3, 4] for k in range(1, 6)}
    clashes = {"x.1": 0, "x_1": 1, "size": 1, "size_1": 2, "size_2": 3, "note": "a", "note ": "b"}
    frame = table(spelling, **grid, **clashes)
    problem = from_config(tmp_path, frame, "price")
    assert problem.data.alternatives.tolist() == [1, 2, 3]
    assert cautions_of(problem) == []
    for name, message in {
        "x": "'x.1' and 'x_1' are the same attribute",
        "size": "same name as the attribute",
        "note": "Two columns are named 'note'",
    }.items():
        with pytest.raises(jc.InputError, match=message):
            from_config(tmp_path, frame, f"price + price:{name}")


@pytest.mark.parametrize("spelling", ["price_{}", "price{}"])
def test_without_a_model_a_rating_grid_still_makes_no_alternative(spelling):
    frame = table(spelling, **{f"Q9_{k}": [1, 2, 3, 4] for k in range(1, 6)})
    assert read(frame).alternatives.tolist() == [1, 2, 3]


def test_an_unchosen_alternative_needs_only_the_attributes_in_use(tmp_path):
    frame = table(price_4=1.5, **{f"size_{k}": PRICES[::-1, k - 1] for k in (1, 2, 3)})
    assert from_config(tmp_path, frame, "price").data.alternatives.tolist() == [1, 2, 3, 4]
    problem = from_config(tmp_path, frame, "price + size")
    assert problem.data.alternatives.tolist() == [1, 2, 3]
    assert "'price_4', which may be the price of an alternative" in cautions_of(problem)[0]


def test_numbered_covariates_stay_what_they_were():
    data = read(table(x1=[1, 2, 3, 4], x2=[5, 6, 7, 8], age=[9, 8, 7, 6], age_2=[1, 0, 0, 1]))
    for name, values in {"x2": [5, 6, 7, 8], "age": [9, 8, 7, 6], "age_2": [1, 0, 0, 1]}.items():
        assert data.attributes[name].tolist() == np.repeat(values, 3).tolist()


def test_a_choice_with_no_columns_is_not_zero_in_silence():
    data = read(table("price{}").assign(pick=[1, 2, 3, 4]))
    assert "'4', which has no columns" in data.cautions[0]
    assert read(table("price{}").assign(pick=[1, 2, 3, 4]), outside=4).cautions == []


def test_numbered_alternatives_are_compared_with_numbers():
    problem = jc.Logit("I(alternative == 1) + I(alternative in [2])", constants=False)
    bound = problem.bind(read(table()))
    np.testing.assert_array_equal(bound.utility.written[:3], [[1, 0], [0, 1], [0, 0]])
    assert cautions_of(bound) == []


def test_new_data_may_leave_an_alternative_unchosen(tmp_path):
    fitted = from_config(tmp_path, table("price{}"), "price").data
    table("price{}")[:2].to_csv(path := tmp_path / "new.csv", index=False)
    new = DataSource(path="old.csv", layout="wide", choice="pick").read_new(path, fitted)
    np.testing.assert_array_equal(by_label(new, "price", [1, 2, 3]), PRICES[:2])


def test_a_labelled_choice_goes_with_numbered_columns_and_with_its_codes(tmp_path):
    labels = {"pick": dict(enumerate(MODES, 1)), "av2": {0: "shut", 1: "open"}}
    frame = table("price{}", av2=[0, 1, 1, 1])
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    np.testing.assert_array_equal(by_label(read(path), "price", MODES), PRICES)
    keys = {
        "alternatives": {"1": "a", "2": "b", "3": "c"},
        "available": "av",
        "filter": "pick != 2 and pick < 9",
    }
    data = DataSource(path=str(path), layout="wide", choice="pick", **keys).read()
    assert data.alternatives[data.choice].tolist() == ["c", "a", "a"]
    assert data.available[:, 1].tolist() == [False, True, True]


def test_the_price_that_was_paid_is_no_alternative():
    data = read(table(price_paid=PRICES[range(4), PICKS]))
    assert data.alternatives.tolist() == [1, 2, 3]
    assert data.attributes["price_paid"].tolist() == np.repeat([4, 3, 6, 2], 3).tolist()


def test_codes_that_count_from_zero_beside_columns_that_count_from_one():
    frame = table("price{}").assign(pick=PICKS)
    data = read(frame, alternatives=dict(enumerate(MODES)))
    assert "'train' has no column of price, so that is taken as zero, yet" in data.cautions[0]


def test_a_covariate_in_another_spelling_completes_no_attribute():
    frame = table("price_{}", MODES, walk_bus=1.0, walk_train=2.0, car_walk=[1, 0, 1, 1])
    data = read(frame)
    np.testing.assert_array_equal(by_label(data, "walk", MODES), [[2, 1, 0]] * 4)
    assert "yet the data have 'car_walk'" in data.cautions[0]
    assert "car_walk" in data.attributes


@pytest.mark.parametrize("spelling", ["alt{}_att_1", "Option {} - Att 1"])
def test_a_numbered_attribute_after_a_numbered_alternative(spelling):
    name = spelling.split("}")[1].strip("_ -")
    np.testing.assert_array_equal(by_label(read(table(spelling)), f"`{name}`", [1, 2, 3]), PRICES)


def test_numbered_dummies_before_a_numbered_alternative():
    frame = table("brand1_{}").join(table("brand2_{}").drop(columns="pick") * 2)
    np.testing.assert_array_equal(by_label(read(frame), "brand1", [1, 2, 3]), PRICES)
    np.testing.assert_array_equal(by_label(read(frame), "brand2", [1, 2, 3]), 2 * PRICES)
