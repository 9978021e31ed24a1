"""One small run, made from the command line, and everything that can be asked of it."""

import io
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from checks import LARGEST_Z, assert_mean

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.blp.integration.nodes import make_nodes

pytestmark = pytest.mark.ci

LABELS = {"p1": "<b>A&B</b>", "p2": "$5 off ${", "p3": "c"}
NODES = 30
CONFIG = f"""
[simulate]
markets = 2
periods = 30
brands = 3
beta = {{ "log(price)" = -2.0 }}
regressor_sd = 0.4
first_stage = 0.3
sd = 0.7
shock_variance = 0.05

[model]
kind = "blp"
utility = "brand + log(price) + size"
random = "log(price) + size"
arbitrary_origins = "zero"
dynamic = "brand"
instruments = "cost"
integration = "plain"
nodes = {NODES}

[sampler]
chains = 2
warmup = 80
draws = 200
"""


def command(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The last three periods are held out, and market 2 lacks a brand."""
    home = tmp_path_factory.mktemp("home")
    (home / "study.toml").write_text(CONFIG)
    assert command("simulate", home / "study.toml", "--out", home) == 0
    table = pd.read_csv(home / "data.csv").query("market == 1 or brand != 'b3'")
    table = table.assign(product=table["product"].map(LABELS))
    table.query("period <= 27").to_csv(home / "data.csv", index=False)
    table.query("period > 27").drop(columns="share").to_csv(home / "new.csv", index=False)
    assert command("run", home / "fit.toml", "--out", home / "run", "--quiet") == 0
    return home


@pytest.fixture(scope="module")
def fit(home):
    return jc.load(home / "run")


def read(table):
    return jc.ShareData.from_long(table, market="market", period="period", product="product")


def frozen(fit, **changes):
    """The fit with every draw equal to its last, so that answers can be worked out by hand."""
    last = {"chain": -1, "draw": -1}
    posterior, paths = (0 * d + d.isel(last, drop=True) for d in (fit.posterior, fit.subject_draws))
    changed = {name: 0 * posterior[name] + value for name, value in changes.items()}
    return replace(fit, posterior=posterior.assign(changed), subject_draws=paths)


class Cell:
    """Market 1's last period, under the last draw, in NumPy."""

    def __init__(self, fit):
        draw = fit.posterior.isel(chain=-1, draw=-1).sel(market=1)
        rows = fit.data.to_long().query("market == 1 and period == 27")
        self.observed = rows["share"].to_numpy()
        self.x = np.column_stack([np.log(rows["price"]), rows["size"]])
        self.beta = draw["beta"].sel(term=["log(price)", "size"]).values
        rho = draw["corr"].item()
        root = draw["sd"].values[:, None] * np.linalg.cholesky([[1, rho], [rho, 1]])
        self.tastes = root @ make_nodes(1, NODES, 2).T
        factors = fit.subject_draws["factor"].isel(chain=-1, draw=-1).sel(market=1, period=27)
        self.brands = factors.sel(dynamic_term=list("brand=" + rows["brand"])).values

    def shares(self, shocks, nudge=0.0):
        x = self.x + np.outer(nudge + np.zeros(3), [1, 0])
        odds = np.exp((self.brands + shocks + x @ self.beta)[..., None] + x @ self.tastes)
        return (odds / (1 + odds.sum(-2, keepdims=True))).mean(-1)

    def elasticities(self, shocks):
        def log_shares(nudge):
            return np.log(self.shares(shocks, nudge).reshape(-1, 3).mean(0))

        return np.column_stack([(log_shares(h) - log_shares(-h)) / 2e-5 for h in 1e-5 * np.eye(3)])


def test_the_summary_names_only_what_exists(home, fit):
    names = set(fit.summary().index)
    assert {"beta[1,brand=b3]", "sd[size]", "corr[log(price),size]", "endogeneity[2]"} <= names
    assert "beta[2,brand=b3]" not in names
    assert np.isfinite(fit.summary()).all(axis=None)
    assert arviz.from_netcdf(home / "run/posterior.nc")["posterior"]["beta"].shape == (2, 200, 2, 5)


def test_the_truth_is_recovered(home, fit):
    truth = pd.read_csv(home / "truth.csv", index_col=0)["truth"]
    # Dropping a product from market 2 changed its model.
    table = fit.summary().filter(
        regex=r"beta\[1,(log|size)|(shock_variance|endogeneity)\[1", axis=0
    )
    assert len(table) == 4
    assert ((table["mean"] - truth[table.index]).abs() < LARGEST_Z * table["sd"]).all()


def test_factor_paths_average_to_beta(fit):
    paths = fit.factor_paths()
    assert len(paths) == 5 * 27
    assert (paths["q2.5"] < paths["mean"]).all()
    average = paths.loc[1, "brand=b2"]["mean"].mean()
    assert average == pytest.approx(fit.summary().loc["beta[1,brand=b2]", "mean"])


def test_realised_elasticities_against_finite_differences(fit):
    cell = Cell(fit)
    shocks = scipy.optimize.fsolve(lambda x: np.log(cell.shares(x) / cell.observed), np.zeros(3))
    found = frozen(fit).elasticities("price", market=1, draws=2)
    np.testing.assert_allclose(found["mean"], cell.elasticities(shocks).ravel(), 1e-6)
    table = fit.elasticities("price", period=[3, 4])
    assert len(table) == 2 * (9 + 4)
    assert (table["q2.5"] < table["q97.5"]).all()


def test_averaged_elasticities_against_quadrature(fit):
    # Equally likely normal shocks, on a grid.
    line = scipy.stats.norm.ppf((np.arange(40) + 0.5) / 40)
    shocks = np.stack(np.meshgrid(*[line / line.std()] * 3), -1).reshape(-1, 3)
    noisy, cell = frozen(fit, shock_variance=1.0), Cell(fit)
    found = noisy.elasticities("price", market=1, shocks="averaged", draws=1)["mean"]
    expected, without = cell.elasticities(shocks).ravel(), cell.elasticities(0).ravel()
    assert np.abs(found - expected).max() < np.abs(without - expected).max() / 4


def test_forecasts_against_direct_simulation(home, fit):
    new = read(fit.data.to_long().query("market == 1 and period == 27"))
    later = read(new.to_long().assign(period=37))
    wandering = frozen(fit, shock_variance=0.1, state_variance=0.05)
    for data, variance in ((new, 0.1), (later, 0.1 + 10 * 0.05)):
        shocks = np.random.default_rng(0).normal(0, variance**0.5, (20_000, 3))
        expected = Cell(fit).shares(shocks)
        found = pd.concat([wandering.predict(data, seed=seed) for seed in range(30)])
        assert_mean(found["mean"].to_numpy().reshape(30, 3), expected.mean(0))
        np.testing.assert_allclose(found["sd"].groupby(level=0).mean(), expected.std(0), 0.1)


def test_the_predict_command(home, fit):
    assert command("predict", home / "run", home / "new.csv", "--out", home / "out.csv") == 0
    written, expected = (
        pd.read_csv(home / "out.csv"),
        fit.predict(read(pd.read_csv(home / "new.csv"))),
    )
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert len(written) == 3 * 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"market": 3}, "Market 3 was not fitted"),
        ({"period": 0}, "Period 0 was not fitted"),
        ({"market": 2}, "'brand=b3' never occurred in the market"),
        ({"brand": "b9"}, "b9"),
    ],
)
def test_forecasts_that_cannot_be_made(home, fit, change, message):
    table = pd.read_csv(home / "new.csv").query("market == 1 and period == 28")
    with pytest.raises(jc.InputError, match=message):
        fit.predict(read(table.assign(**change)))


def test_questions_that_cannot_be_answered(fit):
    for ask, message in [
        (lambda: fit.elasticities("prize"), "price"),
        (lambda: fit.elasticities("brand"), "categorical"),
        (lambda: fit.elasticities("price", period=99), "99"),
        (lambda: fit.elasticities("price", shocks="mean"), "averaged"),
        (lambda: fit.integration_error(10), "more nodes"),
        (lambda: fit.log_score(fit.data), "it was fitted to"),
        (lambda: fit.plot_elasticities("price", period=[1, 2]), "one period"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            ask()


def test_the_integration_check_is_the_same_after_loading(fit):
    largest = fit.integration_error()["move_in_sd"].abs().max()
    assert largest == pytest.approx(fit.record["integration"]["largest_move_in_sd"])
    assert fit.record["integration"]["nodes"] == 8 * NODES


def test_every_figure_draws_awkward_labels(home, fit):
    figures = fit.figures()
    assert set(figures) == {"trace", "heterogeneity", "factors", "forecast", "elasticities"}
    figures["held out"] = fit.plot_forecast(read(pd.read_csv(home / "new.csv")), market=2)
    for figure in figures.values():
        figure.savefig(io.BytesIO(), dpi=30)
    assert len(figures["held out"].axes) == 2
