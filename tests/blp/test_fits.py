"""Whole fits: the samplers against each other and quadrature, and the run's own warnings."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from checks import LARGEST_Z, assert_same_posterior
from reruns import assert_resumes
from tiers import first_only

import jaxchoice as jc
from jaxchoice.models.blp import published, sampler
from jaxchoice.models.blp.integration import cells

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]
QUIET = {"chains": 2, "progress": False}


@pytest.mark.slow
def test_default_and_published_agree_and_resume(tmp_path):
    model = jc.BLP("brand + price + size", random="price + size", dynamic="brand", nodes=20)
    data = model.simulate(periods=25, brands=3, beta={"price": -1.0}, sd=0.8, correlation=0.3).data
    default = jc.sample(model, data, warmup=150, draws=1000, **QUIET)
    papers = jc.sample(model, data, method="published", draws=1000, thin=8, **QUIET)
    assert papers.summary()["ess_bulk"].min() > 100
    assert_same_posterior(default.summary(), papers.summary())
    assert_resumes(default, tmp_path / "default")
    assert_resumes(papers, tmp_path / "published")


def test_the_plain_logit_against_quadrature():
    """With no random terms, it is a regression of the log odds."""
    prior = {"beta_variance": 4.0, "shock_df": 5, "shock_scale": 0.3}
    model = jc.BLP("price", prior=prior)
    data = model.simulate(periods=6, brands=2, beta={"price": -1.0}).data
    fit = jc.sample(model, data, warmup=100, draws=2000, **QUIET)
    y = np.log(data.share / (1 - np.bincount(data.cell, data.share))[data.cell])
    x, grid = np.column_stack([y**0, data.attributes["price"]]), np.linspace(0.005, 6, 1200)
    distributions = [
        scipy.stats.multivariate_normal(cov=4 * x @ x.T + v * np.eye(y.size)) for v in grid
    ]
    weight = [distribution.pdf(y) for distribution in distributions] * scipy.stats.invgamma(
        2.5, scale=0.75
    ).pdf(grid)
    means = [
        [*4 * x.T @ np.linalg.solve(distribution.cov, y), v]
        for distribution, v in zip(distributions, grid, strict=True)
    ]
    table = fit.summary()
    assert (abs(table["mean"] - np.average(means, 0, weight)) < LARGEST_Z * table["mcse"]).all()
    own = fit.elasticities("price", draws=4000)["mean"].iloc[0]
    expected = table.loc["beta[price]", "mean"] * x[-2, 1] * (1 - data.share[-2])
    assert own == pytest.approx(expected)
    assert "integration" not in fit.record


def test_trajectories_and_leaps_have_their_own_rates_of_divergence(monkeypatch):
    """Every trajectory is made to diverge here, and most sweeps are leaps."""
    monkeypatch.setattr(sampler, "DIVERGENCE", -1e9)
    model = jc.BLP("price")
    # No other test has 17 periods, so none shares the faulty compiled code.
    data = model.simulate(periods=17, brands=2, beta={"price": -1.0}).data
    fit = jc.sample(model, data, warmup=60, draws=80, **QUIET)
    rates = fit.sample_stats.mean()
    assert rates["leap"] > 0.5
    assert (rates["diverged_hmc"], rates["diverged_leap"]) == (1, 0)
    assert any("100.0% for the move 'hmc')" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_eight_correlated_terms_are_recovered_mostly_by_leaps():
    """So many terms have a surrogate in the covariance itself, and gradients in float32."""
    terms = " + ".join(f"x{k}" for k in range(8))
    model = jc.BLP(terms, random=terms, nodes=32)
    simulation = model.simulate(periods=150, brands=6, beta=0.3, sd=0.6, shock_variance=0.05)
    fit = jc.sample(model, simulation.data, draws=300, **QUIET)
    table, stats = fit.summary(), fit.sample_stats
    assert stats["leap"].mean() > 0.8
    assert table["r_hat"].max() < 1.1
    assert (abs(table["mean"] - simulation.truth) < LARGEST_Z * table["sd"]).all()


@pytest.mark.slow
def test_plain_nodes_mix_with_many_terms_of_which_some_hardly_vary():
    terms = " + ".join(f"x{k}" for k in range(8))
    model = jc.BLP(terms, random=terms, integration="plain", nodes=40)
    sd = [1, 0.02, 1, 0.02, 1, 1, 1, 1]
    data = model.simulate(periods=150, brands=12, beta={"intercept": -6.0}, sd=sd).data
    rates = jc.sample(model, data, draws=60, **QUIET).sample_stats.mean()
    assert rates["diverged_hmc"] < 0.05
    assert rates["accept_hmc"] > 0.3


def tastes(nodes):
    return jc.BLP("price", random="price", integration="plain", nodes=nodes)


@pytest.fixture(scope="module")
def data():
    return tastes(3000).simulate(periods=60, beta={"price": -1.0}, sd=1.0, shock_variance=0.1).data


@pytest.mark.slow
def test_the_integration_check_foresees_what_more_nodes_do(data):
    coarse, fine = (jc.sample(tastes(n), data, warmup=100, draws=500, **QUIET) for n in (12, 1000))
    assert "too coarse" in coarse.warnings[0]
    assert not any("integration" in warning for warning in fine.warnings)
    foreseen = coarse.integration_error(1000)
    actual = (fine.summary()["mean"] - foreseen["mean"]) / foreseen["sd"]
    assert np.linalg.norm(foreseen["move_in_sd"] - actual) < np.linalg.norm(actual) / 2


@pytest.mark.parametrize("method", first_only(["default", "published"]))
def test_failed_inversions_are_rejected_and_reported(data, method, monkeypatch):
    solve = cells.solve_cells

    def failing(root, *arguments):
        solution = solve(root, *arguments)
        return solution._replace(converged=solution.converged & (root[0, 0] < 1.01))

    for module in (cells, published):
        monkeypatch.setattr(module, "solve_cells", failing)
    # No other test has 13 nodes, so none shares the faulty compiled code.
    model = jc.BLP(
        "price", random="price", nodes=13, prior={"sd_median": 1, "sd_log_variance": 1e-4}
    )
    fit = jc.sample(model, data, method=method, warmup=100, draws=200, **QUIET)
    assert 1 < fit.posterior["sd"].max() < 1.01
    failures = fit.sample_stats["failed_inversions"].isel(draw=-1).sum().item()
    assert any(f"could not be inverted {failures:,} times" in text for text in fit.warnings)


@pytest.mark.parametrize("method", first_only(["default", "published"]))
def test_reverting_brands_are_forecast_near_their_shares(method):
    rng = np.random.default_rng(0)
    brands = [-4 + rng.normal(0, 0.1 / np.sqrt(1 - 0.9**2), 3)]
    for _ in range(99):
        brands.append(-4 + 0.9 * (brands[-1] + 4) + rng.normal(0, 0.1, 3))
    odds = np.exp(brands + rng.normal(0, 0.1, (100, 3)))
    table = pd.DataFrame(odds / (1 + odds.sum(1, keepdims=True)), columns=list("abc"))
    table = table.rename_axis(index="week", columns="brand").stack().reset_index(name="share")
    data = jc.ShareData.from_long(table, period="week", product="brand", share="share")
    training, held_out = data.split_last(30)
    model = jc.BLP("brand", dynamic="brand", persistence=0.9)
    fit = jc.sample(model, training, method=method, warmup=100, draws=300, **QUIET)
    means = fit.summary("long_run_mean")
    assert len(means) == 3
    assert ((means["mean"] + 4).abs() < LARGEST_Z * means["sd"]).all()
    # By the last week a brand has forgotten where it stood, and is within a tenth or so of -4.
    last = fit.predict(held_out)["mean"].iloc[-3:]
    np.testing.assert_allclose(np.log(last), -4, atol=LARGEST_Z * means["sd"].max())
    assert means["sd"].max() < 0.2
