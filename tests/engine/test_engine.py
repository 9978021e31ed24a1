"""The engine, driven by a model that it has never heard of."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from toy import TRACES, Autoregression, Toy, ToyProblem, toy_data

import jaxchoice as jc
from jaxchoice.engine import chunks, memory, run
from jaxchoice.engine.draws import detailed_draws
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.results import diagnostics


@pytest.fixture(scope="module")
def sample():
    data = toy_data()
    return lambda **options: jc.sample(Toy(), data, **{"progress": False, "warmup": 30} | options)


def test_a_new_model_gets_chains_diagnostics_and_storage(sample, tmp_path):
    fit = sample(draws=4000)
    x = fit.summary().loc["x"]
    assert fit.warnings == []
    assert abs(x["mean"]) < 4.5 * x["mcse"]
    assert x["ess_bulk"] == pytest.approx(16_000 * 0.4 / 1.6, rel=0.25)
    assert np.abs(np.corrcoef(fit.posterior["x"])[np.triu_indices(4, 1)]).max() < 0.11
    fit.save(tmp_path)
    assert jc.load(tmp_path).posterior.identical(fit.posterior)


def test_thinning_and_the_end_of_adaptation(sample):
    every, thinned = sample(draws=3000), sample(draws=1000, thin=3)
    np.testing.assert_array_equal(thinned.posterior["x"], every.posterior["x"][:, 2::3])
    np.testing.assert_array_equal(every.sample_stats["sweeps"][0], 30 + np.arange(3000))
    gain = every.sample_stats["gain"].values
    assert gain.min() == gain.max() > 0


@pytest.mark.standard
def test_draws_depend_on_the_seed_and_not_on_chunks_or_layout(sample, monkeypatch):
    first = sample().posterior["x"]
    assert not np.isin(sample(seed=2).posterior["x"], first).any()
    np.testing.assert_allclose(sample(chain_layout="vmap").posterior["x"], first, atol=1e-12)
    monkeypatch.setattr(chunks, "MOST_SLOTS", 7)
    np.testing.assert_array_equal(sample().posterior["x"], first)


@pytest.mark.parametrize("draws", [1000, 5000])
def test_details_are_capped_and_line_up_with_their_draws(sample, draws):
    fit = sample(draws=draws, subject_draws=52)
    bulk = fit.subject_draws["bulk"]
    assert bulk.shape == (4, 13, 3)
    np.testing.assert_array_equal(bulk[..., 0], fit.posterior["x"].sel(draw=bulk["draw"]))


def test_the_default_cap_respects_memory():
    assert SamplerOptions().subject_draws_per_chain(1000) == 250
    assert SamplerOptions().subject_draws_per_chain(8 * 2**20) == 8


def test_a_second_fit_of_the_same_shape_is_not_traced_again(sample):
    sample()
    before = len(TRACES)
    sample(seed=5, draws=1200, warmup=7)
    assert len(TRACES) == before > 0


def test_a_sampler_may_change_its_shapes_in_warmup(monkeypatch):
    def adapt(self, states, stats, progress):
        return self, [state | {"sweeps": np.resize(state["sweeps"], 2)} for state in states]

    monkeypatch.setattr(Autoregression, "adapt", adapt)
    raw = run.Runner(Toy().bind(toy_data()), SamplerOptions(warmup=30)).advance(
        8, show_progress=False
    )
    np.testing.assert_array_equal(raw.stats["sweeps"][0, -1], [37, 37])


@pytest.mark.parametrize("warmup", [0, 3, 1000, 12_345])
def test_warmup_windows_cover_the_warmup(warmup):
    assert [s for window in run.warmup_windows(warmup) for s in window] == list(range(warmup))


def test_a_short_run_warns_and_shows_progress(sample, capsys):
    with pytest.warns(jc.SamplingWarning) as caught:
        sample(draws=20, chains=1, progress=True)
    assert "Too few effective draws" in str(caught[-1].message)
    assert "Sampling: 100%" in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_is_an_error(sample):
    with pytest.raises(jc.InputError, match="pip install"):
        sample(device="gpu")


@pytest.mark.standard
def test_no_global_setting_changes(sample):
    sample()
    assert not jax.config.jax_enable_x64
    script = (
        "import sys, jaxchoice.cli; jaxchoice.cli.main(['--help'])\n"
        "assert 'jax' not in sys.modules\n"
        "import jax; before = dict(jax.config.values); from jaxchoice import *\n"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize("kept", [1, 13, 250])
def test_details_are_spread_out_and_a_longer_run_needs_no_others(kept):
    for draws in range(kept, 5000, 37):
        own, longer = detailed_draws(draws, kept), detailed_draws(draws + 29, kept)
        assert np.unique(own).size == kept
        assert np.diff(own, prepend=-1, append=draws - 1).max() <= 2 * draws / kept
        assert set(longer[longer < draws]) <= set(own)


def test_sampling_goes_on_until_its_targets_are_met(sample):
    fit = sample(draws=50, target_ess=2000, target_r_hat=1.005)
    x = fit.summary().loc["x"]
    assert 2000 <= x["ess_bulk"] < 5000
    assert x["r_hat"] <= 1.005
    assert fit.warnings == []
    direct = sample(draws=fit.options.draws)
    assert fit.posterior.identical(direct.posterior)
    assert fit.subject_draws.identical(direct.subject_draws)


def test_the_target_and_the_report_count_the_tails(sample, monkeypatch):
    def with_slow_tails(posterior, summarise=diagnostics.summarise):
        summary = summarise(posterior)
        return summary.assign(ess_tail=summary["ess_tail"] / 20)

    monkeypatch.setattr(diagnostics, "summarise", with_slow_tails)
    with pytest.warns(jc.SamplingWarning, match=r"x \(tail"):
        short = sample()
    assert short.summary().loc["x", "ess_bulk"] > 400
    assert f'class="flag">{short.summary().loc["x", "ess_tail"]:.0f}<' in short._repr_html_()
    longer = sample(target_ess=400)
    assert longer.summary().loc["x", "ess_tail"] >= 400
    assert longer.warnings == []


def test_a_time_limit_ends_the_search_and_says_so(sample):
    with pytest.warns(jc.SamplingWarning, match="short of its targets.*max_minutes"):
        fit = sample(target_ess=1e12, max_minutes=1e-6)
    assert fit.options.draws == 1000


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"draws": 10**6}, "draws, and raise thin"), ({"chains": 1000, "draws": 8}, "draws, and")],
)
def test_a_run_that_cannot_fit_is_refused_before_compiling(sample, monkeypatch, options, advice):
    monkeypatch.setattr(memory, "host_bytes", lambda: 10**6)
    monkeypatch.setattr(chunks.Chains, "load", None)
    with pytest.raises(jc.InputError, match=f"needs about .* has 1.0 MB. Lower .*{advice}"):
        sample(**options)


def test_the_memory_message_names_the_largest_part(monkeypatch):
    model = jc.Logit("x + z", random=True)
    data = model.simulate(subjects=2000, occasions=1).data
    monkeypatch.setattr(memory, "host_bytes", lambda: 10**8)
    with pytest.raises(jc.InputError, match=r"Lower .sampler. subject_draws"):
        jc.sample(model, data, subject_draws=4000)
    monkeypatch.setattr(memory, "host_bytes", lambda: 10**5)
    with pytest.raises(jc.InputError, match="Fit fewer subjects"):
        jc.sample(model, data)


def test_a_problems_cautions_are_warned_of_and_kept_beside_the_good_news(monkeypatch, tmp_path):
    monkeypatch.setattr(ToyProblem, "cautions", ["Column <x> is odd."], raising=False)
    with pytest.warns(jc.InputWarning, match="is odd") as issued:
        jc.sample(Toy(), toy_data(), out=tmp_path, progress=False)
    assert len(issued) == 1
    fit, page = jc.load(tmp_path), (tmp_path / "report.html").read_text()
    assert fit.warnings == fit.cautions == ["Column <x> is odd."]
    assert "Warning: Column <x> is odd.\nConverged: R-hat < 1.01 and bulk and tail ESS" in repr(fit)
    assert "Column &lt;x&gt; is odd." in page
    assert "Converged" in page
    assert "Do not rely" not in page
