from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from checks import LARGEST_Z, assert_same_posterior
from reruns import assert_float32_agrees, assert_resumes

import jaxchoice as jc
from jaxchoice.cli import main

pytestmark = [pytest.mark.ci, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]
MODEL = jc.ProbitMixture("price + size", prior={"slab_shape": 3, "slab_scale": 3})
BETA = {"intercept": [1, -1], "price": [-1.2, 1.2], "size": [0.8, 0]}
OPTIONS = {"chains": 2, "warmup": 300, "draws": 3000, "progress": False}


@pytest.fixture(scope="module")
def made():
    return MODEL.simulate(subjects=150, alternatives=3, beta=BETA, missing=0.05)


@pytest.fixture(scope="module")
def fit(made):
    return jc.sample(MODEL, made.data, subject_draws=200, **OPTIONS)


@pytest.fixture(scope="module")
def frozen(fit):
    """A fit whose draws are three, so that references can afford to use them all."""
    some = {"chain": [0], "draw": fit.subject_draws["draw"].values[[0, 40, 80]]}
    return replace(
        fit, posterior=fit.posterior.sel(some), subject_draws=fit.subject_draws.sel(some)
    )


def likelihoods(posterior, rows):
    """Of one subject's rows under each draw, by SciPy's integrator."""
    rows = rows.dropna(subset="chosen")
    item, sign = rows["alternative"].str[1].astype(int) - 1, 2 * rows["chosen"].to_numpy(float) - 1
    x, found = np.column_stack([np.ones(len(rows)), rows[["price", "size"]]]), []
    for draw in zip(*(posterior[name].values[0] for name in ("size", "beta", "corr")), strict=True):
        found.append(0)
        for size, beta, (a, b, c) in zip(*draw, strict=True):
            matrix = scipy.linalg.block_diag([[1, a, b], [a, 1, c], [b, c, 1]], 1)
            matrix = matrix[np.ix_(item, item)] * np.outer(sign, sign)
            distribution = (
                scipy.stats.multivariate_normal(cov=matrix, seed=1) if len(rows) else None
            )
            found[-1] += size * (distribution.cdf(sign * (x @ beta)) if distribution else 1)
    return np.array(found)


def read(table):
    return jc.PickAnyData.from_long(table, **{k: k for k in ("subject", "alternative", "chosen")})


def test_the_truth_is_recovered(made, fit):
    summary = fit.summary(["beta", "size", "corr"])
    assert summary["r_hat"].max() < 1.02
    assert ((summary["mean"] - made.truth) / summary["sd"]).abs().max() < LARGEST_Z
    assert {"diverged_joint", "diverged_correlation"} <= set(fit.sample_stats)
    table = fit.segments.coefficients()
    assert table["selected"].tolist() == [True] * 5 + [False]
    inclusion = fit.summary().loc["inclusion[2,size]", "mean"]
    assert table.loc[(2, "size"), "odds_ratio"] == pytest.approx(inclusion / (1 - inclusion))
    assert (fit.segments.membership().idxmax(axis=1) == made.latent["membership"]).mean() > 0.8


@pytest.mark.slow
def test_the_published_sampler_agrees(made, fit):
    published = jc.sample(MODEL, made.data, method="published", thin=10, **OPTIONS)
    # The other terms are included in every draw.
    varying = ["beta", "size", "corr", "inclusion_rate", "inclusion[2,size]"]
    assert_same_posterior(fit.summary(varying), published.summary(varying))


def test_predictions_match_scipys_integrals(frozen):
    fitted = frozen.data.to_long().query("subject <= 4")
    # Two known subjects answer one item afresh, one answers a new item, and two are new.
    new = pd.concat(
        [
            fitted.query("subject <= 2 and alternative == 'a2'").assign(price=0.7, chosen=1),
            fitted.query("subject == 3").head(1).assign(alternative="a4", chosen=0),
            fitted.query("subject >= 3").assign(subject=lambda t: t["subject"] + 1000),
        ],
        ignore_index=True,
    )
    new.loc[new.index[-1], "chosen"] = pd.NA
    data, expected, scores = read(new), [], []
    for subject, rows in data.to_long().groupby("subject"):
        kept = fitted[
            (fitted["subject"] == subject) & ~fitted["alternative"].isin(rows.alternative)
        ]
        whole = likelihoods(frozen.posterior, pd.concat([kept, rows]))
        scores.append(np.log(np.mean(whole / likelihoods(frozen.posterior, kept))))
        for row in rows.index:
            others = pd.concat([kept, rows.drop(row)])
            yes = likelihoods(
                frozen.posterior, pd.concat([others, rows.loc[[row]].assign(chosen=1)])
            )
            expected.append(np.mean(yes / likelihoods(frozen.posterior, others)))
    np.testing.assert_allclose(frozen.predict(data)["probability"], expected, atol=0.01)
    np.testing.assert_allclose(frozen.log_predictive(data), scores, atol=0.01)
    said = np.where(data.signs > 0, expected, 1 - np.array(expected))[data.signs != 0]
    assert frozen.log_score(data) == pytest.approx(np.log(said).mean(), abs=0.02)


@pytest.mark.slow
def test_dic_matches_scipys_integrals_and_bic_improves_on_the_mean(frozen):
    def every(posterior):
        subjects = frozen.data.to_long().groupby("subject")
        return np.array([likelihoods(posterior, rows) for _, rows in subjects])

    found, draws = frozen.segments.criteria(), every(frozen.posterior)
    dic = -4 * np.log(draws).sum(0).mean() + 2 * np.log(draws.mean(1)).sum()
    assert found["dic"] == pytest.approx(dic, abs=0.3)
    mean = frozen.posterior.mean(["chain", "draw"], keepdims=True)
    assert found["log_likelihood"] > np.log(every(mean)).sum()


def test_the_tables_follow_their_definitions(fit):
    segments, table = fit.segments, fit.predict().dropna()
    weights = segments.membership().loc[table["subject"], 1].to_numpy()
    first, yes = (table["alternative"] == "a1").to_numpy(), (table["chosen"] == 1).to_numpy(bool)
    assert segments.choice_shares().loc["a1", 1] == pytest.approx(weights[first & yes].mean())
    rate = np.average(yes[first], weights=weights[first])
    assert segments.choice_rates().loc["a1", 1] == pytest.approx(rate)
    rates, guess = segments.hit_rates(), table["probability"].to_numpy() > 0.5
    assert rates.loc["item left out"].tolist() == pytest.approx(
        [(guess == yes).mean(), (guess & yes).sum() / (guess | yes).sum()]
    )
    assert (rates.loc["in sample"] > rates.loc["item left out"]).all()
    # Three points lie in a plane, so their map is exact.
    distances = scipy.spatial.distance.pdist(segments.correlation_map(2))
    np.testing.assert_allclose(1 - distances**2 / 2, fit.summary("corr")["mean"].iloc[3:])


def test_a_saved_run_gives_the_same_results_and_figures(fit, tmp_path):
    fit.save(tmp_path)
    loaded = jc.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.segments.coefficients(), fit.segments.coefficients())
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    assert main(["summary", str(tmp_path), "--plots"]) == 0
    names = {path.stem for path in tmp_path.glob("*.png")}
    assert names == {"trace", "coefficients", "choices", "correlations"}


@pytest.mark.slow
def test_the_commands_simulate_and_then_find_the_number_of_segments(tmp_path, capsys):
    (tmp_path / "made.toml").write_text(
        "[simulate]\nsubjects = 200\nmissing = 0.1\n"
        "beta = { intercept = [1, -1], price = [-1, 1] }\n"
        '[model]\nkind = "probit_mixture"\nutility = "price"\ncorrelations = "identity"\n'
        "selection = false\n"
        '[sampler]\nchains = 2\nwarmup = 100\ndraws = 300\nmethod = "published"\n'
    )
    assert main(["simulate", str(tmp_path / "made.toml"), "--out", str(tmp_path)]) == 0
    command = ["segments", str(tmp_path / "fit.toml"), "1", "2", "--out", str(tmp_path), "--quiet"]
    assert main(command) == 0
    table = pd.read_csv(tmp_path / "segments.csv", index_col="segments")
    assert table[["dic", "bic"]].idxmin().tolist() == [2, 2]
    assert table["held_out"].diff().iloc[1] > LARGEST_Z * table.loc[1, "held_out_se"] > 0
    assert main(command) == 2
    assert main(["predict", str(tmp_path / "2"), str(tmp_path / "data.csv")]) == 0
    assert "an answer" in capsys.readouterr().out

    config = jc.read_config(tmp_path / "fit.toml")
    options = config.options.table() | {"progress": False}
    twin = jc.compare_segments(config.model, config.data(), [1, 2], **options)
    pd.testing.assert_frame_equal(twin.table, table)
    assert len(twin.fits[1].data.subjects) == 160


def test_an_interrupted_run_goes_on_exactly(fit, tmp_path):
    assert_resumes(fit, tmp_path)


@pytest.mark.slow
def test_float32_agrees(fit):
    assert_float32_agrees(fit)


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["0 + alternative", "alternative + price"])
def test_a_segment_that_never_picks_an_item_converges_in_both_precisions(utility):
    rng, rates = (
        np.random.default_rng(0),
        np.array([[0.9, 0.8, 0.9, 0.2, 0], [0.1, 0.1, 0, 0.7, 0.8]]),
    )
    chosen = rng.random((300, 5)) < np.repeat(rates, [200, 100], 0)
    subject, item = np.indices(chosen.shape).reshape(2, -1)
    table = pd.DataFrame({"subject": subject, "alternative": np.array(list("abcde"))[item]})
    data = read(table.assign(chosen=chosen.ravel(), price=rng.normal(size=chosen.size)))
    model, summaries = jc.ProbitMixture(utility, correlations="identity"), []
    for precision in ("float64", "float32"):
        summary = jc.sample(model, data, precision=precision, **OPTIONS).summary(["beta", "size"])
        assert summary["r_hat"].max() < 1.01
        assert summary["ess_bulk"].min() > 400
        summaries.append(summary)
    assert_same_posterior(*summaries)
