"""Faults that users of other choice packages have met, and what must change nothing."""

import numpy as np
import pandas as pd
import pytest
import scipy.special
from families import TINY, tiny
from unsampled import fit_of, prior_fit

import jaxchoice as jc
from jaxchoice.data import archive
from jaxchoice.workflow.sources import source_for

KEYS = {key: key for key in ("subject", "occasion", "alternative", "chosen")}
BETA = {"price": -1.0, "colour=green": 0.5, "colour=red": 2.0}
MODEL = jc.Logit("price + colour", constants=False)
pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")


def panel(seed=0):
    rng = np.random.default_rng(seed)
    keys = pd.MultiIndex.from_product([range(20), range(4), list("abc")], names=list(KEYS)[:3])
    table = keys.to_frame(index=False)
    table["price"] = rng.normal(3, 1, len(table))
    table["colour"] = rng.choice(["blue", "green", "red"], len(table))
    table["chosen"] = np.eye(3, dtype=int)[rng.integers(3, size=80)].ravel()
    return table


def assert_logit(fitted, table, **keys):
    """A fit's predictions for a table, against a softmax over the rows that the table has."""
    data = jc.ChoiceData.from_long(fitted, **KEYS, **keys)
    draw = {"beta": np.array([*BETA.values()]), "constant": np.zeros(len(data.alternatives))}
    found = fit_of(MODEL, data, [draw]).predict(jc.ChoiceData.from_long(table, **KEYS, **keys))
    utility = -table["price"].fillna(0) + ("colour=" + table["colour"]).map(BETA).fillna(0)
    expected = utility.groupby([table["subject"], table["occasion"]]).transform(
        scipy.special.softmax
    )
    both = table.assign(expected=expected).merge(found, on=list(KEYS), validate="1:1")
    assert len(both) == len(table) == len(found)
    np.testing.assert_allclose(both["probability"], both["expected"], atol=1e-12)


def test_choice_sets_of_unequal_size():
    table = panel().query("chosen == 1 or price < 3.5")
    assert set(table.groupby(["subject", "occasion"]).size()) == {1, 2, 3}
    assert_logit(table, table)


@pytest.mark.parametrize("ids", ["90 - 7 * occasion", "100 * subject + 3 * occasion", "occasion"])
def test_occasion_ids_out_of_order_with_gaps_or_restarting(ids):
    table = panel().eval(f"occasion = {ids}").sample(frac=1, random_state=0)
    assert_logit(table, table)


def test_new_data_with_only_some_levels():
    assert_logit(panel(), panel(1).replace({"colour": {"blue": "red", "green": "red"}}))


def test_a_none_row_with_empty_attributes():
    table = panel()
    table.loc[table["alternative"] == "c", ["price", "colour"]] = np.nan
    assert_logit(table, table, outside="c")


@pytest.mark.standard
def test_utilities_that_overflow_a_naive_softmax():
    assert_logit(panel(), panel().eval("price = 2000 * (price - 3)"))
    made = jc.Logit("x", constants=False).simulate(subjects=40, alternatives=3, beta=1.0)
    shifted = jc.ChoiceData.from_long(made.data.to_long().eval("x = x + 1e6"), **KEYS)
    near, far = (
        jc.sample(jc.Logit("x", constants=False), data, warmup=100, draws=200, progress=False)
        for data in (made.data, shifted)
    )
    assert abs(near.summary() - far.summary())["mean"].item() < 4.5 * near.summary()["mcse"].item()


@pytest.mark.standard
def test_a_market_with_no_price_column():
    model = jc.BLP("brand + size", random="size", nodes=10)
    data = model.simulate(periods=4, brands=3, beta={"size": 0.3}, sd=0.3).data
    assert "price" not in data.attributes
    fit = prior_fit(model, data, 3)
    assert fit.predict()["mean"].between(0, 1).all()
    assert np.isfinite(fit.elasticities("size")["mean"]).all()
    with pytest.raises(jc.InputError, match="does not use a column 'price'"):
        fit.elasticities("price")


@pytest.mark.standard
@pytest.mark.parametrize("seed", range(4))
def test_row_order_ids_and_units_change_no_draw(seed):
    rng, table = np.random.default_rng(seed), panel(seed)
    scale = 2.0 ** rng.integers(-20, 20)
    changed = table.assign(
        subject="house " + (1000 + 7 * table["subject"]).astype(str),
        occasion=rng.integers(1, 50) * table["occasion"] + 3,
        price=scale * table["price"],
    ).sample(frac=1, random_state=seed)
    first, second = (
        jc.sample(MODEL, jc.ChoiceData.from_long(own, **KEYS), warmup=20, draws=20, progress=False)
        for own in (table, changed)
    )
    np.testing.assert_allclose(
        second.posterior["beta"] * [scale, 1, 1], first.posterior["beta"], 1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_ids_in_another_order_change_no_prediction(seed):
    rng, table = np.random.default_rng(seed), panel(seed)
    table["subject"] = rng.permutation(20)[table["subject"]]
    table["alternative"] = table["alternative"].map(
        dict(zip("abc", rng.permutation(list("xyz")), strict=True))
    )
    assert_logit(table, table)


@pytest.mark.standard
@pytest.mark.parametrize("kind", TINY)
def test_every_layout_reads_a_messy_file_as_it_does_a_clean_one(kind, tmp_path):
    model, data = tiny(kind)
    table, path = data.to_long(), tmp_path / "data.csv"
    table.to_csv(path, index=False)
    clean = source_for(data, str(path)).read()
    if kind != "clustered_logit":  # cases keep their order
        table = table.sample(frac=1, random_state=0)
    text = table.rename(columns=lambda name: f" {name.upper()}").to_csv(
        sep=";", decimal=",", index=False
    )
    path.write_bytes(f"My survey\r\n\r\n{text}".encode("utf-16"))
    messy = source_for(data, str(path)).read()
    bound = (archive.to_dataset(model.bind(own).data) for own in (clean, messy))
    assert len(set(map(archive.fingerprint, bound))) == 1
    if kind == "blp":  # its questions start from the fitted data
        return
    fit, variable = prior_fit(model, clean), "w" if kind == "clustered_logit" else "price"
    change = {"scale": {variable: 1.0 if "screening" in kind or kind == "eba" else 1.1}}
    pd.testing.assert_frame_equal(
        *(fit.counterfactual(data=own, **change) for own in (clean, messy))
    )


def test_wide_headers_in_another_case_and_awkward_names_in_formulas():
    table = {"Pick": ["acme", "zed"], "Unit Price.ACME": [1, 2], "unit price.Zed": [4, 3]}
    table |= {"größe.net_acme": [1, 5], "größe.net_zed": [2, 2]}
    data = jc.ChoiceData.from_wide(table, choice="pick")
    utility = jc.Logit("`unit price` + log(größe.net)", constants=False).bind(data).utility
    assert data.alternatives.tolist() == ["acme", "zed"]
    np.testing.assert_allclose(utility.matrix.T, [[1, 4, 2, 3], np.log([1, 2, 5, 2])])


def test_arrays_and_lgtdata_equal_the_long_table():
    table = panel().assign(size=np.arange(240.0) ** 2)
    x, y = (
        table[["price", "size"]].to_numpy().reshape(80, 3, 2),
        table["chosen"].to_numpy().reshape(80, 3).argmax(1),
    )
    names = {"terms": ["price", "size"], "alternatives": "abc"}
    subjects = [{"y": y[k : k + 4] + 1, "X": x[k : k + 4].reshape(12, 2)} for k in range(0, 80, 4)]
    for data in (
        jc.ChoiceData.from_arrays(x, y, subject=np.arange(80) // 4, **names),
        jc.ChoiceData.from_lgtdata(subjects, **names),
    ):
        columns = ["alternative", "chosen", "price", "size"]
        assert data.to_long()[columns].to_numpy().tolist() == table[columns].to_numpy().tolist()
        assert np.bincount(data.subject).tolist() == [4] * 20
    with pytest.raises(jc.InputError, match="count from 1, subtract 1"):
        jc.ChoiceData.from_arrays(x, y + 1)
    with pytest.raises(jc.InputError, match="unavailable"):
        jc.ChoiceData.from_arrays(x, y, available=np.tile([True, True, False], (80, 1)))
    with pytest.raises(jc.InputError, match="Subject 2 has 3 choices"):
        jc.ChoiceData.from_lgtdata([subjects[0], subjects[1] | {"y": [1, 1, 1]}])
    with pytest.raises(jc.InputError, match="from 1 to 3"):
        jc.ChoiceData.from_lgtdata([subjects[0] | {"y": [0, 1, 1, 1]}])


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        ("C(id)", "'id' has 2400 distinct values"),
        ("code", "'code' has 2400 distinct values"),
        ("C(a):C(b)", "columns for 2,400 rows"),
        ("*".join(f"x{k}" for k in range(40)), "too large"),
        ("(" + "+".join(f"x{k}" for k in range(30)) + ")**9", "too large"),
        ("I(" + "-" * 5000 + "x)", "cannot|too large"),
        ("I(" + "9" * 400 + ")", "cannot contain"),
    ],
    ids=range(7),
)
def test_sizes_past_the_limits(utility, message):
    table = pd.concat([panel().eval(f"subject = subject + {20 * k}") for k in range(10)])
    row = np.arange(len(table))
    table = table.assign(id=row, code=[f"A{k}" for k in row], a=row % 400, b=row % 399)
    with pytest.raises(jc.InputError, match=message):
        jc.Logit(utility).bind(jc.ChoiceData.from_long(table, **KEYS))
