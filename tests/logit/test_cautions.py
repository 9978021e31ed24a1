"""Settings that are valid, but are seldom what was meant."""

import numpy as np
import pandas as pd
import pytest

import jaxchoice as jc


def data(outside=None):
    rng, (person, task, option) = np.random.default_rng(0), np.indices((8, 3, 3)).reshape(3, -1)
    table = pd.DataFrame({"person": person, "task": task, "chosen": option == task, "inside": 1})
    table["option"] = np.array(["ash", "birch", "cedar"])[option]
    table = table.assign(price=rng.uniform(1, 3, task.size), income=rng.normal(size=8)[person])
    keys = {"subject": "person", "occasion": "task", "alternative": "option", "chosen": "chosen"}
    return jc.ChoiceData.from_long(table, **keys, outside=outside)


@pytest.mark.parametrize("utility", ["0 + price", "price - 1"])
def test_a_formula_without_an_intercept_drops_the_constants(utility):
    problem = jc.Logit(utility).bind(data())
    assert not problem.taste_prior.free.any()
    assert problem.cautions == []


@pytest.mark.parametrize(
    ("model", "outside", "message"),
    [
        (jc.Logit("price", constants=False), "none", "outside option 'none' has no constant"),
        (jc.ConsiderationLogit("0 + price"), "none", "outside option 'none' has no constant"),
        (jc.Logit("0 + price", constants=True), None, 'has "0 +", but the model has constants'),
        (jc.Logit("0 + price", base="ash"), None, 'has "0 +", but the model has constants'),
        (jc.Logit("1 + price", constants=False), None, "the model has no constants"),
        (jc.Logit("price", random="1 + price"), None, 'The "1" in random adds nothing'),
        (jc.Logit("option:income", base="birch"), None, "C(option, base='birch')"),
    ],
)
def test_a_doubtful_setting_is_named(model, outside, message):
    (caution,) = model.bind(data(outside)).cautions
    assert message in caution


@pytest.mark.parametrize(
    ("model", "outside"),
    [
        (jc.Logit("price"), "none"),
        (jc.Logit("price", constants=False), None),
        (jc.Logit("price + inside", constants=False), "none"),
        (jc.Logit("option:income", base="ash"), None),
        (jc.Logit("option:price", base="birch"), None),
        (jc.Logit("C(option, base='birch'):income", base="birch"), None),
    ],
)
def test_a_sound_one_is_not(model, outside):
    assert model.bind(data(outside)).cautions == []


def test_the_description_says_what_a_traits_effects_are_against():
    assert jc.Logit("option:income").bind(data()).describe()["Base of option"].startswith("ash")
