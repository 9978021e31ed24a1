"""The engine, driven by a model that it has never heard of."""

import subprocess
import sys
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr

import jaxchoice as jc
from jaxchoice.engine import chunks, run
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.protocol import Model
from jaxchoice.models.registry import register

TRACES = []


class Autoregression(eqx.Module):
    """Its stationary law is the standard normal. It also counts its sweeps and sums its gains."""

    def step(self, key, state, gain):
        TRACES.append(1)
        x = 0.6 * state["x"] + 0.8 * jax.random.normal(key)
        return {"x": x, "sweeps": state["sweeps"] + 1, "gain": state["gain"] + gain}, state

    def population(self, state):
        return {"x": state["x"]}

    def details(self, key, state):
        return {"bulk": state["x"] * np.ones(3)}

    def adapt(self, states, stats, progress):
        return self, states


@dataclass
class ToyProblem:
    model: Model
    data: jc.ChoiceData

    def describe(self):
        return {}

    def start(self, method, chains, rng):
        starts = rng.normal(0, 5, (chains, 1))
        zero = np.array(0.0)
        return Autoregression(), [
            {"x": x.reshape(()), "sweeps": zero, "gain": zero} for x in starts
        ]

    def label(self, draws):
        return xr.Dataset({k: (["chain", "draw", "item"][: v.ndim], v) for k, v in draws.items()})

    def warnings(self, stats):
        return []


@register
class Toy(Model):
    kind: ClassVar[str] = "toy"

    def bind(self, data):
        return ToyProblem(self, data)


@pytest.fixture(scope="module")
def sample():
    data = jc.Logit("x").simulate(subjects=2, occasions=1).data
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
    raw = run.run_chains(Toy().bind(None), SamplerOptions(warmup=30, draws=8), show_progress=False)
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
