import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive

KEYS = {"subject": "who", "alternative": "item", "chosen": "said"}


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "who": ["007", "007", "007", "b", "b", "c", "c", "c"],
            "item": ["tea", "NA", "ale", "tea", "ale", "ale", "tea", "NA"],
            "said": ["yes", "No", None, "1", "FALSE", "NA", " ", "y"],
            "price": np.arange(8.0),
        }
    )


def test_blank_cells_and_absent_rows_are_missing_answers(table):
    data = jc.PickAnyData.from_long(table, **KEYS)
    assert list(data.alternatives) == ["NA", "ale", "tea"]
    assert data.signs.tolist() == [-1, 0, 1, -1, 1, 1, 0, 0]
    assert data.attributes["price"].tolist() == [1, 2, 0, 4, 3, 7, 5, 6]
    assert data.describe()["Answers"] == "5, with 4 missing"


def test_row_order_and_saving_change_nothing(table):
    data = jc.PickAnyData.from_long(table, **KEYS)
    shuffled = jc.PickAnyData.from_long(table.sample(frac=1, random_state=1), **KEYS)
    for other in (shuffled, archive.from_dataset(archive.to_dataset(data))):
        pd.testing.assert_frame_equal(other.to_long(), data.to_long(), check_dtype=False)


def test_a_split_parts_the_subjects(table):
    training, held_out = jc.PickAnyData.from_long(table, **KEYS).split_subjects(0.3)
    assert len(held_out.subjects) == 1
    assert sorted([*training.subjects, *held_out.subjects]) == ["007", "b", "c"]
    assert training.signs.size + held_out.signs.size == 8
    with pytest.raises(jc.InputError, match="leaves one part empty"):
        training.split_subjects(20)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("said", "perhaps", "'perhaps' in row 4"),
        ("item", "tea", "repeats an item for one subject, in rows 3, 4"),
        ("item", "Ale", "'Ale' in row 4"),
        ("who", None, "'who' is empty in row 4"),
    ],
)
def test_a_fault_is_refused_with_its_row(table, column, value, message):
    table.loc[4, column] = value
    with pytest.raises(jc.InputError, match=message):
        jc.PickAnyData.from_long(table, **KEYS)
