"""The command that tests a card. The CPU stands in for the card, and runs the GPU's forms."""

from dataclasses import replace
from types import SimpleNamespace
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from toy import Autoregression, Toy, ToyProblem, toy_data

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.cli import main
from jaxchoice.models.registry import _KINDS
from jaxchoice.workflow.config import config_from
from jaxchoice.workflow.gpu_test import trials
from jaxchoice.workflow.gpu_test.agreement import agreement
from jaxchoice.workflow.gpu_test.cases import CASES


def chains(rng, count, draws, parameters=1):
    """Autocorrelated standard normal draws, with the axes (chain, draw, parameter)."""
    noise = rng.normal(size=(count, draws + 50, parameters))
    return scipy.signal.lfilter([0.8], [1, -0.6], noise, axis=1)[:, 50:]


def posterior(draws, dim="term"):
    return xr.Dataset({"x": (["chain", "draw", dim], draws)}, {dim: range(draws.shape[2])})


def test_gaps_between_correct_runs_are_in_standard_errors():
    """The larger of two absolute standard normals has the mean 2 / sqrt(pi), and an sd of 0.6."""
    rng = np.random.default_rng(0)
    gaps = [
        agreement(*(posterior(np.exp(3 * chains(rng, count, 500))) for count in (4, 12))).gap
        for _ in range(100)
    ]
    assert np.mean(gaps) == pytest.approx(2 / np.sqrt(np.pi), abs=4.5 * 0.6 / np.sqrt(100))


@pytest.mark.parametrize(("shift", "scale", "aspect"), [(0.3, 1, "location"), (0, 1.25, "spread")])
def test_one_wrong_parameter_among_many_is_named(shift, scale, aspect):
    rng = np.random.default_rng(1)
    right, wrong = chains(rng, 4, 1000, 30), chains(rng, 16, 1000, 30)
    found = agreement(posterior(right), posterior(wrong))
    assert found.gap < found.limit
    wrong[..., 7] = shift + scale * wrong[..., 7]
    found = agreement(posterior(right), posterior(wrong))
    assert (found.gap > found.limit, found.where) == (True, f"the {aspect} of x[7]")


def test_swapped_segments_and_rare_values_are_no_difference():
    rng = np.random.default_rng(2)
    first, second = (chains(rng, count, 2000, 2) + np.array([0, 5]) for count in (4, 16))
    first, second = posterior(first, "segment"), posterior(second[..., ::-1], "segment")
    first["rare"] = ("chain", "draw"), np.zeros((4, 2000))
    second["rare"] = ("chain", "draw"), 1.0 * (rng.random((16, 2000)) < 1e-4)
    found = agreement(first, second)
    assert found.gap < found.limit
    assert all(mixing.converged for mixing in found.mixing)


class Faulty(Autoregression):
    fault: str = eqx.field(static=True)

    def step(self, key, state, gain):
        moved, stats = super().step(key, state, gain)
        if on_gpu():
            assert self.fault != "crashing", "No kernel image"
            x = moved["x"]
            wrong = {"biased": x + 0.3, "slow": state["x"] + 1e-3 * x, "overflowing": x / 0}
            moved["x"] = wrong.get(self.fault, x)
        return moved, stats

    def adapt(self, states, stats, progress):
        if self.fault == "unrepeatable":
            return replace(self, tuning=np.array(np.random.default_rng().random())), states
        return self, states


class FaultyProblem(ToyProblem):
    def start(self, method, chains, rng):
        sampler, states = super().start(method, chains, rng)
        return Faulty(sampler.tuning, self.model.note), states


class FaultyToy(Toy):
    kind: ClassVar[str] = "faulty_toy"

    def bind(self, data):
        return FaultyProblem(self, data)

    def simulate(self):
        return SimpleNamespace(data=toy_data())

    def sampler_defaults(self, method):
        return {"warmup": 50} | ({"draws": 100} if self.note == "slow" else {})


@pytest.fixture
def gputest(tmp_path, monkeypatch):
    monkeypatch.setattr(trials, "CARD", "cpu")

    def run(*words):
        status = main(["gputest", *words, "--chains", "4", "--out", str(tmp_path / "table.csv")])
        return status, pd.read_csv(tmp_path / "table.csv")

    return run


@pytest.fixture
def toys(monkeypatch):
    monkeypatch.setitem(_KINDS, FaultyToy.kind, FaultyToy)
    for fault in ("crashing", "biased", "unrepeatable", "overflowing", "slow", "sound"):
        study = {"model": {"kind": FaultyToy.kind, "note": fault}, "simulate": {}}
        monkeypatch.setitem(CASES, fault, study)


@pytest.mark.standard
def test_each_fault_is_caught_and_the_test_goes_on(gputest, toys, capsys):
    status, table = gputest("crashing", "biased", "unrepeatable", "overflowing", "sound")
    assert (status, list(table["verdict"])) == (1, ["failed"] * 4 + ["passed"])
    notes = "No kernel image", "in the location of x", "different draws", "not finite"
    assert all(words in note for words, note in zip(notes, table["note"], strict=False))
    assert "GPU ESS/s" in capsys.readouterr().out


@pytest.mark.standard
def test_chains_that_have_not_converged_do_not_pass(gputest, toys):
    status, table = gputest("slow", "--minutes", "1e-6")
    assert (status, list(table["verdict"])) == (3, ["inconclusive"])
    assert "The GPU's chains have not converged" in table["note"][0]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="JAX finds a GPU")
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "There is no GPU to test"),
        (["lgit"], "'logit'"),
        (["--chains", "1"], "2 or more"),
        (["--minutes", "0"], "positive"),
    ],
)
def test_a_test_that_cannot_start_gives_one_error(words, message, tmp_path, capsys):
    assert main(["gputest", *words, "--out", str(tmp_path / "table.csv")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_every_model_of_the_package_has_a_case():
    own = {kind for kind, model in _KINDS.items() if model.__module__.startswith("jaxchoice")}
    assert {config_from(study).model.kind for study in CASES.values()} == own


@pytest.mark.slow
@pytest.mark.parametrize("kind", list(CASES))
def test_each_model_passes(kind, gputest):
    status, table = gputest(kind)
    assert status == 0, table["note"].tolist()
