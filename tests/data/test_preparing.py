"""A config's row filter and derived columns, and the logic that formulas have for them."""

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data.expressions import Expression
from jaxchoice.data.formula import Formula
from jaxchoice.results.economics.scenario import Scenario, warn_of_related_columns
from jaxchoice.workflow.sources import DataSource

nan = np.nan
LOGIC = pd.DataFrame(
    {
        "a": [1, 1, 1, 0, 0, nan],
        "b": [1, 0, nan, 0, nan, nan],
        "class": [1, 2, 1, 2, 1, 2],
        "n": [-1, 2, 3, 4, 5, 6],
        "my mode": ["bus", "car", "rail", None, "NA", "bus"],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a and b", [1, 0, nan, 0, 0, nan]),
        ("a or b", [1, 1, 1, 0, nan, nan]),
        ("not b", [0, 1, nan, 1, nan, nan]),
        ("n in [-1, 3.0, 9]", [1, 0, 1, 0, 0, 0]),
        ("n - 1 not in (1, 2)", [1, 0, 0, 1, 1, 1]),
        ("`my mode` in ['bus', 'rail']", [1, 0, 1, nan, 0, 1]),
        ("class == 2", [0, 1, 0, 1, 0, 1]),
        ("2 <= n < 5", [0, 1, 1, 1, 0, 0]),
        ("n > 4 or n < 3\n and not a == 0", [1, 1, 0, 0, 1, 1]),
        ("missing(`my mode`) + 2 * missing(b)", [0, 0, 2, 1, 3, 2]),
    ],
)
def test_logic(text, expected):
    np.testing.assert_array_equal(Expression(text, False).evaluate(LOGIC), expected)


@pytest.mark.parametrize(
    "text",
    [
        "a & b",
        "n in a",
        "n in [a]",
        "n is 1",
        "a = 1",
        "__import__('os').getcwd()",
        "[x for x in n]",
        "n if a else b",
        "n + 1 == 'x'",
        "not " * 4000 + "a",
        "a or\n" * 500 + "lambda: 1",
    ],
)
def test_anything_else_is_refused_in_one_short_line(text):
    for key in ({"filter": text}, {"derive": {"z": text}}):
        with pytest.raises(jc.InputError, match=r"In \[data\] (filter|derive.z): A formula") as e:
            DataSource(path="a.csv", chosen="y", **key)
        assert len(str(e.value)) < 400
        assert "\n" not in str(e.value)


def test_a_models_formula_is_quoted_in_one_short_line_too():
    for text in ("x +\n" * 300 + "~ (", f"I({'x + ' * 100}f(x))"):
        with pytest.raises(jc.InputError) as error:
            Formula(text)
        assert len(str(error.value)) < 400
        assert "\n" not in str(error.value)


TRIPS = pd.DataFrame(
    {
        "PURPOSE": [1, 2, 3, 1, nan, 3],
        "GA": [0, 0, 1, 0, 0, 0],
        "CITY": ["Bern", "Bern", "Genf", "Genf", "Bern", "Genf"],
        "TRAIN_CO": [100, 200, 300, 400, 500, 600],
        "CAR_CO": [10, 20, 30, 40, 50, 60],
        "TRAIN_HE": [5, 2, 1, 4, 5, 6],
        "CHOICE": [1, 2, 2, 0, 1, 1],
    }
)
KEPT = "PURPOSE in [1, 3] and CHOICE != 0"
AFTER_RESHAPING = {"cost": "CO * (GA == 0 or alternative == 'car') / 100"}
BEFORE_RESHAPING = {"TRAIN_COST": "TRAIN_CO * (not GA) / 100", "CAR_COST": "CAR_CO / 100"}


@pytest.fixture
def source(tmp_path):
    TRIPS.to_csv(path := tmp_path / "trips.csv", index=False)
    keys = {"layout": "wide", "choice": "CHOICE", "alternatives": {"1": "train", "2": "car"}}
    return lambda **more: DataSource(path=str(path), **keys | {"filter": KEPT} | more)


def values(data, term):
    return Formula(term).design(data).matrix[:, 0].tolist()


@pytest.mark.parametrize("derive", [AFTER_RESHAPING, BEFORE_RESHAPING])
def test_a_wide_file_is_filtered_and_derived_from(source, tmp_path, derive):
    data = source(derive=derive).read()
    assert values(data, "cost") == [1, 0.1, 0, 0.3, 6, 0.6]
    assert data.choice.tolist() == [0, 1, 0]
    summary = jc.Logit("cost").bind(data).data.describe()["Filter"]
    assert summary.startswith("dropped 3 of 6 rows, and kept 3; in 1 of those")

    TRIPS.drop(columns="CHOICE").to_csv(path := tmp_path / "new.csv", index=False)
    with pytest.warns(jc.PredictionWarning, match="dropped 2 of 6 rows"):
        new = source(derive=derive).read_new(path, data)
    assert values(new, "cost") == [1, 0.1, 0, 0.3, 4, 0.4, 6, 0.6]
    assert len(source(derive=derive, filter="").read_new(path, data).occasions) == 6


def test_derived_columns_build_on_each_other_and_serve_the_filter(source):
    derive = {"leisure": "PURPOSE == 3", "GA": "1 - GA", "wait": "log(HE)", "both": "wait * GA"}
    data = source(derive=derive, filter="leisure").read()
    assert values(data, "both") == [0, 0, np.log(6), 0]


def test_a_long_file_is_filtered_by_its_rows(tmp_path):
    table = {"task": [1, 1, 1, 2, 2, 2], "brand": list("abcabc"), "y": [1, 0, 0, 0, 1, 0]}
    pd.DataFrame(table).assign(price=range(6)).to_csv(path := tmp_path / "a.csv", index=False)
    keys = {"occasion": "task", "alternative": "brand", "chosen": "y", "filter": "brand != 'c'"}
    data = DataSource(path=str(path), derive={"price": "price**2"}, **keys).read()
    assert (data.alternatives.tolist(), values(data, "price")) == (["a", "b"], [0, 1, 9, 16])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"filter": "PURPOSE"}, "filter: 'PURPOSE' is not true or false"),
        ({"filter": "PURPOS == 1"}, r"filter: .*no column 'PURPOS'.*'PURPOSE'"),
        ({"filter": "PURPOSE == 9"}, "keeps none of the 6 rows"),
        ({"filter": "CITY != 'bern'"}, "compared with 'bern', but has 'Bern'"),
        ({"filter": "CITY == 1"}, "arithmetic on a column of categories"),
        ({"derive": {"cost": "COO / 100"}}, r"derive.cost: .*no column 'COO'.*'CO'"),
        ({"derive": AFTER_RESHAPING, "filter": "cost > 1"}, "differs between an occasion's"),
        ({"derive": {"old": "AGEE > 1"}, "filter": "old"}, "derive.old: .*no column 'AGEE'"),
        ({"derive": {"train_x": "GA", "car_x": "CO"}}, "named as one alternative's 'x'"),
    ],
)
def test_faulty_preparation(source, keys, message):
    with pytest.raises(jc.InputError, match=message):
        source(**keys | {"filter": f"CHOICE != 0 and {keys.get('filter', 1)}"}).read()


def test_a_label_that_never_occurs_gets_a_caution(source):
    (caution,) = source(filter=f"{KEPT} and CITY != 'Basel'").read().cautions
    assert "'Basel', which never occurs" in caution


@pytest.mark.parametrize("derive", [AFTER_RESHAPING, BEFORE_RESHAPING])
def test_changing_a_column_without_what_was_derived_from_it_is_warned_of(source, derive):
    data = source(derive=derive).read()
    fitted = jc.Logit("cost + CO + HE", constants=False).bind(data).data
    with pytest.warns(jc.PredictionWarning, match="'CO' changes here while 'cost' does not"):
        warn_of_related_columns(fitted, ["CO"])
    warn_of_related_columns(fitted, ["CO", "cost"])
    warn_of_related_columns(fitted, ["HE"])
    with pytest.raises(jc.InputError, match="Ask about 'cost' instead"):
        warn_of_related_columns(jc.Logit("cost", constants=False).bind(data).data, ["CO"])


def test_a_formula_sees_only_the_columns_above_it(source):
    data = source(
        derive={"load": "CO / PURPOSE", "PURPOSE": "PURPOSE * 10"},
        filter="CHOICE == 1 and GA == 0 and TRAIN_CO != 500",
    ).read()
    assert values(data, "load") == [100, 10, 200, 20]
    assert values(data, "PURPOSE") == [10, 10, 30, 30]


def test_a_derived_column_replaces_the_files_own_in_its_attribute(source):
    assert values(source(derive={"co_car": "CAR_CO + 1"}).read(), "CO")[:2] == [100, 11]


def test_an_alternative_lacks_what_is_derived_from_what_it_lacks(source):
    data = source(derive={"hours": "HE / 60", "total": "HE + CO"}).read()
    assert values(data, "log(hours)")[:2] == [np.log(5 / 60), 0]
    assert values(data, "log(total)")[:2] == [np.log(105), np.log(10)]


def test_filtered_occasions_keep_the_numbers_of_their_rows(source):
    assert source().read().subjects.tolist() == [1, 3, 6]
    by_city = source(subject="CITY").read()
    assert by_city.occasions.tolist() == [1, 1, 3]


def test_a_filter_can_drop_the_text_that_a_formula_would_fail_on(source, tmp_path):
    TRIPS.assign(PAY=[10, "refused", 30, 40, 50, 60]).to_csv(tmp_path / "trips.csv", index=False)
    kept = "CHOICE != 0 and PAY != 'refused' and PAY > 20"
    assert values(source(filter=kept, derive={"k": "PAY / 10"}).read(), "k") == [3, 3, 5, 5, 6, 6]
    unfiltered = source(filter="CHOICE != 0", derive={"k": "PAY / 10"}).read()
    with pytest.raises(jc.InputError, match=r"derive.k: .*'refused' in row 3"):
        values(unfiltered, "k")


@pytest.mark.parametrize("label", [{"alternative": "mode"}, {}], ids=["labelled", "numbered"])
@pytest.mark.parametrize("y", [[2, 0, 0, 3, 0, 0, 1, 0, 0], [0, 1, 0, 0, 0, 1, 1, 0, 0]])
def test_dropping_an_alternatives_rows_changes_no_choice(tmp_path, label, y):
    table = {"trip": np.repeat([1, 2, 3], 3), "mode": ["car", "bus", "rail"] * 3, "y": y}
    pd.DataFrame(table).assign(price=range(9)).to_csv(path := tmp_path / "a.csv", index=False)
    keys = {"occasion": "trip", "chosen": "y", "outside": "none", "filter": "mode != 'car'"}
    data = DataSource(path=str(path), **keys, **label).read()
    assert data.attributes["price"].iloc[data.chosen_rows()].tolist() == [1, 5]
    assert "each occasion that lost its choice (1)" in data.describe()["Filter"]


@pytest.mark.parametrize("derive", [AFTER_RESHAPING, BEFORE_RESHAPING, {"cost": "CO + HE"}])
def test_new_data_that_lose_an_alternatives_column_are_refused(source, tmp_path, derive):
    problem = jc.Logit("cost", constants=False).bind(source(derive=derive).read())
    TRIPS.drop(columns="CAR_CO").assign(CHOICE=np.nan).to_csv(tmp_path / "new.csv", index=False)
    with pytest.raises(jc.InputError, match=r"no column of '(CO|cost)' for 'car'"):
        problem.utility.matrix_for(
            source(derive=derive, filter="CHOICE != 0").read_new(tmp_path / "new.csv", problem.data)
        )


def test_a_change_for_all_skips_an_alternative_that_lacks_the_attribute(source):
    data = source().read()
    for change, expected in ((1, [6, 0]), ({"car": 1}, [5, 1])):
        _, after = Scenario(shift={"HE": change}).before_and_after(data)
        assert values(after.variants[0], "HE")[:2] == expected
