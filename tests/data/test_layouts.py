import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive

KEYS = {"subject": "who", "occasion": "trip", "alternative": "brand", "chosen": "bought"}


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "who": list("aaaaabbb"),
            "trip": [2, 2, 2, 10, 10, 2, 2, 2],
            "brand": list("xyzxzxyz"),
            "bought": [0, 1, 0, 1, 0, 1, 0, 0],
            "price": [1.0, 2, 3, 4, 6, 7, 8, 9],
        }
    )


@pytest.fixture
def wide():
    return pd.DataFrame(
        {
            "who": list("aba"),
            "pick": list("yxx"),
            "price.x": [1.0, 7, 4],
            "price.y": [2, 8, np.nan],
            "price.z": [3.0, 9, 6],
            "on_y": [1, 1, 0],
        }
    )


def fingerprint(data):
    return archive.fingerprint(archive.to_dataset(data))


def test_long_is_read_in_time_order_with_absent_rows_unavailable(long):
    data = jc.ChoiceData.from_long(long, **KEYS)
    assert data.occasions.tolist() == [2, 10, 2]
    assert data.subject.tolist() == [0, 0, 1]
    assert data.choice.tolist() == [1, 0, 0]
    assert data.available.tolist() == [[True] * 3, [True, False, True], [True] * 3]


def test_wide_equals_long_and_finds_the_brand_nobody_chose(long, wide):
    columns = ["subject", "alternative", "chosen", "price"]
    data = jc.ChoiceData.from_wide(wide, subject="who", choice="pick", available="on")
    expected = jc.ChoiceData.from_long(long, **KEYS).to_long()
    pd.testing.assert_frame_equal(data.to_long()[columns], expected[columns])


def test_wide_names_with_separators_inside():
    table = pd.DataFrame(
        {"y": ["a_b", "b"], "list_price_a_b": [1, 2], "list_price_b": [3, 4], "home_size": [5, 6]}
    )
    data = jc.ChoiceData.from_wide(table, choice="y")
    assert data.alternatives.tolist() == ["a_b", "b"]
    assert data.attributes["list_price"].tolist() == [1, 3, 2, 4]
    assert data.attributes["home_size"].tolist() == [5, 5, 6, 6]


@pytest.mark.parametrize("seed", range(3))
def test_row_order_changes_nothing(long, seed):
    shuffled = jc.ChoiceData.from_long(long.sample(frac=1, random_state=seed), **KEYS)
    assert fingerprint(shuffled) == fingerprint(jc.ChoiceData.from_long(long, **KEYS))
    changed = jc.ChoiceData.from_long(long.assign(price=long["price"] + 1e-9), **KEYS)
    assert fingerprint(changed) != fingerprint(shuffled)


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([9, 10], [9, 10]),
        ([1.0, 2.0], [1, 2]),
        (["1.0", "2.0"], [1, 2]),
        (["007", "7"], ["007", "7"]),
        ([3, "NA"], ["3", "NA"]),
        ([(1, 2), (1, 3)], ["(1, 2)", "(1, 3)"]),
        (["week 9", "week 10"], ["week 9", "week 10"]),
        (
            pd.to_datetime(["2020-03-01", "2021-01-01"]),
            ["2020-03-01", "2021-01-01"],
        ),
    ],
)
def test_ids_of_any_type(long, ids, expected):
    long["who"] = [ids[0]] * 5 + [ids[1]] * 3
    data = jc.ChoiceData.from_long(long[::-1], **KEYS)
    assert data.subjects.tolist() == expected
    assert archive.from_dataset(archive.to_dataset(data)).subjects.tolist() == expected


@pytest.mark.parametrize("words", [(False, True), ("no", "Yes"), ("FALSE", "TRUE"), (0.0, 1.0)])
def test_chosen_in_the_common_spellings(long, words):
    long["bought"] = [words[flag] for flag in long["bought"]]
    assert jc.ChoiceData.from_long(long, **KEYS).choice.tolist() == [1, 0, 0]


def test_outside_option_with_rows_without_rows_and_wide(long, wide):
    assert jc.ChoiceData.from_long(long, outside="x", **KEYS).alternatives.tolist() == list("yzx")
    long.loc[1, "bought"], wide.loc[0, "pick"] = 0, "none"
    for data in (
        jc.ChoiceData.from_long(long, outside="none", **KEYS),
        jc.ChoiceData.from_wide(wide, subject="who", choice="pick", outside="none"),
    ):
        assert data.alternatives[data.choice].tolist() == ["none", "x", "x"]
        assert data.available[:, -1].all()


def test_split_last_keeps_every_subjects_first_occasion(long):
    training, held_out = jc.ChoiceData.from_long(long, **KEYS).split_last(5)
    assert training.subjects.tolist() == ["a", "b"]
    assert held_out.to_long()["price"].tolist() == [4, 6]
    assert held_out.alternatives.tolist() == list("xyz")


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "bought", 1, r"'bought' marks several rows for who a, trip 2 \(rows 0, 1, 2\)"),
        (3, "bought", 0, r"'bought' marks no row for who a, trip 10 \(rows 3, 4\)"),
        (4, "bought", 2, "'bought' holds '2' in row 4"),
        (4, "bought", None, "'bought' holds nothing in row 4"),
        (6, "brand", "x", "'brand' repeats an alternative within an occasion, in rows 5, 6"),
        (5, "brand", "X", "'brand' has 'X' in row 5, and 'x' elsewhere"),
        (2, "who", None, "'who' is empty in row 2"),
        (
            5,
            "on",
            0,
            "'bought' marks an alternative that column 'on' says is unavailable, in row 5",
        ),
    ],
)
def test_bad_long_data(long, row, column, value, message):
    long = long.assign(on=1).astype(object)
    long.loc[row, column] = value
    with pytest.raises(jc.InputError, match=message):
        jc.ChoiceData.from_long(long, available="on", **KEYS)


def test_misnamed_things_get_a_suggestion(long, wide):
    with pytest.raises(jc.InputError, match=r"no column 'brnd'.*Did you mean 'brand'"):
        jc.ChoiceData.from_long(long, **KEYS | {"alternative": "brnd"})
    with pytest.raises(jc.InputError, match="Did you mean 'z'"):
        jc.ChoiceData.from_long(long, outside="Z", **KEYS)
    with pytest.raises(jc.InputError, match=r"'pick' names 'X'.* in row 2. Did you mean 'x'"):
        jc.ChoiceData.from_wide(wide.assign(pick=["y", "x", "X"]), choice="pick")
    with pytest.raises(jc.InputError, match="choice unavailable in row 2"):
        jc.ChoiceData.from_wide(wide.assign(pick="y"), choice="pick", available="on")
    with pytest.raises(jc.InputError, match="no rows"):
        jc.ChoiceData.from_long(long[:0], **KEYS)
