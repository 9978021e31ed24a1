"""XLA's GPU compiler must accept the programs for searches, retuning and post-estimation too.

A short fit at its paper's size runs on the CPU in the GPU's forms, and is asked every question.
Each compiled function that this calls is then compiled for both cards.
"""

import importlib
import pkgutil
from contextlib import suppress

import jax
import pytest

import jaxchoice as jc
from experiments.benchmarks.gpu import cards
from experiments.benchmarks.gpu.cases import CASES
from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine.programs import signature
from jaxchoice.kernels import ghk
from jaxchoice.models.blp import integration_check, modes

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not cards.compiler_is_installed(), reason="needs scripts/with-gpu-compiler"),
    pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning"),
]


def compiled_functions():
    for found in pkgutil.walk_packages(jc.models.__path__, "jaxchoice.models."):
        module = importlib.import_module(found.name)
        for name, value in list(vars(module).items()):
            if isinstance(value, jax.stages.Wrapped):
                yield module, name, value


@pytest.fixture
def calls(monkeypatch):
    """Each compiled function's first call from the host with arguments of each shape."""
    seen = {}

    def recording(name, function):
        def record(*arguments, **keywords):
            leaves = jax.tree.leaves((arguments, keywords))
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                shapes = signature([leaf for leaf in leaves if hasattr(leaf, "shape")])
                seen.setdefault((name, shapes), (function, arguments, keywords))
            return function(*arguments, **keywords)

        return record

    for module, name, function in compiled_functions():
        monkeypatch.setattr(module, name, recording(f"{module.__name__}.{name}", function))
    return seen


def ask_everything(fit, data):
    variable = next(
        name for name in ("price", "x0", data.attributes.columns[0]) if name in data.attributes
    )
    questions = [
        fit.predict,
        lambda: fit.log_score(data),
        lambda: fit.predictive_check(draws=2),
        lambda: fit.elasticities(variable),
        lambda: fit.counterfactual(scale={variable: 1.1}),
        lambda: fit.diversion(variable),
        lambda: fit.surplus(variable),
        fit.log_marginal_density,
    ]
    answered = 0
    for question in questions:
        with suppress(jc.InputError):  # no model answers them all
            question()
            answered += 1
    return answered


@pytest.mark.parametrize("kind", CASES)
def test_searches_retuning_and_questions_compile(kind, calls, monkeypatch):
    model, data = CASES[kind]()
    calls.clear()  # of the simulation
    with monkeypatch.context() as quicker, forms_for("gpu"):
        quicker.setattr(ghk, "MOST_WRITTEN_OUT", 0)  # which a CPU takes many minutes to compile
        quicker.setattr(modes, "STAGES", (0, 15))
        quicker.setattr(modes, "MOST_WITH_A_METRIC", 1)
        quicker.setattr(integration_check, "REEVALUATIONS", 1)
        fit = jc.sample(model, data, chains=1, warmup=5, draws=8, progress=False)
        assert ask_everything(fit, data) >= 2
    jax.clear_caches()
    assert calls
    failures = []
    for (name, _), (function, arguments, keywords) in list(calls.items()):
        with jax.enable_x64(True), forms_for("gpu"):
            program = function.trace(*arguments, **keywords).jaxpr
            for card in cards.CARDS:
                try:
                    cards.compiled_for(card, program)
                except jax.errors.JaxRuntimeError as error:
                    failures.append((name, card, str(error)[:300]))
    assert failures == []
