"""A run that misses its targets names what is slow, and the remedy that its draws point to."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from toy import Toy, ToyProblem, toy_data

import jaxchoice as jc
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.family_results import FamilyResults, advice_by_group
from jaxchoice.results import targets
from jaxchoice.results.diagnostics import short_chain_faults
from jaxchoice.results.warning_kinds import kinds_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")


class Pulled(eqx.Module):
    """`x` is noise around a level that reverts to the chain's own centre. `y` is only noise."""

    persistence: np.ndarray
    level_sd: np.ndarray
    noise_sd: np.ndarray

    def step(self, key, state, gain):
        shock, x, y = jax.random.normal(key, (3,))
        shock *= self.level_sd * (1 - self.persistence**2) ** 0.5
        level = self.persistence * state["level"] + shock
        x = state["centre"] + level + self.noise_sd * x
        return state | {"level": level, "x": x, "y": y}, {}

    def population(self, state):
        return {"x": state["x"], "y": state["y"]}

    def details(self, key, state):
        return {}

    def adapt(self, states, stats, progress):
        return self, states


@pytest.fixture
def sample(monkeypatch):
    def sample(
        persistence, level_sd=1.0, levels=(0,) * 4, centres=(0,) * 4, noise_sd=0.3, **options
    ):
        states = [
            jax.tree.map(np.float64, {"level": level, "centre": centre, "x": 0, "y": 0})
            for level, centre in zip(levels, centres, strict=True)
        ]
        sampler = Pulled(*map(np.float64, (persistence, level_sd, noise_sd)))
        monkeypatch.setattr(ToyProblem, "start", lambda *_: (sampler, states))
        settings = {"warmup": 30, "target_r_hat": 1.01, "target_ess": 400, "progress": False}
        return jc.sample(Toy(), toy_data(), **settings | options)

    return sample


def test_slow_chains_are_told_about_how_long_to_run(sample):
    message = sample(0.96, max_draws=1000).warnings[0]
    assert re.search(r"The slowest is x \(R-hat 1\.\d+, ESS \d+\)\. The chains show no", message)
    assert "The chains show no drift, so they should need" in message
    asked = int(re.search(r"about ([\d,]+) draws", message)[1].replace(",", ""))
    assert 1 / 4 < asked / sample(0.96).options.draws < 4


def test_a_run_that_stops_short_names_its_targets_and_gets_one_remedy(sample):
    first, *others = sample(0.96, max_draws=1000, target_ess=1500).warnings
    assert "its targets (R-hat 1.01 and ESS 1,500)" in first
    assert kinds_of(others) == ["high R-hat", "low ESS"]
    assert not re.search("Raise|Try", " ".join(others))


def test_a_longer_warm_up_is_suggested_only_if_it_was_short(sample):
    assert "the default warmup = 1000" in sample(0.96, max_draws=1000).warnings[0]
    assert "warmup" not in sample(0.96, max_draws=1000, warmup=1000).warnings[0]


def test_chains_that_have_hardly_moved_are_given_no_cause(sample):
    assert "mixed too little to tell" in sample(0.999, max_draws=1000).warnings[0]


def test_drifting_chains_are_told_to_warm_up_for_longer(sample):
    message = sample(0.998, 0.05, levels=(5, 6, 5, 6), max_draws=1000).warnings[0]
    assert "still drifting after warm-up" in message
    assert "warmup = 1100" in message


@pytest.mark.standard
def test_chains_in_separate_modes_stop_early_and_are_compared(sample, tmp_path):
    fit = sample(0.3, centres=(0, 9, 0, 0), out=tmp_path)
    assert 2000 <= fit.options.draws < 3000
    assert kinds_of(fit.warnings) == ["missed targets", "several modes", "high R-hat"]
    assert "more draws are unlikely to help" in fit.warnings[0]
    assert f"set draws above {fit.options.draws:,}" in fit.warnings[0]
    modes = jc.load(tmp_path).separate_modes()
    assert isinstance(modes, jc.SeparateModes)
    assert modes.table["verdict"].to_dict() == {"x": "differs", "y": "same"}
    assert "Mode 1 has chains 0, 2, 3" in repr(modes)
    assert "The same in all modes: 1 of 2 rows" in (tmp_path / "report.html").read_text()


def test_chains_that_never_move_stop_at_once(sample):
    fit = sample(0, 0, centres=(0.1, 0.7, 0.3, 0.9), noise_sd=0, max_draws=5000)
    assert fit.options.draws == 1000
    assert "No chain has moved x since warm-up" in fit.warnings[0]
    assert "set draws above 1,000" in fit.warnings[0]


def test_chains_that_never_move_are_not_told_to_draw_more_even_without_targets(sample):
    no_targets = {"target_r_hat": None, "target_ess": None}
    fit = sample(0, 0, centres=(0.1, 0.7, 0.3, 0.9), noise_sd=0, **no_targets)
    assert kinds_of(fit.warnings)[0] == "stuck chain"
    assert "draws (or thin)" not in " ".join(fit.warnings)


def judged_as_short_chains(x):
    """The warning on stopping for draws of this shape, (chain, draw), in eight superchains."""
    chains, draws = x.shape
    posterior = xr.Dataset(
        {"x": (("chain", "draw"), x)}, {"superchain": ("chain", np.arange(chains) % 8)}
    )
    options = SamplerOptions(chains=chains, superchains=8, draws=draws, target_r_hat=1.01)
    nothing, record = xr.Dataset(), {"seconds": {"sampling": 1.0}}
    fit = jc.Fit(Toy(), toy_data(), options, posterior, nothing, nothing, record)
    short = targets.shortfall(fit.summary(), options, short_chain_faults(posterior))
    return targets.stopped_short(fit, short, "", has_modes=False)


def test_short_chains_that_never_move_are_seen_although_their_r_hat_is_finite():
    x = np.random.default_rng(0).normal(size=(64, 1)).repeat(100, axis=1)
    assert "No chain has moved x" in judged_as_short_chains(x)


def test_a_failed_check_of_short_chains_gets_no_forecast():
    x = np.random.default_rng(0).normal(size=(256, 100))
    x[:2, :85] += 50
    message = judged_as_short_chains(x)
    assert "Those failed for x" in message
    assert "draws in each chain" not in message


def test_a_count_that_stays_put_is_given_time_to_move(sample):
    fit = sample(0, 0, centres=(3, 3, 4, 3), noise_sd=0, max_draws=1200)
    assert fit.options.draws == 1200
    assert "since warm-up" not in fit.warnings[0]


def test_a_model_adds_its_own_advice(sample, monkeypatch):
    class Advising(FamilyResults):
        def advice_on_slow_rows(self, rows):
            return advice_by_group(rows, {("y",): "Mind y.", ("x",): "Mind x."})

    monkeypatch.setattr(Toy, "results_class", Advising)
    assert sample(0.96, max_draws=1000, warmup=1000).warnings[0].endswith("to go on. Mind x.")


def test_a_model_gives_no_advice_on_a_row_that_is_far_from_the_slowest(sample, monkeypatch):
    class Advising(FamilyResults):
        def advice_on_slow_rows(self, rows):
            return advice_by_group(rows, {("y",): "Mind y."})

    monkeypatch.setattr(Toy, "results_class", Advising)
    message = sample(0.96, max_draws=1000, target_ess=10_000).warnings[0]
    assert ", y (R-hat" in message
    assert "Mind y." not in message
