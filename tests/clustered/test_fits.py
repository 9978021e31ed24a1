from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.special
from checks import LARGEST_Z, assert_same_posterior
from reruns import assert_float32_agrees, assert_resumes

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.clustered import growth, predict
from jaxchoice.summaries.naming import pooled
from jaxchoice.workflow.studies.clusterings import ClusterComparison

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]
OUTCOMES = ["$5 off", "=1+1", "b", "c", "d", "e", "once", "never"]
OPTIONS = {"chains": 2, "warmup": 300, "progress": False}


@pytest.fixture(scope="module")
def table():
    """Two clusters of outcomes. One outcome and one level have a case each, and one has none."""
    made = jc.ClusteredLogit("w", categorical="job").simulate(
        subjects=900, outcomes=6, levels=5, outcome_clusters=2, level_clusters=2,
        slopes=[[0], [1.5]], effects=[[0, 0], [0, -2]],
    )  # fmt: skip
    table = made.data.to_long()
    table = table.assign(choice=np.array(OUTCOMES)[made.data.choice], w=10 * table["w"] + 50)
    table.loc[0, "choice"], table.loc[1, "job"] = "once", 9
    return table


def cases(table):
    return jc.CaseData.from_table(table, choice="choice", alternatives=OUTCOMES)


@pytest.fixture(scope="module")
def fit(table):
    model = jc.ClusteredLogit("w", categorical="job", prior={"outcome_clusters": 2})
    return jc.sample(model, cases(table[:600]), draws=6000, **OPTIONS)


def probabilities(fit, table, extra=0.0):
    """From the summary's own parameters, at the draws that predictions use."""
    draws = fit.posterior.sel(draw=fit.subject_draws["draw"])
    x = pd.get_dummies(table.astype({"job": str})[["w", "job"]], prefix_sep="=")
    x = x.reindex(columns=draws["term"].values, fill_value=0).to_numpy(float)
    utilities = pooled(draws["constant"])[:, None] + x @ pooled(draws["beta"]).mT + extra
    return scipy.special.softmax(np.pad(utilities, ((0, 0), (0, 0), (1, 0))), 2)


@pytest.mark.slow
def test_the_clusters_are_found_and_the_samplers_agree(fit):
    assert fit.clusters.point_clustering().tolist()[:6] == [1, 1, 1, 2, 2, 2]
    together = fit.clusters.co_clustering("levels")
    assert together.loc[3, 4] > 0.5 > 0.05 > together.loc[0, 3]
    assert fit.clusters.disagreement() < 0.2
    assert fit.summary()["r_hat"].max() < 1.01
    published = jc.sample(fit.model, fit.data, method="published", draws=20_000, **OPTIONS)
    assert_same_posterior(fit.summary(), published.summary())


def test_predictions_follow_the_summarys_parameters(fit, table):
    new = table[600:].query("choice != 'b'")
    data, expected = jc.CaseData.from_table(new, choice="choice"), probabilities(fit, new).mean(0)
    predicted = fit.predict(data)
    assert predicted["alternative"].tolist() == OUTCOMES * len(new)
    np.testing.assert_allclose(predicted["probability"], expected.ravel())
    logs = np.log(expected[np.arange(len(new)), new["choice"].map(OUTCOMES.index)])
    assert fit.log_score(data) == pytest.approx(logs.mean())
    np.testing.assert_allclose(fit.log_predictive(data), logs)
    with pytest.raises(jc.InputError, match="'f' was not in the fit"):
        fit.predict(jc.CaseData.from_table(new.assign(choice="f"), choice="choice"))


def test_a_new_level_takes_its_cluster_from_the_prior(fit, table):
    new, details = table[:3].assign(job="pilot"), fit.subject_draws
    with pytest.warns(jc.PredictionWarning, match="job 'pilot'"):
        predicted = fit.predict(jc.CaseData.from_table(new))["probability"]
    effects = pooled(details["new_level_effect"])
    np.testing.assert_allclose(predicted, probabilities(fit, new, effects[:, None]).mean(0).ravel())
    # It joins the reference as often as the Chinese restaurant process says.
    concentration = pooled(fit.posterior["level_concentration"].sel(draw=details["draw"]))
    chance = (pooled(details["level_cluster"]) == 0).sum(1) / (6 + concentration)
    gap = (effects == 0).all(1) - chance
    assert abs(gap.sum()) < LARGEST_Z * np.sqrt(chance @ (1 - chance))


def test_odds(fit, table):
    every = replace(fit, subject_draws=fit.posterior[["level_clusters"]])
    p = probabilities(every, pd.DataFrame({"w": [55, 55, 56], "job": [0, 3, 0]}))
    odds = p[..., 3] / p[..., 6]
    found = fit.clusters.odds("c", "once", at={"w": 55})["median"]
    np.testing.assert_allclose(found[[0, 3]], np.median(odds[:, :2], 0), 1e-5)
    ratios = fit.clusters.odds_ratios("c", "once")["q97.5"]
    expected = np.quantile(odds[:, 1:] / odds[:, :1], 0.975, axis=0)
    np.testing.assert_allclose(ratios[["job=3", "w"]], expected)
    assert fit.clusters.odds_ratios("c").loc["w", "above_one"] == 1


def test_the_comparison_with_the_standard_and_naive_models(fit, table):
    standard = jc.ClusteredLogit("w", categorical="job", cluster="none")
    fits = {"both": fit, "none": jc.sample(standard, fit.data, draws=500, **OPTIONS)}
    rest = cases(table[600:])
    scores = ClusterComparison.of(fits, rest).table
    assert scores.loc["both", "log_score"] == pytest.approx(fit.log_score(rest))
    assert scores.loc["both", "gain"] == pytest.approx(
        fit.log_score(rest) - fits["none"].log_score(rest)
    )
    shares = table["choice"][:600].value_counts() / 600.5
    assert scores.loc["naive", "log_score"] == pytest.approx(
        np.log(table["choice"][600:].map(shares)).mean()
    )
    assert scores.loc["naive", "fitted_hit_rate"] == pytest.approx(shares.max() * 600.5 / 600)
    gains = np.log(table["choice"][600:].map(shares)).to_numpy() - fits["none"].log_predictive(rest)
    assert scores.loc["naive", "gain_se"] == pytest.approx(gains.sem(), 0.01)
    assert scores["log_score"].idxmin() == "naive"
    with pytest.raises(jc.InputError, match="no clusters of 'outcomes'"):
        fits["none"].clusters.co_clustering()
    with pytest.raises(jc.InputError, match="no column 'w'"):
        jc.compare_clusterings(standard, fit.data, cases(table.drop(columns="w")))


def test_a_saved_run_plots_and_predicts_from_the_command_line(fit, table, tmp_path, capsys):
    fit.save(tmp_path)
    back = jc.load(tmp_path)
    pd.testing.assert_frame_equal(back.clusters.counts(), fit.clusters.counts())
    np.testing.assert_allclose(fit.clusters.counts("levels").sum(), 1)
    back.clusters.plot_odds("=1+1").savefig(tmp_path / "odds.png")
    assert main(["summary", str(tmp_path), "--plots"]) == 0
    assert {"clusters.png", "coefficients.png"} < {path.name for path in tmp_path.iterdir()}
    table[:5].assign(job=["0", "1", "2", "3", "pilot"]).to_csv(tmp_path / "new.csv", index=False)
    assert main(["predict", str(tmp_path), str(tmp_path / "new.csv")]) == 0
    printed = capsys.readouterr().out
    assert "has not seen job 'pilot'" in printed
    assert " a case" in printed
    assert "'=1+1" in pd.read_csv(tmp_path / "predictions.csv")["alternative"].values


@pytest.mark.usefixtures("x64")
def test_a_tight_truncation_grows_in_warm_up_or_is_reported(fit):
    stats = {"last_outcome_cluster": np.ones((1, 5)), "last_level_cluster": np.zeros((1, 5))}
    for limit, grows in [(None, True), (6, False)]:
        problem = fit.model.model_copy(update={"max_outcome_clusters": limit}).bind(fit.data)
        sampler, (old,) = problem.start("default", 1, np.random.default_rng(0))
        new = sampler.adapt([old], stats, 0.7)[1][0].coefficients
        assert (len(new.slopes) > len(old.coefficients.slopes)) == grows
        assert new.effects.shape == (len(new.slopes), old.coefficients.effects.shape[1])
    (warning,) = problem.warnings(stats)
    assert "Raise max_outcome_clusters" in warning


@pytest.mark.slow
def test_the_mixed_logit(monkeypatch):
    model = jc.ClusteredLogit(categorical="job", random="z", cluster="none", base=2)
    made = model.simulate(subjects=60, occasions=6, outcomes=3, levels=3, level_clusters=2)
    fit = jc.sample(model, made.data, draws=3000, **OPTIONS)
    published = jc.sample(model, made.data, method="published", draws=15_000, **OPTIONS)
    assert_same_posterior(fit.summary(), published.summary())
    assert fit.correlations().loc[1, 3] == pytest.approx(
        fit.summary()["mean"]["corr[1,3]"], abs=0.15
    )
    assert set(fit.figures()) == {"trace", "heterogeneity", "coefficients"}

    # Blocks of ten cases cut through subjects.
    monkeypatch.setattr(predict, "BLOCK_CELLS", 30)
    table = made.data.to_long()[:24].assign(w=0)
    z, chosen = table[["z.1", "z.3"]].to_numpy(), table["choice"].map([2, 1, 3].index)
    own = pooled(fit.subject_draws["coefficient"])[:, table["subject"] - 1]
    logs = np.log(probabilities(fit, table, z * own)[:, np.arange(24), chosen])
    expected = np.log(np.exp(logs.reshape(-1, 4, 6).sum(2)).mean(0))
    found = fit.log_predictive(jc.CaseData.from_table(table, choice="choice", subject="subject"))
    np.testing.assert_allclose(found, expected, 1e-6)

    # Without ids, slopes come from the population.
    draws, rng = fit.posterior.sel(draw=fit.subject_draws["draw"]), np.random.default_rng(0)
    corr, normals = pooled(draws["corr"]), rng.normal(size=(2, len(own), 24))
    normals[1] = corr * normals[0] + np.sqrt(1 - corr**2) * normals[1]
    fresh = pooled(draws["beta"])[:, None, :, -1] + pooled(draws["sd"])[
        :, None
    ] * normals.transpose(1, 2, 0)
    p = probabilities(fit, table, z * fresh)[..., [1, 0, 2]].reshape(len(own), -1)
    gap = fit.predict(jc.CaseData.from_table(table))["probability"] - p.mean(0)
    assert (gap.abs() < LARGEST_Z * p.std(0) * np.sqrt(2 / len(p))).all()


def test_an_interrupted_run_goes_on_exactly(fit, tmp_path):
    assert_resumes(fit, tmp_path)


@pytest.mark.slow
def test_float32_agrees(fit):
    assert_float32_agrees(fit)


@pytest.mark.slow
def test_tabulation_and_reallocation_give_the_same_posterior(table, monkeypatch, tmp_path):
    """Both are checked in float32 too, and a run that warm-up has added to must resume."""
    model = jc.ClusteredLogit("I(w > 50)", categorical="job", prior={"outcome_clusters": 2})
    data, options = cases(table[:600]), OPTIONS | {"draws": 3000}
    published = jc.sample(model, data, method="published", **options | {"draws": 20_000})
    monkeypatch.setattr(growth, "MANY_CLUSTERS", 1)
    fit = jc.sample(model, data, precision="float32", **options)
    for side in ("outcome", "level"):
        assert fit.sample_stats[f"{side}_reallocations"].sum() > 10
    assert_same_posterior(fit.summary(), published.summary())
    assert_resumes(fit, tmp_path)
