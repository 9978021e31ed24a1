"""Running a sweep's fits, locally or on a cluster, and saving each result as it arrives."""

import inspect
import json
import os
import tempfile
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.data.writing import whole_file, write_table
from jaxchoice.engine.devices import find_devices
from jaxchoice.engine.progress import progress_bar
from jaxchoice.errors import InputError, InputWarning
from jaxchoice.results import storage
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.workflow.config import Tables, read_tables
from jaxchoice.workflow.questions import reading
from jaxchoice.workflow.sweeps import cluster
from jaxchoice.workflow.sweeps.batching import in_batches
from jaxchoice.workflow.sweeps.design import NO_ANSWERS, Cell, Cells, Design
from jaxchoice.workflow.sweeps.fitting import Job, Measure, Outcome, failure, run_batch
from jaxchoice.workflow.sweeps.tables import RUNS, Sweep

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

RECORDS, TABLE, PLOT = "cells", "sweep.csv", "sweep.png"
MOST_WORKERS = 512


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    cells: Sequence[Mapping[str, Any]] | None = None,
    replications: int | None = None,
    keep_runs: bool | None = None,
    batch: int | None = None,
    measure: Measure | None = None,
    workers: int | None = None,
    scheduler: "str | Cluster | None" = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Sweep:
    """Fit many variations of one config, for a simulation study or a grid of models.

    Each entry of `cells` is crossed with every combination in `grid`, and each such setting is
    fitted `replications` times. A fit that fails is recorded, and the others go on. `grid`,
    `cells`, `replications`, `keep_runs` and `batch` replace those keys of the config's [sweep]
    table. A sweep does not answer the config's scenarios and questions, and warns if it has any.

    Args:
        config: The path of a TOML config, or its tables as a dict.
        out: A folder for the results. Repeating the call then skips the fits that are finished.
        grid: For each config key, such as "simulate.subjects", the values to try.
        cells: Groups of config values that go together, each as a dict. One may also have a "name",
            a model object as "model", and data or a simulation as "data".
        replications: How many times each setting is fitted, each time with different seeds.
        keep_runs: Save every fit in `out`, so that `Sweep.fit` can load it.
        batch: The most replications of a setting to run together, as one vectorised program. The
            default is one on a CPU, and on a GPU as many as have 256 chains between them.
        measure: A function that returns a dict of your own numbers for each fit. It is called with
            the fit and its simulation, which is `None` for real data.
        workers: Start this many Dask workers on this machine, or at most one for each GPU.
        scheduler: An existing Dask cluster to use, as an address or a cluster object.
        overwrite: Run finished fits again.
        progress: Show a progress bar.

    Returns:
        The results, as tables by setting and by fit. With simulated data they include bias, root
            mean square error and coverage.

    Raises:
        InputError: If the design is invalid, or if every fit fails.

    Examples:
        ```python
        study = {"simulate": {"beta": -1.0}, "model": {"kind": "logit", "utility": "price"}}
        results = jc.sweep(study, grid={"prior.beta_variance": [0.1, 10]}, replications=2)
        print(results.table)
        ```
    """
    tables: Tables = dict(config) if isinstance(config, Mapping) else read_tables(config)
    given = {"grid": grid, "cells": cells, "replications": replications, "keep_runs": keep_runs}
    given |= {"batch": batch}
    design = Design(**tables.pop("sweep", {}) | {k: v for k, v in given.items() if v is not None})
    if workers is not None and scheduler is not None:
        raise InputError("Workers are started here, or found at a scheduler. Give only one.")
    if workers is not None and not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"workers cannot be {workers}. Choose from 1 to {MOST_WORKERS}.")
    if design.keep_runs and out is None:
        raise InputError("keep_runs needs a folder to keep them in. Give out.")
    if any(tables.get(name) for name in reading.TABLES):
        warnings.warn(NO_ANSWERS, InputWarning, stacklevel=2)
    all_cells, job = Cells(tables, design, _source_of(measure)), Job(measure, design.keep_runs)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stack.enter_context(storage.locked(folder))
        _claim(folder, overwrite)
        waiting = {cell.key for cell in all_cells if overwrite or not _finished(folder, cell, job)}
        if waiting:
            device, client = all_cells.device, None
            if workers is not None or scheduler is not None:
                client = stack.enter_context(cluster.connected(workers, scheduler, device))
            else:
                find_devices(device)
            with progress_bar(total := len(waiting), progress) as report:
                report("Fitting", 0)
                # Closing it ends the other fits of a batch, if one's result cannot be saved.
                outcomes = stack.enter_context(closing(_outcomes(all_cells, waiting, job, client)))
                for done, (cell, outcome) in enumerate(outcomes, 1):
                    _keep(folder, cell, outcome)
                    report("Fitting", min(done, total))
        records = ((cell, _record(folder, cell)) for cell in all_cells)
        interval = CredibleInterval(**tables.get("summary", {}))
        results = Sweep.of(records, None if out is None else folder, interval)
        if out is not None:
            _write(results, folder)
    if len(results.failures) == len(results.cells):
        raise InputError(f"Every fit failed, the first with: {results.failures['error'].iloc[0]}")
    return results


def _source_of(measure: Measure | None) -> str:
    """A measure's source code. It enters each fit's key, so that editing it reruns the fits."""
    if measure is None:
        return ""
    with suppress(OSError, TypeError):
        return inspect.getsource(measure)
    return getattr(measure, "__qualname__", type(measure).__name__)


def _claim(folder: Path, overwrite: bool) -> None:
    names = TABLE, PLOT, "estimates.csv", "cells.csv"
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite and not (folder / RECORDS).is_dir():
        raise InputError(f"{folder} already holds {taken[0]}. Choose another, or add --overwrite.")
    (folder / RECORDS).mkdir(exist_ok=True)


def _record(folder: Path, cell: Cell) -> dict[str, Any]:
    try:
        return json.loads((folder / RECORDS / f"{cell.key}.json").read_bytes())
    except (FileNotFoundError, ValueError):
        return {"error": "It has not been run."}


def _finished(folder: Path, cell: Cell, job: Job) -> bool:
    kept = not job.keep_runs or (folder / RUNS / cell.key / storage.RECORD).exists()
    return kept and "error" not in _record(folder, cell)


def _outcomes(
    all_cells: Cells, waiting: set[str], job: Job, client: "Client | None"
) -> Generator[tuple[Cell, Outcome], None, None]:
    def valid() -> Iterator[Cell]:
        for cell in all_cells:
            if cell.key in waiting and cell.config is not None:
                waiting.remove(cell.key)  # two settings may come to the same fit
                yield cell

    yield from ((cell, failure(cell.error)) for cell in all_cells if cell.error is not None)
    if client is not None:
        workers, has_gpu = cluster.capacity(client)
        batches = in_batches(valid(), all_cells.design.batch, has_gpu, -(-len(waiting) // workers))
        yield from cluster.outcomes(client, batches, all_cells.datasets, job)
        return
    for cells in in_batches(valid(), all_cells.design.batch, on_gpu()):
        configs = [cell.config for cell in cells if cell.config is not None]
        given = all_cells.datasets.get(cells[0].data or "")
        with closing(run_batch(configs, given, job)) as outcomes:
            yield from ((cells[number], outcome) for number, outcome in outcomes)


def _keep(folder: Path, cell: Cell, outcome: Outcome) -> None:
    for name in (storage.POSTERIOR, storage.CONFIG, storage.SUMMARY, storage.RECORD):
        if name in outcome.files:
            with whole_file(folder / RUNS / cell.key / name) as file:
                file.write(outcome.files[name])
    with whole_file(folder / RECORDS / f"{cell.key}.json") as file:
        file.write(outcome.record.encode())


def _write(results: Sweep, folder: Path) -> None:
    write_table(results.table, folder / TABLE)
    write_table(results.estimates, folder / "estimates.csv")
    write_table(results.cells, folder / "cells.csv")
    if len(results.estimates):
        with whole_file(folder / PLOT) as file:
            results.plot().savefig(file, format="png", dpi=120)
