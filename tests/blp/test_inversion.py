"""The public share functions, against autodiff, each other and PyBLP."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp
import pytest
from checks import assert_gradients

from jaxchoice.models.blp import shares
from jaxchoice.models.blp.integration import inversion

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
SOLVERS = {
    "contraction": inversion.contraction,
    "squarem": partial(inversion.contraction, accelerate=True),
    "newton": partial(inversion.newton_inversion, fall_back=False),
    "newton with a fallback": inversion.newton_inversion,
}
PRESENT = np.array([True, True, False, True, True, True])


def periods(count, mean=-2.0, spread=1.0):
    rng = np.random.default_rng(0)
    utility = rng.normal(mean, spread, (count, 6)) * PRESENT
    deviations = rng.normal(0, spread, (count, 6, 3)) @ rng.normal(size=(3, 50))
    return jnp.array(utility), jnp.array(deviations), jnp.tile(PRESENT, (count, 1))


def test_the_jacobian_and_elasticities_are_the_shares_derivatives():
    utility, deviations, present = (x[0] for x in periods(1))
    expected = jax.jacfwd(shares.market_shares)(utility, deviations, present)
    np.testing.assert_allclose(
        shares.share_jacobian(utility, deviations, present), expected, atol=1e-15
    )
    slopes = deviations[::-1] - 2

    def log_shares(log_price):
        moved = deviations + slopes * log_price[:, None]
        return jnp.log(shares.market_shares(utility, moved, present)[PRESENT])

    found = shares.elasticities(utility, deviations, slopes, present)
    np.testing.assert_allclose(found[PRESENT], jax.jacfwd(log_shares)(jnp.zeros(6)), atol=1e-13)
    assert not found[2].any()


def test_huge_utilities_do_not_overflow():
    found = shares.market_shares(jnp.array([900.0, 900, -900]), jnp.zeros((3, 2)))
    np.testing.assert_allclose(found, [0.5, 0.5, 0])


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_recover_utilities_and_have_gradients(name):
    utility, deviations, present = periods(20)
    observed = jax.vmap(shares.market_shares)(utility, deviations, present)
    found = jax.jit(jax.vmap(SOLVERS[name]))(observed, deviations, present)
    assert found.converged.all()
    np.testing.assert_allclose(found.utility, utility, atol=1e-10)

    def summary(log_shares, deviations):
        return jnp.sin(SOLVERS[name](jnp.exp(log_shares), deviations, present[0]).utility).sum()

    assert_gradients(summary, jnp.log(observed[0] + ~PRESENT), deviations[0])


@pytest.mark.parametrize(("mean", "spread"), [(-40.0, 5.0), (9.0, 0.5), (-5.0, 6.0)])
def test_newton_copes_with_tiny_shares_tiny_outside_goods_and_wild_tastes(mean, spread):
    utility, deviations, present = periods(100, mean, spread)
    observed = jax.vmap(shares.market_shares)(utility, deviations, present)
    found = jax.jit(jax.vmap(inversion.newton_inversion))(observed, deviations, present)
    assert found.converged.all()
    np.testing.assert_allclose(found.utility, utility, atol=1e-7)


def test_the_contraction_takes_over_when_newton_gives_up(monkeypatch):
    utility, deviations, present = (x[0] for x in periods(1))
    observed = shares.market_shares(utility, deviations, present)
    monkeypatch.setattr(inversion, "FACTORISATIONS", 0)
    assert not inversion.newton_inversion(observed, deviations, present, fall_back=False).converged
    for cycles in (1000, 0):
        monkeypatch.setattr(inversion, "SQUAREM_CYCLES", cycles)
        found = inversion.newton_inversion(observed, deviations, present)
        assert found.converged
        np.testing.assert_allclose(found.utility, utility, atol=1e-10)


@pytest.mark.parametrize("name", SOLVERS)
def test_impossible_shares_are_flagged(name):
    assert not SOLVERS[name](jnp.array([0.7, 0.6]), jnp.eye(2), start=jnp.zeros(2)).converged


@pytest.mark.filterwarnings("ignore")
def test_nevos_cereals_against_pyblp(monkeypatch):
    monkeypatch.setattr(pyblp.options, "verbose", False)
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    formulas = "0 + prices + C(product_ids)", "1 + prices + sugar + mushy"
    root = np.array(
        [[0.56, 0, 0, 0], [-1.1, 3.3, 0, 0], [0.01, -0.02, 0.03, 0], [0.1, 0.2, 0, 0.3]]
    )
    results = pyblp.Problem(list(map(pyblp.Formulation, formulas)), products, None, agents).solve(
        root,
        method="1s",
        optimization=pyblp.Optimization("return"),
        iteration=pyblp.Iteration("squarem", {"atol": 1e-14}),
    )
    price_coefficient = results.beta[results.beta_labels.index("prices"), 0]

    def period(observed, loadings, nodes):
        tastes = root @ nodes.T
        utility, _ = inversion.newton_inversion(observed, loadings @ tastes)
        slopes = jnp.outer(loadings[:, 1], price_coefficient + tastes[1])
        return utility, shares.elasticities(utility, loadings @ tastes, slopes)

    utility, elasticities = jax.jit(jax.vmap(period))(
        products["shares"].to_numpy().reshape(94, 24),
        products.assign(one=1.0)[["one", "prices", "sugar", "mushy"]].to_numpy().reshape(94, 24, 4),
        agents.filter(like="nodes").to_numpy().reshape(94, 20, 4),
    )
    np.testing.assert_allclose(utility.ravel(), results.delta.ravel(), 0, 1e-8)
    np.testing.assert_allclose(
        elasticities.reshape(-1, 24), results.compute_elasticities(), 0, 1e-8
    )
