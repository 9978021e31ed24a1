"""Post-estimation for consumers with unequal masses, with no outside good, or with no ids."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.special
from given_consumers import given_fit, shares

import jaxchoice as jc

# The first consumer likes high prices. There are 101 in all, so every quartile is one of them.
TASTES = np.array([[0.3, 1.0], [-0.5, 0.2], [-1.0, 2.0], [-2.0, -1.0], [-3.0, 0.5]])
COPIES = np.array([2, 55, 30, 1, 13])
QUESTIONS = {
    "counterfactual": lambda fit: fit.counterfactual(scale={"price": {"a": 1.3}}),
    "elasticities": lambda fit: fit.elasticities("price"),
    "diversion": lambda fit: fit.diversion("price"),
    "removal": lambda fit: fit.diversion(remove="b"),
    "willingness to pay": lambda fit: fit.willingness_to_pay(),
    "surplus of a price": lambda fit: fit.surplus(scale={"price": 1.2}),
    "surplus of a removal": lambda fit: fit.surplus(remove="a", shift={"quality": 0.5}),
    "check": lambda fit: fit.predictive_check().table,
}


def answer(question, fit):
    with warnings.catch_warnings(record=True, action="always") as found:
        table = QUESTIONS[question](fit)
    return table, [str(own.message) for own in found if own.category is jc.PredictionWarning]


@pytest.mark.standard
@pytest.mark.parametrize("keys", [{}, {"base": "c"}])
@pytest.mark.parametrize("question", QUESTIONS)
def test_a_mass_counts_as_so_many_copies(question, keys):
    data = shares(**keys)
    weighted, said = answer(question, given_fit(data, TASTES, COPIES / COPIES.sum()))
    repeated, expected = answer(question, given_fit(data, TASTES.repeat(COPIES, 0)))
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-7)
    assert said == expected
    assert not np.allclose(weighted, answer(question, given_fit(data, TASTES))[0])


def test_a_consumer_of_negligible_mass_changes_nothing():
    with_it = given_fit(shares(), TASTES[:2], [1e-30, 1.0])
    for question in QUESTIONS:
        table, said = answer(question, with_it)
        pd.testing.assert_frame_equal(table, answer(question, given_fit(shares(), TASTES[1:2]))[0])
        assert not said


def test_with_a_base_product_there_is_no_outside_good():
    data = shares(base="c")
    fit, last = given_fit(data, [[-2.0, 1.0]], scales=[1.0]), data.attributes[-3:]
    utility = (last["quality"] - 2 * last["price"]).to_numpy()
    removed = fit.counterfactual(remove="c").loc[3, "mean"]
    assert list(removed.index) == ["a", "b", "c"]
    np.testing.assert_allclose(removed, [*scipy.special.softmax(utility[:2]), 0])
    # Everyone buys something, so everyone pays the whole of a common rise.
    np.testing.assert_allclose(fit.surplus(shift={"price": 0.25})["mean"], -0.25)
    assert "outside share" not in fit.predictive_check().table.index
    with pytest.raises(jc.InputError, match="nothing on offer"):
        fit.counterfactual(remove=["a", "b", "c"])


def test_like_numbered_rows_are_not_one_product():
    data = shares(product=None)
    fit, named = given_fit(data, TASTES[1:]), given_fit(shares(), TASTES[1:])
    np.testing.assert_allclose(fit.diversion(remove=2), named.diversion(remove="b"))
    assert len(fit.counterfactual(scale={"price": 1.1}, period=[1, 2])) == 8
    for changes in ({"remove": 2}, {"scale": {"price": {1: 1.1}}}):
        with pytest.raises(jc.InputError, match="no product ids"):
            fit.counterfactual(**changes, period=[1, 2])
    observed = fit.predictive_check().table["observed"].droplevel("of")
    assert "share" not in observed
    assert observed["largest share"] == pytest.approx(data.share.reshape(3, 3).max(1).mean())
