"""The package as pip installs it, used from outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxchoice.cli import main

ROOT = Path(__file__).parents[2]


def run(*words, **settings):
    done = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, **settings
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.ci
@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_main_job_runs_from_an_install(origin, tmp_path):
    offline, source = ["--no-deps", "--no-build-isolation", "--no-index"], f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        run("-m", "pip", "wheel", *offline, "--wheel-dir", tmp_path, ROOT)
        (source,) = tmp_path.glob("*.whl")
    run("-m", "pip", "install", *offline, "--target", tmp_path / "site", source)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run("-c", "import jaxchoice; print(jaxchoice.__file__)", **away)
    run("-m", "jaxchoice", "examples", **away)
    assert sorted(os.listdir(tmp_path / "configs")) == sorted(os.listdir(ROOT / "configs"))
    short = "sampler.warmup=5", "sampler.draws=8", "sampler.chains=2"
    printed = run("-m", "jaxchoice", "run", "configs/cracker.toml", "--set", *short, **away)
    assert "beta[price]" in printed
    assert (tmp_path / "runs/cracker/report.html").exists()


def test_an_edited_example_is_kept(tmp_path, capsys):
    assert main(["examples", str(tmp_path)]) == 0
    (tmp_path / "cracker.toml").write_text("mine")
    assert main(["examples", str(tmp_path)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "cracker.toml").read_text() == "mine"
