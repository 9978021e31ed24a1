"""Running a problem's chains for long enough, and labelling and judging their draws."""

import platform
import time
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from jaxchoice._xla.contexts import working_on
from jaxchoice.data import archive
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine.checkpoints import Checkpoint
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import RawRun, Runner
from jaxchoice.errors import InputError
from jaxchoice.models.cautions import cautions_of
from jaxchoice.models.protocol import Problem, Relabelling
from jaxchoice.results import diagnostics, superchains, targets
from jaxchoice.results.fit import Fit
from jaxchoice.results.multimodality import SeparateModes


@cache
def _versions() -> dict[str, str]:
    packages = "jaxchoice", "jax", "numpy", "arviz-stats"
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def _labelled(
    problem: Problem, options: SamplerOptions, raw: RawRun, source: dict[str, Any]
) -> Fit:
    """Turn the engine's arrays into a `Fit`, with labels and a record."""
    data = problem.data
    if not isinstance(data, ShareData):
        # Subjects without ids are known only in the fit's own data, as they are after loading.
        data = replace(data, subjects=data.subjects.copy())
    coords = {"chain": np.arange(options.chains), "draw": np.arange(raw.draws)}
    draws = raw.population, raw.details
    if isinstance(problem, Relabelling):
        draws = problem.relabel(*draws, raw.detailed_draws)
    posterior, details = map(problem.label, draws)
    stats = xr.Dataset({name: (list(coords), values) for name, values in raw.stats.items()}, coords)
    record: dict[str, Any] = {
        "versions": dict(_versions()),
        "device": raw.device,
        "data_fingerprint": archive.fingerprint(archive.to_dataset(data)),
        "seconds": raw.seconds,
        "working_bytes": raw.working_bytes,
    }
    model = problem.model
    if raw.settled:
        record["tuning"] = raw.settled.tuning
        record["left_open"] = {key: getattr(model, key) for key in raw.settled.model}
        model = model.model_copy(update=raw.settled.model)
    reached = {"draws": raw.draws, "subject_draws": options.chains * raw.detailed_draws.size}
    if options.starts < options.chains:
        posterior = posterior.assign_coords(
            {superchains.COORDINATE: ("chain", coords["chain"] % options.starts)}
        )
    return Fit(
        model,
        data,
        options.model_copy(update=reached),
        posterior.assign_coords(coords),
        details.assign_coords(coords | {"draw": raw.detailed_draws}) if details else details,
        stats,
        record,
        source,
    )


def _next_length(
    fit: Fit, runner: Runner, short: targets.Shortfall, modes: SeparateModes | None
) -> int | None:
    """The number of draws to extend each chain to, or `None` to stop short with a warning."""
    options, draws = runner.options, fit.options.draws
    seconds_left = 60 * options.max_minutes - sum(fit.seconds.values())
    length = int(np.ceil(draws * min(short.growth, 1 + seconds_left / fit.seconds["sampling"])))
    limit = "Raise max_minutes to go on."
    if options.max_draws is not None and draws >= options.max_draws:
        limit = f"It reached max_draws. Raise max_draws above {draws:,} to go on."
    elif length > 1.02 * draws and not targets.is_futile(fit, short, modes, options.draws):
        length = min(length, options.max_draws or length)
        try:
            runner.needs(length).refuse_if_too_large(runner.placement)
            return length
        except InputError:
            limit = "More draws would not fit in memory. Raise thin."
    fit.record["warnings"].insert(0, targets.stopped_short(fit, short, limit, modes is not None))
    return None


def fit_problem(
    problem: Problem,
    options: SamplerOptions,
    progress: bool,
    source: dict[str, Any] | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Sample `draws`, and then more until any targets are met."""
    runner = Runner(problem, options, checkpoint)
    length: int | None = None
    if checkpoint is not None and checkpoint.notes and options.has_targets:
        length = max(runner.options.draws, checkpoint.notes.get("goal", 0))
    while True:
        raw = runner.advance(length, progress)
        fit = _labelled(problem, runner.options, raw, source or {})
        faults = diagnostics.short_chain_faults(fit.posterior)
        summary, modes = fit.summary(), fit.separate_modes()
        short = targets.shortfall(summary, runner.options, faults)
        verdicts = diagnostics.verdicts(summary, raw.stats, faults, modes, advise=short is None)
        fit.record["warnings"] = problem.warnings(raw.stats) + verdicts
        if short is None or (length := _next_length(fit, runner, short, modes)) is None:
            break
    started = time.perf_counter()
    # Use the run's own device, where any check before sampling has already compiled its programs.
    with working_on(runner.placement.devices[0]):
        findings = fit._results.check_after_sampling()
    if findings is not None:
        fit.record.update(findings.record)
        fit.record["warnings"][:0] = findings.warnings
        fit.record["seconds"]["checks"] = time.perf_counter() - started
    fit.record["cautions"] = cautions_of(problem)
    fit.record["warnings"] += fit.cautions
    return fit
