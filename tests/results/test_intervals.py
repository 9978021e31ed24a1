"""Highest-density intervals, and other probabilities than 95%."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from families import tiny
from given_consumers import given_fit, shares
from toy import Toy
from unsampled import prior_fit

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.protocol import Simulation
from jaxchoice.results import report
from jaxchoice.summaries.credible import CredibleInterval

HDI, ENDS = {"interval": "hdi", "probability": 0.9}, ["hdi90_low", "hdi90_high"]
# The density of an exponential falls from zero, so its 90% HDI is from 0 to log(10).
EXPONENTIAL = scipy.stats.expon.ppf((np.arange(400) + 0.5) / 400)
CONFIG = f"""
model.kind = "{Toy.kind}"
simulate = {{subjects = 2, occasions = 1, model = {{kind = "logit", utility = "x"}}}}
sampler = {{warmup = 20, draws = 500}}
summary = {{interval = "hdi", probability = 0.9}}
"""


def test_the_summary_of_a_skewed_posterior():
    fit = given_fit(shares(), [[-1.0, 1.0]], scales=EXPONENTIAL)
    usual, shortest = fit.summary(), fit.summary("scale", **HDI)
    np.testing.assert_allclose(shortest[ENDS], [[0, np.log(10)]], atol=0.02)
    assert list(shortest)[2:4] == ENDS
    assert shortest.drop(columns=ENDS).equals(usual.drop(columns=["q2.5", "q97.5"]))
    quartiles = fit.summary(probability=0.5)[["q25", "q75"]]
    np.testing.assert_allclose(quartiles, np.log([[4 / 3, 4]]), atol=0.01)
    assert fit.summary().equals(usual)


@pytest.mark.standard
def test_the_questions():
    fit = given_fit(shares(), [[-1.0, 1.0]], scales=EXPONENTIAL)
    for table in (
        fit.elasticities("price", **HDI),
        fit.diversion("price", **HDI),
        fit.diversion(remove="a", **HDI),
        fit.willingness_to_pay(**HDI),
        fit.surplus(scale={"price": 1.1}, **HDI),
    ):
        assert list(table)[:4] == ["mean", "sd", *ENDS]
    assert "change_hdi90_low" in fit.counterfactual(scale={"price": 1.1}, **HDI)
    # Every utility is then zero, so each share is 1/4, and an own elasticity is -3/4 of the scale.
    own = fit.elasticities("price", set={"price": 1.0, "quality": 1.0}, **HDI).loc[3, "a", "a"]
    np.testing.assert_allclose(own[ENDS], [-0.75 * np.log(10), 0], atol=0.02)


@pytest.mark.standard
def test_forecasts_and_factor_paths():
    fit = prior_fit(*tiny("blp"), 20)
    fit.subject_draws["factor"] = fit.posterior["factor"]
    for ask in (fit.predict, fit.factor_paths):
        # Of 20 draws, a 99% HDI holds them all, as an equal-tailed interval does in the limit.
        whole = ask(probability=1 - 1e-9).iloc[:, -2:]
        found = ask(interval="hdi", probability=0.99)[["hdi99_low", "hdi99_high"]]
        np.testing.assert_allclose(found, whole, atol=1e-6)
        assert list(ask())[-2:] == ["q2.5", "q97.5"]


def test_what_has_no_draws_has_no_interval():
    draws = np.column_stack([EXPONENTIAL, np.append(EXPONENTIAL[1:], np.nan)])
    ends = pd.DataFrame(CredibleInterval(**HDI).ends(draws))
    assert ends.isna().to_numpy().tolist() == [[False, False], [True, True]]


def test_bad_requests():
    fit = prior_fit(*tiny("logit"), 8)
    with pytest.raises(jc.InputError, match=r"probability cannot be 99.*less than 1"):
        fit.summary(probability=99)
    with pytest.raises(jc.InputError, match="interval cannot be 'hpd'"):
        fit.elasticities("price", interval="hpd")
    with pytest.raises(jc.InputError, match="no intervals to change"):
        fit.predict(**HDI)
    with pytest.raises(jc.InputError, match="does not use"):
        fit.elasticities("prize", **HDI)
    assert "q2.5" in fit.predictive_check(draws=2).table


def test_a_config_and_the_flags(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(report, "_figures", lambda _: "")
    (config := tmp_path / "toy.toml").write_text(CONFIG)
    run = tmp_path / "run"
    assert main(["run", str(config), "--out", str(run), "--quiet"]) == 0
    assert "hdi90_low" in capsys.readouterr().out
    written = pd.read_csv(run / "summary.csv")[ENDS]
    np.testing.assert_allclose(written, jc.load(run).summary(**HDI)[ENDS])
    page = (run / "report.html").read_text("utf-8")
    assert "90% highest-density intervals" in page
    assert f"<td>{written.iloc[0, 0]:.4g}</td>" in page
    assert main(["summary", str(run), "--probability", "0.5"]) == 0
    assert "hdi50_low" in capsys.readouterr().out
    assert main(["summary", str(run), "--interval", "equal_tailed"]) == 0
    assert "q95" in capsys.readouterr().out


def test_a_sweep_s_coverage_is_that_of_its_interval(tmp_path):
    config, data = tmp_path / "toy.toml", tiny("logit")[1]
    # The toy's posterior is the standard normal, so only the wider interval holds 1.3.
    cells = [{"name": "one", "data": Simulation(data, pd.Series({"x": 1.3}), None)}]
    for probability, coverage in [(0.5, 0), (0.99, 1)]:
        config.write_text(CONFIG.replace("0.9", str(probability)))
        found = jc.sweep(config, tmp_path / "sweep", cells=cells, progress=False)
        assert found.table["coverage"].tolist() == [coverage]
