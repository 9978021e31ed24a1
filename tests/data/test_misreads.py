"""Input that could be fitted without a word, yet not as it was meant."""

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import with_only

KEYS = {"subject": "person", "occasion": "task", "alternative": "option", "chosen": "picked"}
TREES = ["ash", "birch", "cedar"]


def long_table(labels=TREES):
    rng, count = np.random.default_rng(0), len(labels)
    table = pd.MultiIndex.from_product([range(1, 11), range(1, 5), labels]).to_frame(False)
    table.columns = ["person", "task", "option"]
    return table.assign(
        picked=np.eye(count, dtype=int)[rng.integers(count, size=40)].ravel(),
        price=rng.integers(2, 7, len(table)) / 2,
        colour=rng.choice(["blue", "red"], len(table)),
        income=rng.normal(size=10).round(2).repeat(4 * count),
    )


def choices(table=None, **keys):
    return jc.ChoiceData.from_long(long_table() if table is None else table, **KEYS | keys)


@pytest.mark.parametrize(
    ("formula", "base", "names"),
    [
        ("option:income", None, ["option=birch:income", "option=cedar:income"]),
        ("option:income", "birch", ["option=ash:income", "option=cedar:income"]),
        ("C(option) + colour", "cedar", ["option=ash", "option=birch", "colour=red"]),
        ("C(option, base='cedar')", "birch", ["option=ash", "option=birch"]),
        ("rival", "birch", ["rival=birch", "rival=cedar"]),
    ],
)
def test_the_alternatives_labels_are_coded_against_the_base(formula, base, names):
    table = long_table()
    data = choices(table.assign(rival=np.roll(table["option"], 1)))
    design = Formula(formula).design(data, base=base)
    assert design.names == names
    np.testing.assert_array_equal(
        Formula(formula).design(data, design.coding).matrix, design.matrix
    )


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("layout", ["long", "outside", "wide", "shares", "pick_any", "cases"])
def test_a_guessed_encoding_stays_with_the_data(tmp_path, layout):
    table = long_table().assign(note="é", share=0.1)
    table.loc[:2, "picked"] *= layout != "outside"
    (path := tmp_path / "a.csv").write_bytes(table.to_csv(index=False).encode("cp1252"))
    data = {
        "long": lambda: choices(path).split_last()[0],
        "outside": lambda: choices(path, outside="none").split_random()[1],
        "wide": lambda: jc.ChoiceData.from_wide(path, choice="option").split_subjects(0.5)[0],
        "shares": lambda: jc.ShareData.from_long(
            path, market="person", period="task", product="option", share="share"
        ).split_last()[0],
        "pick_any": lambda: jc.PickAnyData.from_long(
            jc.read_table(path).query("task == 1"), subject="person", alternative="option"
        ).split_subjects(0.5)[0],
        "cases": lambda: jc.CaseData.from_table(path, choice="option").split_subjects(0.5)[0],
    }[layout]()
    (caution,) = archive.from_dataset(archive.to_dataset(with_only(data, ["price"]))).cautions
    assert "read as Windows-1252" in caution
