"""Long tables as surveys write them, a design with its answers, and traits in a second file."""

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc
from jaxchoice.data.formula import Formula
from jaxchoice.workflow.sources import DataSource

KEYS = {"subject": "who", "occasion": "task", "chosen": "y"}


def long(y, option=(1, 2, 3)):
    ids = {"who": [1] * 6 + [2] * 3, "task": [1, 1, 1, 2, 2, 2, 1, 1, 1]}
    return pd.DataFrame(ids | {"option": list(option) * 3, "y": y, "price": np.arange(9.0) ** 2})


def chosen_prices(data):
    return data.attributes["price"].iloc[data.chosen_rows()].tolist()


def test_rows_are_numbered_where_no_column_labels_them():
    table = long([0, 0, 1, 1, 0, 0, 0, 1, 0]).drop(columns="option")
    data = jc.ChoiceData.from_long(table.iloc[[6, 0, 3, 1, 7, 4, 2, 5, 8]], **KEYS)
    assert (data.alternatives.tolist(), data.choice.tolist()) == ([1, 2, 3], [2, 0, 1])
    assert chosen_prices(data) == [4, 9, 49]
    assert "order" in data.describe()["Numbered"]
    assert data.cautions == []
    forgotten = jc.ChoiceData.from_long(long([0, 0, 1, 1, 0, 0, 0, 1, 0]), **KEYS)
    assert "a column 'option'" in forgotten.cautions[0]


@pytest.mark.parametrize(
    ("y", "option"),
    [
        ([3, 0, 0, 1, 0, 0, 2, 0, 0], (1, 2, 3)),
        ([3, None, None, 1, None, None, 2, None, None], (1, 2, 3)),
        ([3, 3, 3, 1, 1, 1, 2, 2, 2], (1, 2, 3)),
        ([3, 0, 0, 1, 0, 0, 2, 0, 0], "zxy"),  # the number counts the rows
        ([3, 0, 0, 1, 0, 0, 2, 0, 0], (10, 30, 20)),
        ([1, 0, 0, 3, 0, 0, 2, 0, 0], (3, 2, 1)),  # the number is a label
        ([2, 2, 2, 0, 0, 0, 1, 1, 1], (0, 1, 2)),
        (list("yyyzzzxxx"), "zxy"),
    ],
)
def test_the_chosen_alternatives_number_or_label_may_replace_a_flag(y, option):
    data = jc.ChoiceData.from_long(long(y, option), alternative="option", **KEYS)
    assert chosen_prices(data) == [4, 9, 49]


@pytest.mark.parametrize("option", [(1, 2, 3), "abc"])
def test_a_number_past_the_last_row_is_the_outside_option(option):
    table = long([4, 0, 0, 1, 0, 0, 2, 0, 0], option)
    data = jc.ChoiceData.from_long(table, alternative="option", outside=4, **KEYS)
    assert data.choice.tolist() == [3, 0, 1]
    with pytest.raises(jc.InputError, match=r"'4' in row 0.*name it as `outside`"):
        jc.ChoiceData.from_long(table, alternative="option", **KEYS)


@pytest.mark.parametrize(
    "y", [[2, 0, 0, 0, 1, 0, 0, 0, 1], [1, 2, 2, 2, 1, 2, 2, 2, 1], [0, 3, 0, 0, 0, 2, 1, 0, 0]]
)
def test_faulty_flags_do_not_pass_for_numbers(y):
    with pytest.raises(jc.InputError, match="Write 1 or 0"):
        jc.ChoiceData.from_long(long(y), alternative="option", **KEYS)


def with_none_rows(blank):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"task": np.arange(120) // 3, "option": np.arange(120) % 3 + 1})
    table["y"] = table["option"] == table["task"] % 3 + 1
    for name in ("size", "colour"):
        table[name] = pd.Series(rng.integers(1, 4, 120), dtype=object).mask(
            table.option == 3, blank
        )
    return jc.ChoiceData.from_long(
        table, occasion="task", alternative="option", chosen="y", outside=3
    )


@pytest.mark.parametrize("blank", [0, "NA"])
def test_a_none_rows_code_is_no_level(blank):
    model, data = jc.Logit("C(size) + C(colour)"), with_none_rows(blank)
    found, expected = (model.bind(x).utility for x in (data, with_none_rows(None)))
    assert found.names == ["size=2", "size=3", "colour=2", "colour=3"]
    np.testing.assert_array_equal(found.written, expected.written)
    np.testing.assert_array_equal(found.matrix_for(data), expected.matrix_for(with_none_rows(None)))


def test_a_none_rows_level_stays_where_it_is_the_only_constant():
    utility = jc.Logit("C(size)", constants=False).bind(with_none_rows(0)).utility
    assert utility.names == ["size=1", "size=2", "size=3"]


@pytest.fixture
def design():
    ids = [(v, t, c) for v in (1, 2) for t in (1, 2) for c in (1, 2)]
    table = pd.DataFrame(ids, columns=["Version", "Task", "Concept"])
    return table.assign(price=100 * table["Version"] + 10 * table["Task"] + table["Concept"])


@pytest.fixture
def answers():
    return pd.DataFrame(
        {
            "sys_RespNum": [7, 5, 9, 4],
            "sys_CBCVersion_CBC": [2, 1, 2, None],
            "CBC_Random1": [1, 2, None, None],
            "CBC_Random2": [2, 3, 1, None],
            "age": [30, 40, 50, 60],
        }
    )


SURVEY = {"subject": "sys_RespNum", "choice": "CBC_Random", "outside": 3}


def test_answers_are_joined_to_their_versions_of_the_design(answers, design):
    data = jc.ChoiceData.from_survey(answers, design.sample(frac=1, random_state=1), **SURVEY)
    assert data.subjects[data.subject].tolist() == [5, 5, 7, 7, 9]
    assert data.occasions.tolist() == [1, 2, 1, 2, 2]
    np.testing.assert_array_equal(chosen_prices(data), [112, np.nan, 211, 222, 221])
    assert data.attributes["age"].dropna().tolist() == [40] * 4 + [30] * 4 + [50] * 2
    lines = data.describe()
    assert lines["Unanswered tasks"].startswith("1,")
    assert lines["Respondents with no answers"].startswith("1,")


def test_a_design_needs_no_versions_and_no_numbered_alternatives():
    design = {"screen": [1, 1, 2, 2], "price": [2, 3, 4, 1]}
    answers = {"screen_1": [2, 1], "screen_2": [1, 1], "buy1": ["yes", "no"], "buy2": [1, 1]}
    data = jc.ChoiceData.from_survey(answers, design, choice="screen", purchase="buy", outside="no")
    np.testing.assert_array_equal(chosen_prices(data), [3, 4, np.nan, 4])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sys_CBCVersion_CBC": [2, 1, 6, 1]}, "version '6' in row 2"),
        ({"CBC_Random1": [1, 8, 1, 1]}, "empty in row 3"),
        ({"CBC_Random2": [2, 8, 1, None]}, "'CBC_Random2' has '8' in row 1"),
        ({"CBC_Random3": 1}, "the design has no task 3"),
        ({"sys_RespNum": [7, 5, 7, 4]}, "repeats a respondent, in rows 0, 2"),
        ({"app_version": 1}, "Name it as `version`"),
    ],
)
def test_faulty_answers(answers, design, change, message):
    with pytest.raises(jc.InputError, match=message):
        jc.ChoiceData.from_survey(answers.assign(**change), design, **SURVEY)


def test_a_fault_in_the_design_is_reported_by_its_own_row(answers, design):
    design = design.astype({"price": float}).set_axis(design.index + 100)
    design.loc[105, "price"] = np.nan
    with pytest.raises(jc.InputError, match=r"not finite in row 105 "):
        Formula("price").design(jc.ChoiceData.from_survey(answers, design, **SURVEY))


def test_a_survey_from_a_config_predicts_new_answers_and_new_tasks(tmp_path, answers, design):
    for name, table in {"a": answers, "d": design, "new": design.query("Version == 2")}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[data]\npath = "a.csv"\ndesign = "d.csv"\nlayout = "wide"\nsubject = "sys_RespNum"\n'
        'choice = "CBC_Random"\noutside = 3\nfilter = "age < 45"\nderive = {cost = "price / age"}\n'
        '[model]\nkind = "logit"\nutility = "price"'
    )
    config = jc.read_config(tmp_path / "study.toml")
    data = config.data()
    assert data.subjects.tolist() == [5, 7]
    assert data.attributes["cost"].iloc[0] == 111 / 40
    with pytest.warns(jc.PredictionWarning, match="dropped 2 of 4 rows"):
        assert config.source.read_new(tmp_path / "a.csv", data).choice.tolist() == [1, 2, 0, 1]
    new = config.source.read_new(tmp_path / "new.csv", data)
    assert new.choice is None
    assert new.attributes["price"].dropna().tolist() == [211, 212, 221, 222]


def with_traits(tmp_path, **traits):
    long([0, 0, 1, 1, 0, 0, 0, 1, 0]).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame(traits).to_csv(tmp_path / "b.csv", index=False)
    paths = {"path": str(tmp_path / "a.csv"), "traits": str(tmp_path / "b.csv")}
    return DataSource(**paths, alternative="option", **KEYS).read()


def test_traits_are_joined_by_id(tmp_path):
    data = with_traits(tmp_path, WHO=[3, 2, 1], age=[50, 40, 30])
    assert data.attributes["age"].tolist() == [30] * 6 + [40] * 3


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"who": [1, 2, 1], "age": [1, 2, 3]}, "repeats a subject, in rows 2, 4"),
        ({"who": ["p1", "p2"], "age": [1, 2]}, "no row for any subject"),
        ({"who": [1, 3], "age": [1, 2]}, "'age' is missing or not finite in rows 8, 9, 10"),
        ({"who": [1, 2], "age": [1, 2], "price": [5, 6]}, "both have a column 'price'"),
        ({"id": [1, 2], "age": [1, 2]}, "In the traits: The data have no column 'who'"),
    ],
)
def test_faulty_traits(tmp_path, traits, message):
    with pytest.raises(jc.InputError, match=message):
        Formula("price:age").design(with_traits(tmp_path, **traits))


def test_bayesms_z_gives_each_subject_its_covariates():
    lgtdata = [{"y": [1], "X": [[1.0], [2.0]]}, {"y": [2, 1], "X": [[1.0], [2.0], [3.0], [5.0]]}]
    data = jc.ChoiceData.from_lgtdata(lgtdata, z={"age": [30, 40]})
    assert data.attributes["age"].tolist() == [30, 30, 40, 40, 40, 40]


def test_a_blank_is_no_choice_of_an_outside_option_that_has_a_code():
    with pytest.raises(jc.InputError, match="no choice in rows 3, 4, 5"):
        jc.ChoiceData.from_long(long([4, 0, 0, 0, 0, 0, 2, 0, 0]), outside=4, **KEYS)


def test_a_word_that_only_contains_vers_names_no_version(answers, design):
    answers = answers.rename(columns={"sys_CBCVersion_CBC": "university"})
    with pytest.raises(jc.InputError, match="Name it as `version`"):
        jc.ChoiceData.from_survey(answers, design, **SURVEY)


def test_a_single_version_and_a_none_option_called_na(answers, design):
    one = design.query("Version == 1").drop(columns="Version").assign(age=0)
    answers = answers.assign(CBC_Random2=[2, "NA", 1, None])
    data = jc.ChoiceData.from_survey(answers, one, **SURVEY | {"outside": "NA"})
    np.testing.assert_array_equal(chosen_prices(data), [112, np.nan, 111, 122, 121])


def test_a_filter_drops_a_warm_up_task_and_a_whole_design_is_predicted(tmp_path, answers, design):
    answers.to_csv(tmp_path / "a.csv", index=False)
    design.to_csv(path := tmp_path / "d.csv", index=False)
    source = DataSource(path=str(tmp_path / "a.csv"), design=str(path), filter="Task > 1", **SURVEY)
    data = source.read()
    assert data.occasions.tolist() == [2, 2, 2]
    assert data.describe()["Filter"] == "dropped 2 of 5 occasions, and kept 3"
    with pytest.warns(jc.PredictionWarning, match="dropped 4 of 8 rows"):
        new = source.read_new(path, data)
    assert new.attributes["price"].dropna().tolist() == [121, 122, 221, 222]
