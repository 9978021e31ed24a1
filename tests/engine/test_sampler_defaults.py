"""A model's own defaults for [sampler], by every route to a fit."""

import tomllib
from typing import ClassVar

import pytest
from reruns import assert_identical, interrupted
from toy import Toy, toy_data

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.registry import register
from jaxchoice.workflow.config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
OWN = {"warmup": 30, "draws": 40, "target_r_hat": 1.05, "target_ess": 300, "max_draws": 2000}
NO_TARGETS = {"target_r_hat": None, "target_ess": None, "max_draws": None}


@register
class Opinionated(Toy):
    kind: ClassVar[str] = "opinionated_toy"

    def sampler_defaults(self, method):
        return OWN if method == "default" else {}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(jc.Fit, "report", lambda _: "a page")


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "toy.toml"
    path.write_text(
        '[model]\nkind = "opinionated_toy"\n[simulate]\nsubjects = 2\noccasions = 1\n'
        '[simulate.model]\nkind = "logit"\nutility = "x"\n'
    )
    return path


def sample(out=None, **options):
    return jc.sample(Opinionated(), toy_data(), out=out, progress=False, **options)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, OWN),
        ({"warmup": 1000}, OWN | {"warmup": 1000}),
        ({"draws": 1000}, OWN | NO_TARGETS | {"draws": 1000}),
        ({"target_ess": 50}, OWN | NO_TARGETS | {"target_ess": 50}),
        ({"max_draws": 20}, OWN | {"draws": 20, "max_draws": 20}),
        ({"method": "published"}, {"method": "published"}),
    ],
)
def test_what_the_user_sets_wins(config, given, expected):
    options = read_config(config, [f"sampler.{k}={v}" for k, v in given.items()]).options
    assert options.table() == SamplerOptions(**expected).table()


def test_a_run_meets_the_targets_and_records_what_it_used(tmp_path):
    fit = sample(tmp_path)
    assert fit.summary()[["ess_bulk", "ess_tail"]].min().min() >= 300
    assert fit.sample_stats["sweeps"][0, 0] == 30
    saved = tomllib.loads((tmp_path / "config.toml").read_text())["sampler"]
    assert {key: saved[key] for key in OWN} == OWN | {"draws": fit.posterior.sizes["draw"]}
    assert sample(target_ess=None).posterior.sizes["draw"] == 40


def test_max_draws_ends_a_run_that_can_then_be_extended(tmp_path):
    fit = sample(tmp_path, max_draws=90)
    assert fit.posterior.sizes["draw"] == 90
    assert "Raise max_draws above 90" in fit.warnings[0]
    with pytest.raises(jc.InputError, match="already holds this run"):
        sample(tmp_path, max_draws=90)
    assert_identical(sample(tmp_path, draws=120), sample(draws=120))


def test_a_larger_max_draws_goes_on_to_the_targets(tmp_path):
    sample(tmp_path, max_draws=90)
    assert sample(tmp_path, max_draws=9000).summary()["ess_bulk"].min() >= 300


def test_an_interrupted_run_goes_on(tmp_path):
    with interrupted(lambda plan: plan.first[0] >= 100), pytest.raises(KeyboardInterrupt):
        sample(tmp_path)
    assert_identical(sample(tmp_path), sample())


@pytest.mark.standard
def test_a_run_from_before_the_model_had_defaults_goes_on(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.delattr(Opinionated, "sampler_defaults")
        with interrupted(lambda plan: plan.first[0] >= 1100), pytest.raises(KeyboardInterrupt):
            sample(tmp_path)
    assert_identical(sample(tmp_path), sample(warmup=1000, draws=1000))
    assert sample(tmp_path, draws=1100).options.warmup == 1000
    assert sample(tmp_path, overwrite=True).options.warmup == 30


def test_the_commands(config, tmp_path, capsys):
    assert main(["check", str(config)]) == 0
    shown = capsys.readouterr().out
    assert "30 warm-up and 40 further" in shown
    assert "R-hat <= 1.05 and ESS >= 300, for at most 2,000 draws" in shown
    assert main(["run", str(config), "--out", str(tmp_path / "run"), "--quiet"]) == 0
    assert jc.load(tmp_path / "run").options.target_ess == 300
    assert main(["simulate", str(config), "--out", str(tmp_path / "made")]) == 0
    assert not read_config(tmp_path / "made/fit.toml", ["sampler.draws=50"]).options.has_targets


def test_a_sweep(config):
    found = jc.sweep(
        config,
        cells=[{"name": "own"}, {"name": "set", "sampler.draws": 16}],
        measure=lambda fit, _: {"warmup": fit.options.warmup, "drawn": fit.options.draws},
        progress=False,
    )
    assert found.cells["warmup"].tolist() == [30, 30]
    assert found.cells["drawn"][0] > 40
    assert found.cells["drawn"][1] == 16
