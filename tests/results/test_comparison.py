import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.special
from checks import LARGEST_Z
from unsampled import fit_of, prior_fit

import jaxchoice as jc

PLAIN = jc.Logit("x", constants=False, prior={"beta_variance": 4.0})


@pytest.fixture(scope="module")
def data():
    return PLAIN.simulate(subjects=8, occasions=3, alternatives=3, beta=1.0).data


def log_likelihoods(data, betas):
    x = data.attributes["x"].to_numpy().reshape(len(data.occasions), -1)
    logs = scipy.special.log_softmax(np.multiply.outer(betas, x), -1)
    return logs[..., np.arange(len(x)), data.choice]


@pytest.mark.standard
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_psis_loo_against_exact_refits(data):
    """With one parameter, each refit is a sum over a grid."""
    fit = jc.sample(
        PLAIN, data, chains=2, warmup=200, draws=3000, subject_draws=6000, progress=False
    )
    grid = np.linspace(-6, 8, 2000)
    for unit, size in [("occasion", 1), ("subject", 3)]:
        logs = log_likelihoods(data, grid).reshape(grid.size, -1, size).sum(2)
        refits = scipy.special.softmax(logs.sum(1)[:, None] - logs - grid[:, None] ** 2 / 8, 0)
        exact = np.log((refits * np.exp(logs)).sum(0))
        posterior = scipy.special.softmax(logs.sum(1) - grid**2 / 8)
        influence = (np.exp(exact - logs) - 1).mean(1)
        error = np.sqrt(posterior @ influence**2 / fit.summary()["ess_bulk"].item())
        compared = jc.compare([fit], unit=unit)
        assert (
            abs(compared.table.loc["psis_loo", "value"].item() - exact.mean()) < LARGEST_Z * error
        )
        assert np.log(posterior @ np.exp(logs)).mean() - exact.mean() > 2 * LARGEST_Z * error
        assert (compared.pareto_k < 0.7).all(axis=None)


def test_leaving_out_an_only_choice_lets_its_alternative_leave_the_set():
    attention, chosen = np.array([0.3, 0.5, 0.2, 0.6]), [0, 0, 1]
    table = pd.DataFrame(itertools.product([1], range(3), range(4)), columns=["id", "t", "j"])
    table["y"] = table["j"] == np.repeat(chosen, 4)
    data = jc.ChoiceData.from_long(table, subject="id", occasion="t", alternative="j", chosen="y")
    sets = np.array(list(itertools.product([0.0, 1], repeat=4)))[1:]
    prior, p = np.where(sets, attention, 1 - attention).prod(1), sets / sets.sum(1, keepdims=True)
    joint = prior * p[:, chosen].prod(1)
    exact = [joint.sum() / (prior @ p[:, np.delete(chosen, t)].prod(1)) for t in range(3)]
    # Each set comes as often as its posterior says, so there is no Monte Carlo error to speak of.
    counts = np.round(2000 * joint / joint.sum()).astype(int)
    mixture = {"cluster": np.zeros(1, int), "cluster_weight": np.ones(1)}
    mixture["cluster_attention"] = attention[None]
    draws = [mixture | {"inclusion": own[None]} for own in np.repeat(sets, counts, 0)]
    fit = fit_of(jc.ConsiderationLogit(constants=False), data, draws)
    found = jc.compare([fit]).table.loc["psis_loo", "value"].item()
    assert found == pytest.approx(np.log(exact).mean(), abs=0.01)


def test_held_out_scores_and_their_standard_errors(data):
    training, rest = data.split_last(2)
    fits = {f"at {b}": fit_of(PLAIN, training, [{"beta": np.array([b])}]) for b in (1.0, -0.5, 0.0)}
    logs = log_likelihoods(rest, np.array([1.0, -0.5, 0.0]))
    gaps = (logs[1] - logs[0]).reshape(8, 2).sum(1)
    for unit, size in [("occasion", 2), ("subject", 1)]:
        table = jc.compare(fits, rest, unit=unit, loo=False).table
        expected = np.array([2 * logs[1].mean(), gaps.mean(), gaps.std(ddof=1) / 8**0.5]) / size
        np.testing.assert_allclose(table.loc["log_score", "at -0.5"], expected)
        np.testing.assert_allclose(table.loc["hit_probability", "value"], np.exp(logs).mean(1))
    best = rest.attributes["x"].to_numpy().reshape(-1, 3).argmax(1)
    hits = table.loc["hit_rate", "value"][["at 1.0", "at 0.0"]]
    np.testing.assert_allclose(hits, [(best == rest.choice).mean(), 1 / 3])


def test_unreliable_and_impossible_estimates_are_noted(data):
    wide = fit_of(
        PLAIN, data, [{"beta": b} for b in np.random.default_rng(0).normal(0, 6, (400, 1))]
    )
    screening = jc.ConjunctiveScreening("x", attributes=["x"], bins={"x": 2})
    notes = " ".join(jc.compare({"wide": wide, "screens": prior_fit(screening, data)}).notes)
    assert "'wide' is unreliable" in notes
    assert "'screens' has no PSIS-LOO" in notes
    assert "no held-out scores" in notes


@pytest.mark.standard
def test_the_probit_is_scored_by_subject_with_its_papers_measures():
    models = [
        jc.ProbitMixture("x", segments=k, selection=False, correlations="identity") for k in (1, 2)
    ]
    training, rest = models[0].simulate(subjects=40, alternatives=4).data.split_subjects(0.5)
    fits = [prior_fit(model, training, 40) for model in models]
    compared = jc.compare(fits, rest)
    assert compared.unit == "subject"
    values = compared.table["value"].xs("2 probit_mixture", level="fit")
    assert values["log_score"] == pytest.approx(fits[1].log_predictive(rest).mean())
    np.testing.assert_allclose(values[["dic", "bic"]], fits[1].segments.criteria()[["dic", "bic"]])


def test_fits_to_different_data_are_refused(data):
    def fit(data):
        return fit_of(PLAIN, data, [{"beta": np.ones(1)}])

    for other, key in [
        (replace(data, choice=np.roll(data.choice, 1)), "chosen"),
        (replace(data, attributes=data.attributes.assign(x=data.attributes["x"] * 2)), "x"),
        (data.split_last()[0], "subject"),
    ]:
        with pytest.raises(jc.InputError, match=f"different data: they differ in '{key}'"):
            jc.compare([fit(data), fit(other)])
    splits = [replace(fit(data), held_out=data.split_last(n)[1]) for n in (1, 2)]
    with pytest.raises(jc.InputError, match="held out different data"):
        jc.compare(splits)


def test_a_random_split_takes_each_occasion_equally_often(data):
    taken = [data.split_random(1, seed)[1].occasions for seed in range(100)]
    assert {len(own) for own in taken} == {8}
    counts = np.unique(taken, return_counts=True)[1]
    assert np.abs(counts - 800 / 3).max() < LARGEST_Z * np.sqrt(800 * 2 / 9)
