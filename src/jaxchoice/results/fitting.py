"""Running a problem's chains for long enough, and labelling and judging their draws."""

import platform
import time
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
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
from jaxchoice.results import diagnostics, superchains
from jaxchoice.results.fit import Fit

# A run that misses its targets is lengthened by a factor in this range, if time allows.
LEAST_GROWTH, MOST_GROWTH = 1.25, 2.0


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


def _next_length(fit: Fit, runner: Runner, faults: pd.DataFrame | None) -> int | None:
    """The number of draws to extend each chain to, or `None` to stop.

    A fit that must stop before it meets its targets is given a warning.
    """
    options, summary, draws = runner.options, fit.summary(), fit.options.draws
    r_hat, ess = summary["r_hat"].max(), diagnostics.smallest_ess(summary)
    # Both the excess of R-hat over one and the inverse of ESS fall as one over the length.
    shortfalls = [(r_hat - 1) / (options.target_r_hat - 1)] if options.target_r_hat else []
    shortfalls += [options.target_ess / ess] if options.target_ess else []
    # Nested R-hat is to be believed only once the checks for what it cannot see are passed.
    if options.target_r_hat and faults is not None and faults.any(axis=None):
        shortfalls.append(MOST_GROWTH)
    if not any(factor > 1 for factor in shortfalls):
        return None
    wanted = draws * np.clip(1.1 * max(shortfalls), LEAST_GROWTH, MOST_GROWTH)
    seconds_left = 60 * options.max_minutes - sum(fit.seconds.values())
    length = int(np.ceil(min(wanted, draws * (1 + seconds_left / fit.seconds["sampling"]))))
    remedy = "Raise max_minutes to go on."
    if options.max_draws is not None and draws >= options.max_draws:
        remedy = f"It reached max_draws. Set draws above {draws:,} to go on."
    elif length > 1.02 * draws:
        length = min(length, options.max_draws or length)
        try:
            runner.needs(length).refuse_if_too_large(runner.placement)
            return length
        except InputError:
            remedy = "More draws would not fit in memory. Raise thin."
    fit.record["warnings"].insert(
        0,
        f"Sampling stopped short of its targets, at R-hat {r_hat:.3f} and ESS {ess:.0f}. {remedy}",
    )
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
        verdicts = diagnostics.verdicts(fit.summary(), raw.stats, faults)
        fit.record["warnings"] = problem.warnings(raw.stats) + verdicts
        if (length := _next_length(fit, runner, faults)) is None:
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
