"""The likelihood against dense algebra in NumPy, and its gradient against finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from checks import assert_gradients

import jaxchoice as jc
from jaxchoice._xla import block_size
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.blp.integration.cells import starting_from

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
PRIOR = {
    "beta_mean": {"brand": -1.0, "price": -0.5, "held": 0.3},
    "beta_variance": {"brand": 2.0, "price": 3.0, "display": 0.5, "held": 0.0},
    # test_origins.py ties the centred models to these.
    **dict.fromkeys(["centred_dynamic", "centred_random", "centred_first_stage"], False),
}
MOVING = {"dynamic": "brand + display", "persistence": {"display": 0.6}}
UTILITY = "brand + price + display + held"
MODELS = {
    "static": jc.BLP(
        UTILITY,
        random="1 + price",
        correlation="diagonal",
        integration="plain",
        nodes=7,
        prior=PRIOR,
    ),
    "dynamic": jc.BLP(
        UTILITY,
        random="brand + price",
        long_run_mean="beta_mean",
        integration="plain",
        nodes=7,
        prior=PRIOR,
        **MOVING,
    ),
    "instrumented": jc.BLP(
        UTILITY,
        random="price",
        instruments="cost",
        integration="plain",
        nodes=7,
        prior=PRIOR,
        **MOVING,
    ),
    "plain logit": jc.BLP(UTILITY, prior=PRIOR, **MOVING),
}


@pytest.fixture(scope="module")
def data():
    """Products come and go. Period 4 has no data, and the south lacks period 2 and a brand."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(
        [["north", "south"], [1, 2, 3, 5, 6], range(5)], names=["market", "period", "product"]
    ).to_frame(index=False)
    table["brand"] = np.array(list("aabbc"))[table["product"]]
    table[["price", "display", "held", "cost"]] = rng.normal(size=(len(table), 4))
    table["share"] = rng.uniform(0.01, 0.15, len(table))
    lacking = (table["market"] == "south") & ((table["period"] == 2) | (table["brand"] == "c"))
    table = table[~lacking & (rng.random(len(table)) < 0.9)]
    return jc.ShareData.from_long(
        table, market="market", period="period", product="product", share="share"
    )


def invert(observed, deviations):
    utility = np.zeros(observed.size)
    for _ in range(2000):
        odds = np.exp(utility[:, None] + deviations)
        p = odds / (1 + odds.sum(0))
        utility += np.log(observed / p.mean(1))
    return utility, np.linalg.slogdet(np.diag(p.mean(1)) - p @ p.T / p.shape[1])[1]


def dense_log_likelihood(spec, root, variances, long_run_mean):
    data, (x, loadings) = spec.data, spec.terms.matrices(spec.data)
    utility, total = np.zeros(len(x)), 0.0
    for cell in np.unique(data.cell):
        own = data.cell == cell
        utility[own], log_determinant = invert(data.share[own], loadings[own] @ root @ spec.nodes.T)
        total -= log_determinant
    utility -= x @ spec.prior.values("beta_mean")
    for market, own in enumerate(zip(*variances[:4], strict=True)):
        residual, state, price, slope = (float(values.sum()) for values in own)
        own = data.market == market
        time = data.periods.to_numpy()[data.period[own]] - 1
        identity, covariance = np.eye(own.sum()), 0
        for k, name in enumerate(spec.terms.factors.names):
            rho = 0.6 if name == "display" and spec.dynamic[k] else 1.0
            noise = state * (spec.prior.state_weight or {}).get(name, 0)
            variance = [spec.prior.beta_variance[name]]
            if rho < 1 and long_run_mean == "estimated":
                covariance += np.outer(x[own, k], x[own, k]) * variance[0]
                variance = [noise / (1 - rho**2)]
            for _ in range(5):
                variance.append(rho**2 * variance[-1] + noise)
            lags, earlier = abs(time - time[:, None]), np.minimum(time, time[:, None])
            covariance += np.outer(x[own, k], x[own, k]) * rho**lags * np.take(variance, earlier)
        values = utility[own]
        covariance += (residual + slope**2 * price) * identity
        if spec.stage:
            z, cross = spec.stage.matrix[own], slope * price * identity
            first = z * spec.prior.values("first_stage_variance") @ z.T + price * identity
            covariance = np.block([[covariance, cross], [cross, first]])
            values = np.append(values, spec.stage.price[own, 0])
        total += scipy.stats.multivariate_normal(cov=covariance).logpdf(values)
    return total


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_the_gradient(data, name, monkeypatch):
    monkeypatch.setitem(block_size.BLOCK_BYTES, "cpu", 600)  # several blocks, the last padded
    spec = MODELS[name].bind(data).spec
    target = spec.target()
    position = spec.first_position(np.random.default_rng(1))
    position = jax.numpy.array(position + np.random.default_rng(2).normal(0, 0.3, position.size))
    start = starting_from(target.panel.cells)
    assert start.utility.shape[0] > 1
    root, variances = target.root(position), target.variances(position)
    expected = dense_log_likelihood(spec, np.array(root), variances, MODELS[name].long_run_mean)
    assert jax.jit(lambda p: target.log_likelihood(p, start)[0])(position) == pytest.approx(
        expected, abs=1e-7
    )
    np.testing.assert_allclose(target.position(root, variances), position)
    assert_gradients(lambda position: target.log_density(position, start)[0], position)


def test_the_start_does_not_matter(data):
    spec = MODELS["dynamic"].bind(data).spec
    target, rng = spec.target(), np.random.default_rng(0)
    here, warm = spec.first_position(rng), Walker(target)
    cold = Walker(target)(here)
    for distance in (0.01, 1.0):
        warm(here + distance * rng.normal(size=here.size))
        again = warm(here)
        assert again.log_density == pytest.approx(cold.log_density, abs=1e-7)
        np.testing.assert_allclose(again.gradient, cold.gradient, atol=1e-7)
