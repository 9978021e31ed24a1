"""Settings, refusals and the simulator. Nothing here samples."""

from pathlib import Path

import jax
import numpy as np
import pytest
from checks import assert_distribution
from scipy.stats import norm
from unsampled import prior_fit

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.blp.integration.cells import starting_from
from jaxchoice.models.blp.integration.nodes import make_nodes

MODEL = jc.BLP(
    "brand + price",
    random="1 + price",
    dynamic="brand",
    instruments="cost",
    integration="plain",
    nodes=20,
)


@pytest.fixture(scope="module")
def simulation():
    return MODEL.simulate(
        markets=2, periods=200, brands=3, beta={"price": -1.0}, sd=0.5, shares="plain"
    )


@pytest.fixture
def table(simulation):
    return simulation.data.to_long()


def read(table):
    return jc.ShareData.from_long(table, **{k: k for k in ("market", "period", "product", "share")})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamic": "prize"}, "dynamic names 'prize'.*price"),
        ({"persistence": 0.9}, "no factor moves"),
        ({"dynamic": "brand", "persistence": 1.1}, "persistence"),
        ({"dynamic": "brand", "persistence": {"price": 0.5}}, "dynamic term"),
        ({"dynamic": "1"}, "categorical term in its place"),
        ({"endogenous": "price"}, "no instruments"),
        ({"instruments": "cost", "endogenous": "brand"}, "categorical"),
        ({"instruments": "log(abs(price))"}, "is the endogenous variable"),
        ({"instruments": "I(brand == 'b1')"}, "In market 1, the instruments .* collinear"),
        ({"random": "cost"}, "mean effect the utility leaves out"),
        ({"random": True, "nodes": 3}, "fewer than nodes"),
        ({"random": True, "prior": {"correlation_df": 2}}, "improper"),
        ({"prior": {"beta_mean": {"prize": 1}}}, "price"),
        ({"prior": {"centred": ["prize"]}}, "'prize' is not a term.*price"),
        ({"prior": {"centred_random": ["price"]}}, "not a random term"),
        ({"prior": {"centred_first_stage": ["cost"]}}, "not an instrument"),
        ({"node": 5}, "nodes"),
    ],
)
def test_bad_settings(simulation, settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.BLP("brand + price", **settings).bind(simulation.data)


def test_bad_data(table):
    flat = table.assign(price=table["price"].where(table["market"] == 1, 2.0))
    with pytest.raises(jc.InputError, match=r"In market 2, .*'price' are collinear"):
        MODEL.bind(read(flat))
    with pytest.raises(jc.InputError, match="order, which is not clear"):
        MODEL.bind(read(table.assign(period=table["period"].map("{}/04/2020".format))))
    with pytest.raises(jc.InputError, match=r"'price'.*row"):
        MODEL.bind(read(table.assign(price=table["price"].mask(table.index == 7))))
    with pytest.raises(jc.InputError, match="takes ChoiceData, not ShareData"):
        jc.Logit("price").bind(read(table))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda table: 0.0, "instrument 'other' is zero in every row"),
        (lambda table: 0.1, "instruments 'other' are constant"),
        (lambda table: table["market"] * 2.0, "In market 1, the instruments 'other' are constant"),
        (lambda table: 2020 + 3 * table["cost"], "'cost'.*'other' are constant, or collinear"),
        (lambda table: 100 * table["price"], "explain 'price' exactly"),
    ],
)
def test_instruments_that_cannot_serve(table, values, message):
    model = jc.BLP("brand + price", instruments="cost + other")
    with pytest.raises(jc.InputError, match=message):
        jc.sample(model, read(table.assign(other=values)), progress=False)


@pytest.mark.standard
def test_a_saved_run_with_a_zero_instrument_still_answers(table):
    model = jc.BLP("brand + price", instruments="cost + other")
    fit = prior_fit(model, read(table.assign(other=0.0)))
    assert np.isfinite(fit.elasticities("price")["mean"]).all()


def test_a_first_stage_prior_without_instruments_is_remarked_on(simulation):
    model = jc.BLP("brand + price", prior={"first_stage_variance": {"cost": 1.0}})
    assert "first_stage_variance has no effect" in model.bind(simulation.data).cautions[0]
    assert not MODEL.bind(simulation.data).cautions


def test_simulated_shocks_and_innovations_have_their_laws(simulation):
    latent, table = simulation.latent, simulation.data.to_long()
    assert_distribution(latent["shock"], norm(0, 0.5).cdf)
    assert_distribution(latent["factor"].diff("period").values.ravel(), norm(0, 0.1).cdf)
    error = table["price"] - table["cost"]
    assert_distribution(latent["shock"] - 0.25 * error, norm(0, 0.5 * 0.75**0.5).cdf)


@pytest.mark.standard
def test_inverting_at_the_truth_gives_the_simulated_utilities(simulation, x64):
    target, rho = MODEL.bind(simulation.data).spec.target(), simulation.truth.filter(like="corr")
    root = 0.5 * np.linalg.cholesky([[1, rho.item()], [rho.item(), 1]])
    # The nodes stand for tastes at the mean price.
    at_mean = np.array([[1, simulation.data.attributes["price"].mean()], [0, 1]]) @ root
    root = np.linalg.cholesky(at_mean @ at_mean.T)
    position = target.position(jax.numpy.array(root), target.variances(np.zeros(11)))
    solution = jax.jit(lambda p: target.log_likelihood(p, starting_from(target.panel.cells))[1])(
        position
    )
    found = solution.utility[target.panel.cells.present]
    np.testing.assert_allclose(found, simulation.latent["mean_utility"], atol=1e-9)


@pytest.mark.standard
def test_the_units_of_price_do_not_change_the_posterior(table, x64):
    found = []
    for unit in (1, 100):
        spec = MODEL.bind(read(table.assign(price=unit * table["price"]))).spec
        found.append(Walker(spec.target())(spec.first_position(np.random.default_rng(0))).gradient)
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_seed_always_gives_the_same_nodes():
    """A saved run keeps only the seed, and its elasticities need the fit's own nodes."""
    expected = [[-1.23895068, -0.40664357, -0.96541817], [1.88697309, -1.36052089, 0.31715111]]
    np.testing.assert_allclose(make_nodes(1, 200, 3)[[0, 199]], expected, atol=1e-7)


@pytest.mark.standard
@pytest.mark.parametrize("name", ["nevo", "tuna"])
def test_the_example_configs(name, capsys):
    status = main(["check", str(Path(__file__).parents[2] / f"configs/{name}.toml")])
    output = capsys.readouterr()
    if "install" in output.err and name == "tuna":
        pytest.skip("R's bayesm is not installed")
    assert status == 0
    assert {"nevo": "94, from", "tuna": "338, from"}[name] in output.out
