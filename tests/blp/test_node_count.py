"""The number of nodes that a run chooses for itself."""

import tomllib

import pytest
from reruns import assert_identical

import jaxchoice as jc
from jaxchoice.cli import main
from jaxchoice.models.blp import starting

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")]

# Shocks are so small that the first count's errors would be taken for them.
CONFIG = """
[simulate]
periods = 40
beta = { price = -1.0 }
sd = 1.5
shock_variance = 2e-3

[model]
kind = "blp"
utility = "price"
random = true

[prior]
shock_scale = 2e-3

[sampler]
chains = 2
warmup = 40
draws = 100
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    (home / "study.toml").write_text(CONFIG)
    assert main(["run", str(home / "study.toml"), "--out", str(home / "run"), "--quiet"]) == 0
    return home


def refit(fit, nodes, **options):
    model = fit.model.model_copy(update={"nodes": nodes})
    return jc.sample(model, fit.data, chains=2, warmup=40, draws=100, **options)


def test_the_count_is_raised_until_the_check_passes(home):
    fit = jc.load(home / "run")
    assert fit.model.nodes > 16
    assert not any("integration" in warning for warning in fit.warnings)
    assert "too coarse" in refit(fit, 16, progress=False).warnings[0]
    saved = tomllib.loads((home / "run/config.toml").read_text())["model"]
    assert (saved["integration"], saved["nodes"]) == ("shifted", fit.model.nodes)
    largest = fit.integration_error()["move_in_sd"].abs().max()
    assert largest == pytest.approx(fit.record["integration"]["largest_move_in_sd"])


def test_the_choice_is_announced_and_asking_for_it_gives_the_same_run(home, capsys):
    fit = jc.load(home / "run")
    automatic = refit(fit, "auto")
    printed = capsys.readouterr().err
    assert printed.index(f"Chose {fit.model.nodes:,} shifted") < printed.index("Warming up")
    assert_identical(automatic, refit(fit, fit.model.nodes, progress=False))


def test_the_first_config_and_the_saved_one_both_extend_the_run(home):
    first = jc.load(home / "run").posterior
    for config, draws in (("study.toml", 110), ("run/config.toml", 120)):
        more = "--set", f"sampler.draws={draws}", "--out", str(home / "run"), "--quiet"
        assert main(["run", str(home / config), *more]) == 0
        posterior = jc.load(home / "run").posterior
        assert posterior.sizes["draw"] == draws
        assert posterior.isel(draw=slice(100)).identical(first)


def test_a_count_that_cannot_be_afforded_is_said_before_sampling(home, capsys, monkeypatch):
    monkeypatch.setattr(starting, "MOST_NODES", 16)
    fit = refit(jc.load(home / "run"), "auto")
    assert "no more are chosen automatically" in capsys.readouterr().err
    assert "too coarse" in fit.warnings[0]
