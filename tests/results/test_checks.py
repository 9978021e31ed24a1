import io

import numpy as np
import pytest
from checks import LARGEST_Z, assert_mean
from unsampled import fit_of

import jaxchoice as jc

LEVELS = {"attributes": ["a", "b"]}
FAMILIES = {
    "logit": (jc.Logit("x + y", random=True), {"subjects": 20}),
    "sets": (jc.ConsiderationLogit("x"), {"subjects": 20, "outside": True}),
    "eba": (jc.EliminationByAspects(**LEVELS), {"subjects": 10}),
    "economic": (jc.EconomicScreening("a + b", **LEVELS), {"subjects": 10}),
    "conjunctive": (jc.ConjunctiveScreening("a + b", **LEVELS), {"subjects": 10}),
    "probit": (jc.ProbitMixture("x + y"), {"subjects": 30, "missing": 0.1}),
    "clustered": (
        jc.ClusteredLogit("w", categorical="d", random="z"),
        {"subjects": 30, "occasions": 3, "outcomes": 5},
    ),
    "blp": (jc.BLP("brand + price", random="1 + price", dynamic="brand", nodes=20), {"periods": 6}),
}


@pytest.mark.standard
@pytest.mark.parametrize("kind", FAMILIES)
def test_every_family_has_a_prior_check(kind):
    model, settings = FAMILIES[kind]
    data = model.simulate(**settings).data
    check = jc.prior_check(model, data, draws=30)
    shares = check.table.loc["share"]
    assert np.isfinite(check.table).all(axis=None)
    assert (shares["q2.5"] < shares["q97.5"]).all()
    if kind not in ("probit", "blp"):
        np.testing.assert_allclose(shares[["observed", "mean"]].sum(), 1)
    check.plot().savefig(io.BytesIO(), dpi=30)


@pytest.mark.standard
def test_a_prior_check_against_direct_simulation():
    data = jc.Logit("x").simulate(subjects=400, occasions=1, alternatives=2).data
    model = jc.Logit(prior={"constant_variance": 2.0})
    found = jc.prior_check(model, data, draws=3000).table.loc["share"].iloc[0]
    rng = np.random.default_rng(0)
    shares = rng.binomial(400, 1 / (1 + np.exp(rng.normal(0, 2**0.5, 10**6)))) / 400
    error = ((shares - 0.5) ** 2).std() / 3000**0.5
    assert abs(found["sd"] ** 2 - shares.var()) < LARGEST_Z * error


@pytest.mark.standard
def test_the_hierarchys_prior_draws():
    prior = {"covariance_df": 9, "covariance_scale": 3.0, "beta_mean": 1.0, "beta_variance": 2.0}
    model = jc.Logit("x + y", random=True, prior=prior)
    problem, rng = model.bind(model.simulate(subjects=5).data), np.random.default_rng(0)
    own = np.array([problem.prior_draw(rng)["coefficient"][0] for _ in range(4000)])
    assert_mean(np.hstack([own, (own - 1) ** 2]), [1, 1, 2.5, 2.5])


def test_a_posterior_check_passes_the_truth_and_catches_ignored_loyalty():
    model = jc.Logit("x", random=True, constants=False)
    truth = {"subjects": 300, "beta": 0.0, "sd": 0.01}
    draws = [{"beta": np.zeros(1)}] * 300
    steady, plain = model.simulate(**truth).data, jc.Logit("x", constants=False)
    loyal = jc.ConsiderationLogit("x", constants=False).simulate(subjects=300, beta=0.0).data
    for data, fits in [(steady, True), (loyal, False)]:
        table = fit_of(plain, data, draws).predictive_check().table
        z = (table["observed"] - table["mean"]) / table["sd"]
        assert (z.abs().max() < LARGEST_Z) == fits
    assert table.loc["repeat rate", "above"].item() == 0
    assert table.loc["repeat rate", "mean"].item() == pytest.approx(0.25, abs=0.005)


def test_the_probits_check_uses_its_correlations():
    model = jc.ProbitMixture(segments=1)
    data = model.simulate(subjects=500, alternatives=2).data
    draw = {
        "beta": np.zeros((1, 1)),
        "corr": np.full((1, 1), 0.8),
        "membership": np.zeros(500, int),
    }
    row = (
        fit_of(model, data, [draw] * 200).predictive_check().table.loc["share with no yes"].iloc[0]
    )
    assert abs(row["mean"] - 0.25 - np.arcsin(0.8) / (2 * np.pi)) < LARGEST_Z * row["sd"] / 200**0.5
