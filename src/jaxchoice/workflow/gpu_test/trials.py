"""Fitting each model on the CPU and on the GPU, and giving a verdict on each of the GPU's fits."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxchoice._xla.platforms import forms_for
from jaxchoice.engine.devices import preferring
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem
from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS
from jaxchoice.results.fit import Fit
from jaxchoice.results.fitting import fit_problem
from jaxchoice.workflow.config import config_from
from jaxchoice.workflow.gpu_test.agreement import agreement
from jaxchoice.workflow.gpu_test.cases import CASES

# The device under test. The package's own tests let the CPU stand in for it.
CARD = "gpu"
CPU_CHAINS = 4
# A fit aims well past the limits that it is judged by, so that it does not stop just outside them.
TARGETS = {"target_r_hat": (1 + LARGEST_R_HAT) / 2, "target_ess": 2 * SMALLEST_ESS}
# Sums that are taken in another order differ in their last digits at once, so a short run will do.
REPEATED = {"warmup": 30, "draws": 30}


class Trial(NamedTuple):
    """The outcome for one model in one precision. Seconds are those of warm-up and sampling."""

    model: str
    precision: str
    verdict: Literal["passed", "failed", "inconclusive"]
    note: str = ""
    largest_gap: float = math.nan
    gap_limit: float = math.nan
    repeats: bool | None = None
    cpu_seconds: float = math.nan
    gpu_seconds: float = math.nan
    gpu_compile_seconds: float = math.nan
    cpu_ess_per_second: float = math.nan
    gpu_ess_per_second: float = math.nan
    device: str = ""


def _fit(problem: Problem, forms: str, **settings: Any) -> Fit:
    options = SamplerOptions(devices=1, **settings).with_defaults(problem.model.sampler_defaults)
    with forms_for(forms), warnings.catch_warnings(action="ignore"):
        return fit_problem(problem, options, progress=False)


def _is_finite(fit: Fit) -> bool:
    return all(np.isfinite(variable).all() for variable in fit.posterior.values())


def _in_words(error: Exception) -> str:
    """An error on one line. A compiler's can run to pages."""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:400]


def _trial(problem: Problem, cpu: Fit, precision: str, chains: int, minutes: float) -> Trial:
    # With the CPU's seed the chains would share their random numbers, and agree too well.
    settings = {"device": CARD, "precision": precision, "chains": chains, "seed": 2}
    gpu = _fit(problem, "gpu", **settings, **TARGETS, max_minutes=minutes)
    trial = Trial(problem.model.kind, precision, "failed", device=gpu.record["device"])
    if not _is_finite(gpu):
        return trial._replace(note="Some of the GPU's draws are not finite.")
    once, again = (_fit(problem, "gpu", **settings, **REPEATED) for _ in range(2))
    found = agreement(cpu.posterior, gpu.posterior)
    seconds = [fit.seconds["warmup"] + fit.seconds["sampling"] for fit in (cpu, gpu)]
    trial = trial._replace(
        largest_gap=found.gap,
        gap_limit=found.limit,
        repeats=once.posterior.equals(again.posterior)
        and once.subject_draws.equals(again.subject_draws),
        cpu_seconds=seconds[0],
        gpu_seconds=seconds[1],
        gpu_compile_seconds=gpu.seconds["compile"],
        cpu_ess_per_second=found.mixing[0].ess / seconds[0],
        gpu_ess_per_second=found.mixing[1].ess / seconds[1],
    )
    faults = [] if trial.repeats else ["Two runs on the GPU with one seed gave different draws."]
    doubts = [
        f"The {name}'s chains have not converged (R-hat {mixing.r_hat:.3f}, ESS {mixing.ess:.0f})."
        for name, mixing in zip(("CPU", "GPU"), found.mixing, strict=True)
        if not mixing.converged
    ]
    if not doubts and not found.gap < found.limit:
        faults.append(f"The devices differ by {found.gap:.1f} standard errors in {found.where}.")
    if faults:
        return trial._replace(note=" ".join(faults + doubts))
    if doubts:
        return trial._replace(verdict="inconclusive", note=" ".join([*doubts, "Raise --minutes."]))
    return trial._replace(verdict="passed")


def trials(kind: str, chains: int, minutes: float) -> Iterator[Trial]:
    """Test one model in each precision that it offers. An error is a failure, and is not raised."""
    config = config_from(CASES[kind])
    precisions = ["float64"] if config.model.needs_float64 else ["float64", "float32"]
    try:
        with preferring("cpu"), forms_for("cpu"):
            problem = config.model.bind(config.data())
        cpu = _fit(problem, "cpu", device="cpu", chains=CPU_CHAINS, **TARGETS, max_minutes=minutes)
    except Exception as error:
        note = f"The fit on the CPU stopped. {_in_words(error)}"
        yield from (Trial(kind, precision, "failed", note) for precision in precisions)
        return
    for precision in precisions:
        try:
            yield _trial(problem, cpu, precision, chains, minutes)
        except Exception as error:
            yield Trial(
                kind, precision, "failed", f"The fit on the GPU stopped. {_in_words(error)}"
            )
