"""From a model and data to a `Fit`."""

import platform
import time
import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from jaxchoice.data import archive
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import run_chains
from jaxchoice.errors import InputError, SamplingWarning
from jaxchoice.models.protocol import Data, Integrating, Model, Problem, Relabelling
from jaxchoice.results import diagnostics, integration
from jaxchoice.results.fit import Fit


def sample(model: Model, data: Data, *, progress: bool = True, **options: Any) -> Fit:
    """Draw from a model's posterior.

    `options` are those of `SamplerOptions`: chains, warmup, draws, thin, subject_draws, seed,
    method, device, precision and chain_layout. Each of `fit.warnings` is also issued as a
    `SamplingWarning`.
    """
    if not isinstance(model, Model) or not isinstance(data, Data):
        raise InputError(
            f"sample takes a model and data, not {type(model).__name__} and {type(data).__name__}. "
            "Read a table with ChoiceData, ShareData, PickAnyData or CaseData first."
        )
    settings = SamplerOptions(**options)
    fit = fit_problem(model.bind(data), settings, progress)
    issue_warnings(fit)
    return fit


def issue_warnings(fit: Fit, prefix: str = "") -> None:
    """Warn the code that called this function's caller."""
    for message in fit.warnings:
        warnings.warn(prefix + message, SamplingWarning, stacklevel=3)


def fit_problem(
    problem: Problem, options: SamplerOptions, progress: bool, source: dict[str, Any] | None = None
) -> Fit:
    """Run the chains, label their draws and judge them."""
    raw, data = run_chains(problem, options, progress), problem.data
    if not isinstance(data, ShareData):
        # Subjects without ids are known only in the fit's own data, as they are after loading.
        data = replace(data, subjects=data.subjects.copy())
    every = {"chain": np.arange(options.chains), "draw": np.arange(options.draws)}
    draws = raw.population, raw.details
    if isinstance(problem, Relabelling):
        draws = problem.relabel(*draws, raw.detailed_draws)
    posterior, details = map(problem.label, draws)
    stats = xr.Dataset({name: (list(every), values) for name, values in raw.stats.items()}, every)
    packages = "jaxchoice", "jax", "numpy", "arviz-stats"
    record: dict[str, Any] = {
        "versions": {"python": platform.python_version()} | {p: version(p) for p in packages},
        "device": raw.device,
        "data_fingerprint": archive.fingerprint(archive.to_dataset(data)),
        "seconds": raw.seconds,
        "working_bytes": raw.working_bytes,
    }
    fit = Fit(
        problem.model,
        data,
        options.model_copy(update={"subject_draws": options.chains * raw.detailed_draws.size}),
        posterior.assign_coords(every),
        details.assign_coords(every | {"draw": raw.detailed_draws}) if details else details,
        stats,
        record,
        source or {},
    )
    record["warnings"] = problem.warnings(raw.stats) + diagnostics.verdicts(
        fit.summary(), raw.stats
    )
    if isinstance(problem, Integrating) and problem.nodes:
        started = time.perf_counter()
        table = fit.integration_error()
        record["integration"] = integration.headline(table)
        record["warnings"][:0] = integration.verdicts(table, problem.nodes)
        record["seconds"]["checks"] = time.perf_counter() - started
    return fit
