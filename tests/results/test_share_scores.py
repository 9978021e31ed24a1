"""Scores of fits to shares, with a model whose density is known."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from families import tiny
from given_consumers import given_fit, shares
from toy import Toy, ToyProblem
from unsampled import fit_of, prior_fit

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.registry import register

KEYS = {"market": "store", "period": "week", "product": "item", "share": "share"}


class ExponentialProblem(ToyProblem):
    def log_predictive_shares(self, draws, data, seed):
        return np.bincount(data.cell, np.log(self.model.rate) - self.model.rate * data.shares())

    def predict(self, draws, data, seed):
        return data.keys().assign(mean=1 / self.model.rate)


@register
class ExponentialShares(Toy):
    kind: ClassVar[str] = "exponential_shares"

    rate: float = 10.0

    def bind(self, data):
        return ExponentialProblem(self, data)


def table():
    """Six stores, four weeks and two items, in no order."""
    store, week, item = np.indices((6, 4, 2)).reshape(3, -1)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"store": np.array(list("uvwxyz"))[store], "week": week + 1, "item": item})
    rows = rows.assign(share=rng.uniform(0.01, 0.2, 48).round(4), price=rng.uniform(1, 2, 48))
    return rows.sample(frac=1, random_state=0)


def read(rows, **keys):
    return jc.ShareData.from_long(rows, **KEYS | keys)


def fitted(data, rate=10.0):
    return fit_of(ExponentialShares(rate=rate), data, [{"x": np.array(0.0)}])


def by_hand(rate):
    sold = table().query("week > 2").groupby(["store", "week"])["share"].sum()
    return 2 * np.log(rate) - rate * sold


def test_each_held_out_cell_has_its_own_score():
    training, held_out = read(table()).split_last(2)
    scores = fitted(training).log_predictive(held_out)
    assert scores.index.names == ["market", "period"]
    assert scores.to_dict() == pytest.approx(by_hand(10).to_dict())
    assert fitted(training).log_score(held_out) == pytest.approx(by_hand(10).mean())


def test_totals_differences_and_their_standard_errors():
    training, held_out = read(table()).split_last(2)
    compared = jc.compare({"far": fitted(training, 2), "near": fitted(training, 10)}, held_out)
    gaps = by_hand(2) - by_hand(10)
    expected = [[by_hand(2).sum(), gaps.sum(), gaps.std() * 12**0.5], [by_hand(10).sum(), 0, 0]]
    np.testing.assert_allclose(compared.table.loc["log_predictive"], expected)
    np.testing.assert_allclose(compared.table.loc["log_score"] * 12, expected)
    assert (compared.unit, compared.notes) == ("market-period", [])


def test_one_period_of_one_market_has_no_standard_error():
    training, held_out = read(table().query("store == 'u'"), market=None).split_last()
    compared = jc.compare([fitted(training, 2), fitted(training)], held_out)
    assert compared.table["se"].isna().all()
    assert "fewer than 10 held-out periods" in compared.notes[0]


def test_a_period_is_held_out_for_a_market_that_did_not_have_it():
    rows = table()
    late = (rows["store"] == "u") & (rows["week"] == 4)
    assert list(fitted(read(rows[~late])).log_predictive(read(rows[late])).index) == [("u", 4)]


def test_what_cannot_be_scored_is_refused():
    rows = table()
    (training, held_out), late = read(rows).split_last(2), rows.query("week > 2")
    fit, other = fitted(training), read(rows.assign(share=rows["share"] / 2)).split_last(2)
    for call, message in [
        (lambda: jc.compare([fit, fit]), "no leave-one-out.*split_last"),
        (lambda: jc.compare([fit], held_out, unit="subject"), "Leave out `unit`"),
        (lambda: jc.compare([fit], read(rows.query("week > 1"))), "it was fitted to.*period 2"),
        (lambda: jc.compare([fit, fitted(other[0])], held_out), "differ in 'share'"),
        (lambda: jc.compare([fit, fitted(read(rows))], held_out), "fitted to different data"),
        (lambda: jc.compare([fit, prior_fit(*tiny("logit"))], held_out), "different data"),
        (
            lambda: jc.compare([replace(fit, held_out=own) for own in (held_out, other[1])]),
            "held out different data",
        ),
        (lambda: fit.log_score(read(late, share=None)), "hold no shares"),
        (lambda: fit.log_score(read(late.query("store == 'u'"), market=None)), "had markets"),
        (lambda: fit.log_score(read(late, share=None, sales="share", base=0)), "an outside good"),
        (lambda: fit.log_score(tiny("logit")[1]), "ShareData"),
        (lambda: given_fit(shares(), [[-1, 1]]).log_score(shares()), "no density of shares"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            call()


def test_a_density_that_failed_is_not_passed_over(monkeypatch):
    training, held_out = read(table()).split_last()
    values = np.array([0, np.nan, 0, 0, 0, 0])
    monkeypatch.setattr(ExponentialProblem, "log_predictive_shares", lambda *_: values)
    with pytest.raises(jc.InputError, match=r"could not be computed for.*market v"):
        fitted(training).log_score(held_out)


@pytest.mark.standard
def test_configs_commands_and_sweeps(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxchoice.results.report.page", lambda *_: "a page")
    monkeypatch.chdir(tmp_path)
    table().to_csv("all.csv", index=False)
    table().query("week > 2").to_csv("late.csv", index=False)
    keys = "".join(f'data.{key} = "{column}"\n' for key, column in KEYS.items())
    (tmp_path / "fit.toml").write_text(
        f'{keys}data.path = "all.csv"\ndata.layout = "shares"\nholdout.last = 2\n'
        'model.kind = "exponential_shares"\nsampler = {warmup = 5, draws = 8}\n'
    )
    for rate in ("2", "10"):
        assert (
            main(["run", "fit.toml", "--out", rate, "--quiet", "--set", f"model.rate={rate}"]) == 0
        )
    expected = [by_hand(2).mean(), by_hand(10).mean()]
    for more in ([], ["--data", "late.csv"]):
        assert main(["compare", "2", "10", "--out", "scores.csv", "--overwrite", *more]) == 0
        np.testing.assert_allclose(pd.read_csv("scores.csv")["value"][:2], expected)
    capsys.readouterr()
    assert main(["predict", "10", "late.csv"]) == 0
    assert f"Log score: {expected[1]:.4f} a market-period" in capsys.readouterr().out
    assert main(["predict", "10", "all.csv", "--overwrite"]) == 0
    assert "Log score" not in capsys.readouterr().out
    found = jc.sweep("fit.toml", grid={"model.rate": [2, 10]}, progress=False)
    np.testing.assert_allclose(found.cells["log_score"], expected)
