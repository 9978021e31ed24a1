"""From a model and data to a `Fit`."""

import platform
import time
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from jaxchoice.data import archive
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import run_chains
from jaxchoice.errors import InputError, SamplingWarning
from jaxchoice.models.protocol import Data, Integrating, Model, Problem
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
            f"sample takes a model and ChoiceData or ShareData, not {type(model).__name__} and "
            f"{type(data).__name__}. Read a table with their from_long or from_wide first."
        )
    settings = SamplerOptions(**options)
    fit = fit_problem(model.bind(data), settings, progress)
    for message in fit.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return fit


def fit_problem(
    problem: Problem, options: SamplerOptions, progress: bool, source: dict[str, Any] | None = None
) -> Fit:
    """Run the chains, label their draws and judge them."""
    raw, data = run_chains(problem, options, progress), problem.data
    every = {"chain": np.arange(options.chains), "draw": np.arange(options.draws)}
    details = problem.label(raw.details)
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
        problem.label(raw.population).assign_coords(every),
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
