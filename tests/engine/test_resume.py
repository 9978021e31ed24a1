"""Runs that survive interruption, with a model that costs nothing."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reruns import assert_identical, interrupted
from toy import Autoregression, Toy, ToyProblem, toy_data

import jaxchoice as jc
from jaxchoice.results import storage

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
OPTIONS = {"warmup": 60, "draws": 300, "thin": 2, "subject_draws": 50, "progress": False}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(jc.Fit, "report", lambda _: "a page")


def sample(out=None, model=None, data=None, **options):
    return jc.sample(model or Toy(), data or toy_data(), out=out, **OPTIONS | options)


def stop_at(sweep, out, error=KeyboardInterrupt, **options):
    with interrupted(lambda plan: plan.first[0] >= sweep, error), pytest.raises(error):
        sample(out, **options)


def not_before(sweep):
    return interrupted(lambda plan: plan.first[0] < sweep, AssertionError("it started again"))


@pytest.mark.standard
@pytest.mark.parametrize(("sweep", "kept"), [(0, 0), (20, 22), (60, 60), (200, 280)])
def test_after_ctrl_c(tmp_path, sweep, kept):
    stop_at(sweep, tmp_path)
    with pytest.raises(jc.InputError, match="Run it again to finish"):
        jc.load(tmp_path)
    with not_before(min(sweep, kept)):
        resumed = sample(tmp_path)
    assert_identical(resumed, sample())
    assert_identical(resumed, jc.load(tmp_path))


@pytest.mark.standard
@pytest.mark.parametrize("write", [1, 3, 9, 10, 11, 12])
def test_after_a_full_disk_at_any_write(tmp_path, monkeypatch, write):
    savez, writes = np.savez, iter(range(1, 100))

    def filling(file, **arrays):
        if next(writes) == write:
            file.write(b"half of it")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", filling)
    with pytest.raises(OSError, match="No space"):
        sample(tmp_path, checkpoint_seconds=0)
    assert not list(tmp_path.rglob(".partial*"))
    assert_identical(sample(tmp_path), sample())


@pytest.mark.standard
@pytest.mark.parametrize("step", ["write", "write_report"])
def test_after_a_full_disk_while_saving_nothing_is_sampled_again(tmp_path, monkeypatch, step):
    with monkeypatch.context() as patch:
        patch.setattr(storage, step, lambda *_: os.stat(tmp_path / "absent"))
        with pytest.raises(FileNotFoundError):
            sample(tmp_path)
    with not_before(10**6):
        sample(tmp_path)
    assert_identical(jc.load(tmp_path), sample())
    assert (tmp_path / "report.html").exists()


@pytest.mark.standard
@pytest.mark.parametrize("replacement", [4, 10, 11])
def test_after_kill_9_in_the_midst_of_a_checkpoint(tmp_path, replacement):
    script = f"""
import os, pathlib, jaxchoice as jc, toy
replace, count = pathlib.Path.replace, iter(range(1, 100))
def fatal(*paths):
    return os.kill(os.getpid(), 9) if next(count) == {replacement} else replace(*paths)
pathlib.Path.replace = fatal
jc.sample(toy.Toy(), toy.toy_data(), out={str(tmp_path)!r}, checkpoint_seconds=0, **{OPTIONS})
"""
    assert (
        subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1]).returncode
        == -9
    )
    with not_before(10):
        resumed = sample(tmp_path)
    assert_identical(resumed, sample())
    assert not list(tmp_path.rglob(".partial*"))


def test_raising_draws_extends_and_an_interrupted_extension_keeps_the_run(tmp_path):
    first = sample(tmp_path)
    stop_at(700, tmp_path, draws=777)
    assert_identical(jc.load(tmp_path), first)
    with not_before(660):
        longer = sample(tmp_path, draws=777)
    assert_identical(longer, sample(draws=777))
    assert jc.load(tmp_path).options.draws == 777
    assert longer.seconds["sampling"] > first.seconds["sampling"]


@pytest.mark.standard
def test_a_search_for_targets_resumes_and_can_be_given_new_ones(tmp_path):
    stop_at(1500, tmp_path, target_ess=4000)
    with not_before(1400):
        resumed = sample(tmp_path, target_ess=4000)
    assert_identical(resumed, sample(target_ess=4000))
    with pytest.raises(jc.InputError, match="finished"):
        sample(tmp_path, target_ess=4000)
    assert sample(tmp_path, target_ess=9000).summary()["ess_bulk"].min() >= 9000


@pytest.mark.standard
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": Toy(note="other")}, "differs in its model"),
        ({"data": toy_data(2)}, "differs in its data"),
        ({"seed": 2}, r"differs in its seed \(1, not 2\)"),
        ({"chains": 2}, "differs in its chains"),
        ({"warmup": 61}, "differs in its warmup"),
        ({"draws": 400, "subject_draws": 200}, "Do not raise subject_draws"),
        ({"draws": 20}, "already h"),
    ],
)
def test_another_run_is_refused_unless_asked(tmp_path, finished, change, message):
    sample(tmp_path) if finished else stop_at(200, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    with pytest.raises(jc.InputError, match=f"{message}.*overwrite"):
        sample(tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    assert_identical(sample(tmp_path, overwrite=True, **change), sample(**change))


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("tuning", [np.ones(3), {"renamed": np.array(1.0)}])
def test_a_checkpoint_of_another_sampler_is_refused_and_nothing_is_lost(
    tmp_path, monkeypatch, finished, tuning
):
    first = sample(tmp_path) if finished else stop_at(200, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    start = ToyProblem.start
    monkeypatch.setattr(ToyProblem, "start", lambda *x: (Autoregression(tuning), start(*x)[1]))
    monkeypatch.setattr(Autoregression, "details", lambda self, key, state: {})
    for more in {"draws": 400}, {"target_ess": 5000}:
        with pytest.raises(jc.InputError, match=r"another version of the sampler.*overwrite"):
            sample(tmp_path, **more)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*")}
    if finished:
        assert_identical(jc.load(tmp_path), first)


def test_an_interrupted_overwrite_keeps_the_old_run_and_still_needs_its_flag(tmp_path):
    old = sample(tmp_path)
    stop_at(200, tmp_path, seed=2, overwrite=True)
    with pytest.raises(jc.InputError, match="overwrite"):
        sample(tmp_path, seed=2)
    assert_identical(jc.load(tmp_path), old)
    with not_before(200):
        resumed = sample(tmp_path, seed=2, overwrite=True)
    assert_identical(resumed, sample(seed=2))


def test_a_folder_in_use_unfinished_or_damaged_is_left_alone(tmp_path):
    fit = sample()
    with storage.locked(tmp_path), pytest.raises(jc.InputError, match="Another process"):
        sample(tmp_path)
    stop_at(200, tmp_path)
    with pytest.raises(jc.InputError, match="already holds checkpoint"):
        fit.save(tmp_path)
    (tmp_path / "checkpoint/draws-0.npz").write_bytes(b"junk")
    with pytest.raises(jc.InputError, match=r"damaged.*overwrite"):
        sample(tmp_path)
    assert_identical(sample(tmp_path, overwrite=True), fit)
