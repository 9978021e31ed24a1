"""Sweeps whose replications run together. Most use a model that costs nothing to compile."""

import threading
import time
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from toy import Autoregression, Toy, ToyProblem

import jaxchoice as jc
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine import batches, memory
from jaxchoice.engine.devices import Placement
from jaxchoice.models.registry import register
from jaxchoice.workflow.sweeps import running
from jaxchoice.workflow.sweeps.batching import in_batches
from jaxchoice.workflow.sweeps.design import Cells, Design

TIMES = ["seconds", "compile_seconds", "sampling_seconds"]


class Shifted(Autoregression):
    """Its mean comes from its data. In warm-up, some fits may fail or change their shapes."""

    mean: np.ndarray
    note: str = eqx.field(static=True)

    def step(self, key, state, gain):
        if self.tuning.ndim and self.note == "will not compile":
            raise ArithmeticError("too wide")
        return super().step(key, state, gain)

    def population(self, state):
        return {"x": state["x"] + self.mean}

    def details(self, key, state):
        return {"bulk": state["x"] * self.tuning.sum() + jax.random.normal(key, (3,))}

    def adapt(self, states, stats, progress):
        tuning = self.tuning / 2 + stats["x"].mean()
        if self.note and self.mean > 0 and progress > 0.5:
            if self.note == "fails":
                raise ArithmeticError("midway")
            tuning = np.resize(tuning, 2)
        return Shifted(tuning, self.mean, self.note), states


class ShiftedProblem(ToyProblem):
    def start(self, method, chains, rng):
        mean = np.array(self.data.attributes["x"].mean())
        return Shifted(np.array(1.0), mean, self.model.note), super().start(method, chains, rng)[1]


@register
class ShiftedToy(Toy):
    kind: ClassVar[str] = "shifted_toy"

    def bind(self, data):
        return ShiftedProblem(self, data)


def study(note="", **sampler):
    return {
        "simulate": {"subjects": 2, "occasions": 1, "model": {"kind": "logit", "utility": "x"}},
        "model": {"kind": "shifted_toy", "note": note},
        "sampler": {"chains": 2, "warmup": 20, "draws": 40, "thin": 2, "subject_draws": 10}
        | sampler,
        "sweep": {"replications": 6},
    }


def measure(fit, _):
    return {"drawn": fit.options.draws, "details": float((fit.subject_draws["bulk"] ** 2).sum())}


def sweep(tables, *arguments, **settings):
    return jc.sweep(tables, *arguments, **{"measure": measure, "progress": False} | settings)


def assert_same_tables(first, second):
    for name in ("table", "estimates", "cells"):
        one, other = (
            getattr(x, name).drop(columns=TIMES, errors="ignore") for x in (first, second)
        )
        if "r_hat" in one:  # rounding breaks a tie between the two draws beside the median
            np.testing.assert_allclose(one.pop("r_hat"), other.pop("r_hat"), atol=0.01)
        if "warnings" in one:  # which quote R-hat
            one, other = (x.replace(r"\(1\.\d+\)", "", regex=True) for x in (one, other))
        pd.testing.assert_frame_equal(one, other, rtol=1e-8)


@pytest.fixture
def calls(monkeypatch):
    """How many fits each call of a batch's program has served."""
    sizes, run = [], batches._SameShapes.run

    def counted(self, group, plan):
        outputs = run(self, group, plan)
        sizes.extend([len(group)] * (outputs is not None))
        return outputs

    monkeypatch.setattr(batches._SameShapes, "run", counted)
    return sizes


@pytest.mark.standard
def test_each_fit_has_its_own_data_seed_and_files(tmp_path, calls):
    alone = sweep(study())
    assert calls == []
    started = time.perf_counter()
    together = sweep(study(), tmp_path, batch=6, keep_runs=True)
    assert 0 < together.cells["seconds"].sum() < time.perf_counter() - started
    assert set(calls) == {6}
    assert_same_tables(alone, together)
    assert together.estimates["mean"].nunique() == len(list(tmp_path.glob("cells/*"))) == 6
    assert together.fit(4).summary()["mean"].item() == together.estimates["mean"][4]
    calls.clear()
    assert sweep(study(), tmp_path, batch=2).cells.equals(together.cells)
    assert calls == []


@pytest.mark.standard
def test_targets_extend_some_fits_and_not_others(calls):
    tables = study(target_ess=50, max_draws=200)
    together = sweep(tables, batch=6)
    assert together.cells["drawn"].nunique() > 2
    assert {6, 1} < set(calls)
    assert_same_tables(sweep(tables), together)


@pytest.mark.standard
@pytest.mark.parametrize("note", ["fails", "grows", "will not compile"])
def test_a_fit_that_fails_or_changes_its_shapes_leaves_the_others_alone(note):
    together = sweep(study(note), batch=6)
    assert 0 < (together.estimates["mean"] < 0).sum() < 6
    assert (len(together.failures) > 0) == (note != "grows")
    assert_same_tables(sweep(study(note)), together)


@pytest.mark.standard
def test_a_gpu_batches_by_default_and_keeps_each_fits_chains(calls, monkeypatch):
    tables = study()
    del tables["sampler"]["chains"]
    alone = sweep(tables)
    monkeypatch.setattr(Placement, "on_cpu", False)
    with forms_for("gpu"):
        assert_same_tables(alone, sweep(tables))
    assert set(calls) == {6}


@pytest.mark.standard
@pytest.mark.parametrize("limit", ["host_bytes", "device_bytes"])
def test_batches_fit_the_memory(calls, monkeypatch, limit):
    """The first limit is met by the estimate from shapes, and the second only by compiling."""
    whole = sweep(study(), batch=6)
    calls.clear()
    monkeypatch.setattr(memory, limit, lambda *_: 120_000 if limit == "host_bytes" else 45_000)
    assert_same_tables(whole, sweep(study(), batch=6))
    assert 1 < max(calls) < 6


@pytest.mark.standard
def test_an_interrupted_batch_leaves_no_thread_and_keeps_what_was_finished(tmp_path, monkeypatch):
    def keep_and_stop(*arguments, keep=running._keep):
        keep(*arguments)
        raise KeyboardInterrupt

    threads = set(threading.enumerate())
    monkeypatch.setattr(running, "_keep", keep_and_stop)
    with pytest.raises(KeyboardInterrupt):
        sweep(study(target_ess=50, max_draws=200), tmp_path, batch=6)
    assert set(threading.enumerate()) <= threads
    assert len(list(tmp_path.glob("cells/*"))) == 1


@pytest.mark.standard
@pytest.mark.parametrize("batches_fail", [False, True])
def test_a_worker_runs_batches_and_retries_a_failed_ones_fits_alone(
    calls, monkeypatch, batches_fail
):
    def fail(_):
        raise MemoryError

    if batches_fail:
        monkeypatch.setattr(batches, "together", fail)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as workers:
        together = sweep(study(), batch=3, scheduler=workers)
    assert set(calls) == (set() if batches_fail else {3})
    assert_same_tables(sweep(study()), together)


@pytest.mark.parametrize(
    ("sampler", "asked", "gpu", "most", "sizes"),
    [
        ({"chains": 4}, None, True, None, [50, 50]),
        ({"chains": 4}, None, True, 25, [25] * 4),
        ({}, 40, False, None, [34, 34, 32]),
        ({}, None, False, None, [1] * 100),
        ({}, 1, True, None, [1] * 100),
        ({"device": "cpu"}, None, True, None, [1] * 100),
        ({"shard": "data"}, 40, True, None, [1] * 100),
    ],
)
def test_batches_are_even_and_never_mix_settings(sampler, asked, gpu, most, sizes):
    tables = {name: table for name, table in study(**sampler).items() if name != "sweep"}
    cells = Cells(tables, Design(replications=100, grid={"sampler.warmup": [10, 20]}))
    assert list(map(len, in_batches(cells, asked, gpu, most))) == sizes * 2


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
@pytest.mark.parametrize("batch", [1, 2])
def test_a_setting_may_have_its_own_device(batch):
    both = {"grid": {"sampler.device": ["cpu", "gpu"]}, "replications": 2, "batch": batch}
    found = sweep(study(device="gpu"), **both)
    assert found.table["failed"].tolist() == [0, 2]
    assert 'device is "gpu"' in found.failures["error"].iloc[0]
    with pytest.raises(jc.InputError, match=r'^.sampler. device is "gpu"'):
        sweep(study(), grid={"sampler.device": ["gpu"]})


LOGIT = {
    "simulate": {"subjects": 40, "alternatives": 3, "beta": 1.0},
    "model": {"kind": "logit", "utility": "x", "constants": False},
    "sampler": {"chains": 2, "warmup": 100, "draws": 400},
    "sweep": {"replications": 4, "grid": {"simulate.beta": [1.0, -0.5]}},
}


def assert_same_within_error(first, second):
    assert first.failures.empty
    assert first.cells["key"].equals(second.cells["key"])
    one, other = first.estimates, second.estimates
    assert one["truth"].equals(other["truth"])
    error = np.hypot(one["mcse"], other["mcse"])
    assert not ((one["mean"] - other["mean"]).abs() > 4.5 * error).any()


@pytest.mark.ci
def test_a_batched_sweep_of_the_logit_gives_the_same_table(calls):
    with forms_for("gpu"):
        together = jc.sweep(LOGIT, progress=False)
    assert set(calls) == {4}
    assert_same_within_error(together, jc.sweep(LOGIT, progress=False))
