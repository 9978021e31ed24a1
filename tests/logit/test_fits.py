"""Whole fits of awkward panels."""

import numpy as np
import pandas as pd
import pytest
from checks import LARGEST_Z, assert_same_posterior
from reruns import assert_float32_agrees

import jaxchoice as jc

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]


@pytest.mark.slow
def test_default_and_published_agree_and_recover_the_truth():
    """Unbalanced, with varying offers, an outside option and an alternative that nobody chose."""
    model = jc.ConsiderationLogit("size + price", random="price", max_clusters=6)
    simulation = model.simulate(
        subjects=60,
        occasions=(1, 9),
        alternatives=5,
        outside=True,
        availability=0.8,
        beta={"price": -1.0, "size": 0.6},
        sd=0.7,
        constants=0.5,
        segments=[{"attention": [0.9, 0.8, 0.2, 0.3, 0]}, {"attention": [0.2, 0.3, 0.9, 0.8, 0]}],
    )
    assert model.bind(simulation.data).describe()["Never chosen"] == "5"
    options = {"chains": 2, "warmup": 500, "draws": 3000, "progress": False}
    default = jc.sample(model, simulation.data, **options).summary()
    published = jc.sample(model, simulation.data, method="published", thin=5, **options).summary()
    assert list(default.index[:2]) == ["beta[size]", "beta[price]"]
    assert min(default["ess_bulk"].min(), published["ess_bulk"].min()) > 100
    assert_same_posterior(default, published)
    known = ["beta[size]", "beta[price]", "sd[price]"]
    z = (default["mean"] - simulation.truth)[known] / default["sd"][known]
    assert z.abs().max() < LARGEST_Z


def test_plain_logit_matches_quadrature_and_ignores_units():
    model = jc.Logit("price")
    data = model.simulate(subjects=30, occasions=2, alternatives=2, beta=-1, constants=0.5).data
    x = data.attributes["price"].to_numpy().reshape(-1, 2)
    beta, constant = np.meshgrid(np.linspace(-5, 2, 300), np.linspace(-3, 4, 300))
    gap = beta[..., None] * (x[:, 0] - x[:, 1]) + constant[..., None]
    spread = np.sqrt(((x - x.mean(1, keepdims=True)) ** 2).mean())
    log_prior = -((beta * spread / 2.5) ** 2) / 2 - constant**2 / 18
    weight = np.exp(log_prior - np.logaddexp(0, gap * (2 * data.choice - 1)).sum(-1))
    expected = np.array([(weight * v).sum() / weight.sum() for v in (beta, constant)])

    keys = {"subject": "subject", "occasion": "occasion", "alternative": "alternative"}
    for unit in (1, 100):
        table = data.to_long().eval(f"price = price * {unit} + 1e6")
        scaled = jc.ChoiceData.from_long(table, chosen="chosen", **keys)
        summary = jc.sample(model, scaled, progress=False).summary()
        z = (summary["mean"] - expected / [unit, 1]) / summary["mcse"]
        assert z.abs().max() < LARGEST_Z


@pytest.mark.parametrize(
    "model",
    [jc.Logit(), jc.ConsiderationLogit(constants=False, max_clusters=1)],
    ids=["constants alone", "sets alone"],
)
def test_the_barest_models_sample_save_and_predict(model, tmp_path):
    """With one choice each and no regressors, both models predict the observed shares."""
    table = pd.DataFrame({"mode": ["bus"] * 150 + ["car"] * 450})
    data = jc.ChoiceData.from_wide(table, choice="mode")
    jc.sample(model, data, chains=2, warmup=200, draws=500, progress=False).save(tmp_path)
    predicted = jc.load(tmp_path).predict().groupby("alternative")["probability"].mean()
    # The prior is worth a few choices in 600, and the Monte Carlo error is about 0.002.
    assert predicted["bus"] == pytest.approx(0.25, abs=0.015)


@pytest.mark.slow
def test_camera_matches_bayesm():
    from experiments.benchmarks.peers import camera_estimates as camera

    try:
        table = camera.compare()
    except jc.InputError as error:
        if "R package bayesm" not in str(error):
            raise
        pytest.skip("R's bayesm is not installed")
    assert table["z"].abs().max() < LARGEST_Z


@pytest.mark.slow
def test_cracker_converges():
    config = jc.read_config("configs/cracker.toml")
    fit = jc.sample(config.model, config.data(), progress=False, **config.options.table())
    summary = fit.summary(["beta", "constant"])
    assert summary["r_hat"].max() < 1.01
    assert summary["ess_bulk"].min() >= 400


@pytest.mark.parametrize(
    "kind", [jc.Logit, pytest.param(jc.ConsiderationLogit, marks=pytest.mark.slow)]
)
def test_float32_agrees(kind):
    model = kind("price + size", random="price")
    data = model.simulate(subjects=80, beta=-1.0, sd=0.7, constants=0.0).data
    assert_float32_agrees(jc.sample(model, data, chains=2, warmup=400, draws=3000, progress=False))


def test_a_plain_logits_draws_are_nearly_independent():
    data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
    summary = jc.sample(jc.Logit("price + disp + feat"), data, progress=False).summary()
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) > 1000  # of 4,000 draws


def test_many_subjects_get_more_rounds_on_the_mixture_and_most_of_them_in_warm_up():
    model = jc.ConsiderationLogit("a + b + c", random=True, max_clusters=4)
    data = model.simulate(subjects=800, occasions=8, alternatives=4).data
    sampler, states = model.bind(data).start("default", 1, np.random.default_rng(0))
    later = [sampler.adapt(states, {}, progress)[0].mixture_rounds for progress in (0.95, 1.0)]
    assert [sampler.mixture_rounds, *later] == [4, 4, 2]
    few = model.bind(data.split_subjects(0.7)[0]).start("default", 1, np.random.default_rng(0))[0]
    assert few.mixture_rounds is None
