"""The package works with the oldest version of each dependency that it says it takes."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Between them, these use every dependency.
TESTS = [
    *(
        "tests/data",
        "tests/saved",
        "tests/engine/test_engine.py",
        "tests/results/test_comparison.py",
    ),
    *("tests/results/test_diagnostics.py", "tests/results/test_intervals.py"),
    *("tests/workflow/test_commands.py", "tests/densities/test_mode.py", "tests/outside"),
]
# Its custom gradients ask the most of JAX.
BLP_FIT = ["tests/blp/test_fits.py::test_failed_inversions_are_rejected_and_reported"]


@pytest.mark.slow
def test_the_lower_bounds_work(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    oldest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    assert all("==" in requirement for requirement in oldest)
    python = tmp_path / "bin/python"
    for command in (
        [sys.executable, "-m", "venv", tmp_path],
        [python, "-m", "pip", "install", "--quiet", f"{ROOT}[test]", *oldest],
        [python, "-m", "pytest", "--quiet", *TESTS],
        [python, "-m", "pytest", "--quiet", "--ci", "tests/outside", *BLP_FIT],
    ):
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]
