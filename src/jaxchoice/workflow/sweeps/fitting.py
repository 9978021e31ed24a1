"""Running a sweep's fits, alone or in a batch. Plain values go in and out, and no files."""

import json
import tempfile
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine import batches
from jaxchoice.engine.devices import Placement, preferring
from jaxchoice.engine.run import blas_threads
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Matching, ScoringShares, Simulation
from jaxchoice.results.fit import Fit, write
from jaxchoice.results.fitting import fit_problem
from jaxchoice.results.resuming import with_held_out
from jaxchoice.workflow.config import Config

VERSION = version("jaxchoice")
# A user's own numbers, from a fit and the simulation, if any, behind its data.
Measure = Callable[[Fit, Simulation | None], Mapping[str, float]]


class Job(NamedTuple):
    """What is the same for every cell."""

    measure: Measure | None
    keep_runs: bool
    version: str = VERSION


class Outcome(NamedTuple):
    """A cell's record as JSON, and the files of its run if they are wanted."""

    record: str
    files: dict[str, bytes]


def failure(error: BaseException | str) -> Outcome:
    """The outcome of a cell that has no result."""
    plain = isinstance(error, InputError | str)
    return Outcome(json.dumps({"error": str(error) if plain else repr(error)}), {})


def run_cell(config: Config, given: Data | Simulation | None, job: Job) -> Outcome:
    """Simulate if no data are given, fit, and score against any truth and held-out data."""
    if job.version != VERSION:
        return failure(f"A worker has jaxchoice {VERSION}. Install {job.version} on every worker.")
    try:
        with warnings.catch_warnings(action="ignore"), preferring(config.options.device):
            return _run(config, config.simulate() if given is None else given, job)
    except Exception as error:  # whatever fails here, the other cells go on
        return failure(error)


def run_batch(
    configs: Sequence[Config], given: Data | Simulation | None, job: Job
) -> Generator[tuple[int, Outcome], None, None]:
    """Run replications of one setting together, and yield each one's number and outcome."""
    if len(configs) == 1:
        yield 0, run_cell(configs[0], given, job)
        return
    try:
        placement = Placement.of(configs[0].options)
    except InputError as error:
        yield from enumerate([failure(error)] * len(configs))
        return
    # These settings belong to the whole process. The fits do not end in the order that would undo
    # their own changes to them, so they are made once for all.
    with warnings.catch_warnings(action="ignore"), blas_threads(placement):
        yield from batches.together([partial(run_cell, config, given, job) for config in configs])


def _run(config: Config, given: Data | Simulation, job: Job) -> Outcome:
    started = batches.clock()
    simulation, data = (given, given.data) if isinstance(given, Simulation) else (None, given)
    training, held_out = (data, None) if config.holdout is None else config.holdout.split(data)
    problem = config.model.bind(training)
    source = config.source_table() | config.holdout_table() | config.summary_table()
    fit = with_held_out(fit_problem(problem, config.options, False, source), held_out)
    table, measures, files = fit.summary(**config.summary.table()), {}, {}
    if simulation is not None:
        table["truth"] = (
            problem.matched_truth(fit.subject_draws, simulation)
            if isinstance(problem, Matching)
            else simulation.truth
        )
    if held_out is not None and (
        isinstance(problem, ScoringShares) or not isinstance(held_out, ShareData)
    ):
        measures["log_score"] = fit.log_score(held_out)
    if job.measure is not None:
        measures |= {
            str(name): float(value) for name, value in job.measure(fit, simulation).items()
        }
    if job.keep_runs:
        with tempfile.TemporaryDirectory() as scratch:
            write(fit, Path(scratch), with_report=False)
            files = {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
    record: dict[str, Any] = {
        "estimates": table.reset_index().to_dict("list"),
        "measures": measures,
        "warnings": fit.warnings,
        "cautions": fit.cautions,
        "simulate_seed": (config.simulation or {}).get("seed"),
        "sampler_seed": config.options.seed,
        "seconds": batches.clock() - started,
        "compile_seconds": fit.seconds["compile"],
        "sampling_seconds": fit.seconds["warmup"] + fit.seconds["sampling"],
    }
    return Outcome(json.dumps(record), files)
