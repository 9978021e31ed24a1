"""`jaxchoice init`, whose config must read each kind of file rightly or say what it lacks."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.cli import main

PEOPLE, TASKS, MODES = 20, 4, ["train", "sm", "car"]
RNG = np.random.default_rng(0)
PRICE, TIME = RNG.uniform(1, 9, (2, PEOPLE * TASKS, 3)).round(2)
PICK, PERSON = RNG.integers(0, 3, PEOPLE * TASKS), np.repeat(np.arange(PEOPLE) + 101, TASKS)


def drafted(tmp_path, table, *flags):
    table.to_csv(path := tmp_path / "data.csv", index=False)
    out = tmp_path / "configs" / "data.toml"
    assert main(["init", str(path), "--out", str(out), *flags]) == 0
    return out


def assert_read_rightly(out, has_subjects=True):
    config = jc.read_config(out)
    data = config.model.bind(config.data()).data
    name = next(name for name in data.attributes if name.lower() in ("price", "v4"))
    paid = data.attributes[name].iloc[data.chosen_rows()]
    np.testing.assert_array_equal(paid, PRICE[np.arange(PICK.size), PICK])
    assert len(data.subjects) == (PEOPLE if has_subjects else PICK.size)
    assert (config.options.target_r_hat, config.options.target_ess) == (1.01, 400)
    return data


def is_unsure(out, key):
    lines = out.read_text().split(f"\n{key} = ")[0].splitlines()
    above = []
    while lines[-1].startswith("#"):
        above.append(lines.pop())
    return any("UNSURE" in line for line in above)


def wide(spelling, labels, codes):
    columns = {
        spelling.format(name=name, label=label): values[:, k]
        for name, values in {"price": PRICE, "time": TIME}.items()
        for k, label in enumerate(labels)
    }
    return pd.DataFrame(
        {"ID": PERSON, "AGE": PERSON % 7, **columns, "choice": np.array(codes)[PICK]}
    )


def long():
    occasion, option = np.divmod(np.arange(PRICE.size), 3)
    ids = {"person": PERSON[occasion], "task": occasion % TASKS + 1, "alt": option + 1}
    attributes = {"price": PRICE.ravel(), "time": TIME.ravel(), "first": (option == 0) * 1}
    return pd.DataFrame(ids | attributes | {"chosen": (option == PICK[occasion]) * 1})


@pytest.mark.parametrize(
    ("spelling", "labels"),
    [("{name}{label}", [1, 2, 3]), ("{name}.{label}", MODES), ("alt{label}_{name}", [1, 2, 3])],
)
def test_wide_files(tmp_path, spelling, labels):
    out = drafted(tmp_path, wide(spelling, labels, labels))
    assert set(assert_read_rightly(out).attributes) == {"price", "time"}
    assert not is_unsure(out, "choice")


def test_codes_that_only_the_columns_order_explains_are_marked_unsure(tmp_path):
    out = drafted(tmp_path, wide("{name}_{label}", MODES, [1, 2, 3]))
    assert assert_read_rightly(out).alternatives.tolist() == MODES
    assert is_unsure(out, "alternatives")


def test_availability_tells_which_code_is_which(tmp_path):
    table = wide("{label}_{name}", MODES, [3, 1, 2])
    for k, mode in enumerate(MODES):
        table[f"{mode}_av"] = ((k == PICK) | (np.arange(PICK.size) % 3 != k)) * 1
    table = pd.concat([table, table[:1].assign(choice=0)]).rename(columns=str.upper)
    out = drafted(tmp_path, table)
    keys = tomllib.loads(out.read_text())["data"]
    assert keys["alternatives"] == {"1": "sm", "2": "car", "3": "train"}
    assert (keys["available"], keys["filter"]) == ("AV", "CHOICE != 0")
    assert (is_unsure(out, "alternatives"), is_unsure(out, "filter")) == (False, True)
    assert not assert_read_rightly(out).available.all()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.sample(frac=1, random_state=0),
        lambda x: x.drop(columns="alt"),
        lambda x: x.assign(task=x.index // 3),
        lambda x: x.assign(chosen=np.repeat(PICK + 1, 3)),
    ],
    ids=["plain", "shuffled", "no alternative", "running ids", "number in every row"],
)
def test_long_files(tmp_path, change):
    assert_read_rightly(drafted(tmp_path, change(long())))


def test_a_long_file_with_no_names_and_the_number_in_the_first_row(tmp_path):
    table = long().drop(columns="first").assign(chosen=np.outer(PICK + 1, [1, 0, 0]).ravel())
    out = drafted(tmp_path, table.set_axis([f"V{k}" for k in range(1, 7)], axis=1))
    assert_read_rightly(out)
    assert is_unsure(out, "chosen")


def test_a_survey_with_a_design(tmp_path):
    design = long().drop(columns=["chosen", "first"]).rename(columns={"person": "Version"})
    design.to_csv(path := tmp_path / "design.csv", index=False)
    answers = pd.DataFrame(PICK.reshape(PEOPLE, TASKS) + 1).rename(columns=lambda k: f"CBC_{k + 1}")
    answers = answers.assign(sys_RespNum=range(PEOPLE), sys_CBCVersion=PERSON[::TASKS], Q1=1, Q2=2)
    assert_read_rightly(drafted(tmp_path, answers, "--design", str(path)))


def test_the_other_layouts(tmp_path):
    shares = long().assign(week=lambda x: x.index // 3, share=0.1)
    shares = shares.rename(columns={"alt": "product"})[["week", "product", "price", "share"]]
    picks = long().query("task == 1").assign(chosen=lambda x: (x["price"] < 6) * 1)
    cases = pd.DataFrame({"age": PERSON, "mode": np.array(MODES)[PICK]})
    kinds = {"blp": shares, "probit_mixture": picks.drop(columns="task"), "clustered_logit": cases}
    for kind, table in kinds.items():
        config = jc.read_config(drafted(tmp_path, table, "--overwrite"))
        assert config.model.bind(config.data()).model.kind == kind


def test_an_unknown_layout_leaves_keys_that_check_asks_for(tmp_path, capsys):
    out = drafted(tmp_path, pd.DataFrame({"a\n= 1": PRICE[:, 0], "b": TIME[:, 0]}))
    assert "To fill in" in capsys.readouterr().out
    assert main(["check", str(out)]) == 2
    assert "needs the key 'chosen'" in capsys.readouterr().err


def test_nothing_is_replaced_unasked(tmp_path, capsys):
    out = drafted(tmp_path, long())
    out.write_text("mine")
    for target, flags in ((out, []), (tmp_path / "data.csv", ["--overwrite"])):
        assert main(["init", str(tmp_path / "data.csv"), "--out", str(target), *flags]) == 2
    assert out.read_text() == "mine"
    assert "would replace the data" in capsys.readouterr().err


@pytest.mark.standard
def test_check_passes_on_a_drafted_config(tmp_path, capsys):
    table = wide("{name}{label}", [1, 2, 3], [1, 2, 3])
    out = drafted(tmp_path, table.rename(columns=lambda x: x.replace("time", 'in "time" # x')))
    assert main(["check", str(out)]) == 0
    assert 'Term in "time" #' in capsys.readouterr().out
