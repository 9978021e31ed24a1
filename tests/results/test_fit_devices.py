"""A fit computes on the device that it asked for.

A second virtual CPU stands in for a card that is JAX's default. JAX fixes the number of devices at
its start, so this file runs itself again in a process that has two.
"""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax
import pytest
from families import TINY

import jaxchoice as jc
from jaxchoice._xla.contexts import working_on

pytestmark = pytest.mark.filterwarnings("ignore")
TWO = len(jax.devices("cpu")) == 2
SAVED = Path(__file__).parents[1] / "saved"


def asking_for(device, fit):
    return replace(fit, options=fit.options.model_copy(update={"device": device}))


def saved(kind):
    return jc.load(next(SAVED.glob(f"format_*/{kind}")))


@pytest.mark.standard
def test_a_run_from_a_gpu_answers_on_a_machine_without_one(tmp_path):
    fit = saved("logit")
    asking_for("gpu", fit).save(tmp_path, report=False)
    assert jc.load(tmp_path).options.device == "gpu"
    assert jc.load(tmp_path).predict().equals(fit.predict())


def test_work_that_has_no_fit_keeps_the_users_device():
    with jax.default_device(jax.devices("cpu")[0]), working_on():
        assert jax.default_device.value == jax.devices("cpu")[0]


@pytest.mark.slow
@pytest.mark.skipif(TWO, reason="this is that process")
def test_with_two_devices():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", __file__, "--slow", "-q", "-k", "nothing_is_computed"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert f"{len(TINY)} passed" in done.stdout


@pytest.fixture
def used(monkeypatch):
    """The devices that programs are compiled for. The card is the first, and the CPU the second."""
    from jax._src import compiler

    card, cpu = jax.devices("cpu")
    compile_for, devices = compiler.compile_or_get_cached, set()

    def record(backend, computation, assigned, *arguments, **keywords):
        devices.update("card" if device == card else "cpu" for device in assigned.flat)
        return compile_for(backend, computation, assigned, *arguments, **keywords)

    jax.clear_caches()
    monkeypatch.setattr(compiler, "compile_or_get_cached", record)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else card])
    return devices


@pytest.mark.slow
@pytest.mark.skipif(not TWO, reason="run by test_with_two_devices")
@pytest.mark.parametrize("kind", TINY)
def test_nothing_is_computed_on_the_card(kind, used):
    fit = asking_for("cpu", saved(kind))
    few = {"draws": 20}
    calls = [
        fit.predict,
        fit.report,
        lambda: fit.log_predictive(fit.held_out or fit.data),
        lambda: fit.predictive_check(**few),
        lambda: fit.counterfactual(scale={"price": 1.1}, **few),
        lambda: fit.diversion("price", **few),
        lambda: fit.willingness_to_pay(**few),
        lambda: fit.surplus(scale={"price": 1.1}, **few),
        lambda: jc.compare([fit]),
        lambda: fit.integration_error(),
        lambda: fit.segments.criteria(),
        lambda: fit.segments.hit_rates(),
    ]
    for call in calls:
        with suppress(jc.InputError):  # no model offers them all
            call()
    assert "card" not in used
    if kind in ("blp", "probit_mixture"):  # these compute with JAX, so the spy must see both
        assert used == {"cpu"}
        with suppress(jc.InputError):
            jc.compare([automatic := asking_for("auto", fit)])
        automatic.predict()
        assert "card" in used
