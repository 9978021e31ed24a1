"""What each command does."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from jaxchoice.data.files import write_table
from jaxchoice.data.share_data import ShareData
from jaxchoice.engine.run import memory_needed
from jaxchoice.errors import InputError, PredictionWarning
from jaxchoice.models.protocol import Data
from jaxchoice.results import comparison, display, storage
from jaxchoice.results.fit import Fit, load
from jaxchoice.results.run import log_score
from jaxchoice.results.sampling import fit_problem
from jaxchoice.results.segment_comparison import SegmentComparison, candidates
from jaxchoice.workflow.config import read_config
from jaxchoice.workflow.sources import DataSource, source_for

RUNS = Path("runs")


def _refuse_existing(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists. Choose another --out, or add --overwrite.")


def run(path: Path, out: Path | None, overrides: list[str], overwrite: bool, quiet: bool) -> None:
    """Fit a config and save the run."""
    config, out = read_config(path, overrides), out or RUNS / path.stem
    training, rest = config.split()
    problem = config.model.bind(training)
    storage.claim(out, overwrite)
    source = config.source_table() | config.holdout_table()
    fit = fit_problem(problem, config.options, not quiet, source)
    if rest is not None:
        used = rest.attributes[fit.data.attributes.columns]
        fit = replace(fit, held_out=replace(rest, attributes=used))
    fit.save(out, overwrite=overwrite)
    print(f"{display.describe_fit(fit)}\nSaved in {out}, with {storage.REPORT}")


def segments(
    path: Path,
    counts: list[int],
    held_out: float,
    out: Path | None,
    overrides: list[str],
    overwrite: bool,
    quiet: bool,
) -> None:
    """Fit a config with each number of segments, saving each run as it ends, and compare them."""
    config, out = read_config(path, overrides), out or RUNS / f"{path.stem}-segments"
    if config.holdout is not None:
        raise InputError("This command holds out its own subjects. Use --held-out, not [holdout].")
    problems, rest = candidates(config.model, config.data(), counts, held_out, config.options.seed)
    table_file, fits = out / "segments.csv", {}
    _refuse_existing([table_file], overwrite)
    for count in problems:
        storage.claim(out / str(count), overwrite)
    for count, problem in problems.items():
        fits[count] = fit_problem(problem, config.options, not quiet, config.source_table())
        fits[count].save(out / str(count), overwrite=overwrite)
        for warning in fits[count].warnings:
            print(display.warning_lines(f"With segments = {count}: {warning}"))
    compared = SegmentComparison.of(fits, rest)
    write_table(compared.table.reset_index(), table_file)
    compared.plot().savefig(table_file.with_suffix(".png"), dpi=120)
    print(f"{compared}\nSaved in {out}")


def check(path: Path, overrides: list[str]) -> None:
    """Validate a config and its data, and show how they were read."""
    config = read_config(path, overrides)
    (training, rest), options = config.split(), config.options
    problem = config.model.bind(training)
    memory = memory_needed(problem, options)
    lines = problem.data.describe() | problem.describe()
    if rest is not None:
        lines["Held out"] = display.sizes(rest)
    lines["Sampler"] = (
        f"{options.method}; {options.chains} chains of {options.warmup:,} warm-up and "
        f"{options.draws * options.thin:,} further sweeps"
    )
    lines["Memory"] = ", ".join(f"{what} {size / 2**20:,.1f} MB" for what, size in memory.items())
    prior = tomli_w.dumps({"prior": problem.model.table().get("prior", {})})
    print(f"{display.labelled_lines(lines)}\n\n{prior}\nThe config and its data are in order.")


def simulate(path: Path, out: Path | None, overrides: list[str], overwrite: bool) -> None:
    """Write simulated data, the true values, and a config that fits those data."""
    config, out = read_config(path, overrides), out or RUNS / f"{path.stem}-simulated"
    data_file, truth_file, config_file = out / "data.csv", out / "truth.csv", out / "fit.toml"
    _refuse_existing([data_file, truth_file, config_file], overwrite)
    simulation = config.simulate()
    write_table(simulation.data.to_long(), data_file)
    write_table(simulation.truth.reset_index(), truth_file)
    tables = {
        "data": source_for(simulation.data, data_file.name).table(),
        **config.holdout_table(),
        **config.model.sections(),
        "sampler": config.options.table(),
    }
    config_file.write_text(tomli_w.dumps(tables), encoding="utf-8")
    print(display.labelled_lines(simulation.data.describe()))
    print(f"Wrote {data_file}, {truth_file} and {config_file}")


def summary(folder: Path, plots: bool) -> None:
    """Print a saved run's verdict and summary, and draw its figures if asked."""
    fit = load(folder)
    print(display.describe_fit(fit))
    if plots:
        for name, figure in fit.figures().items():
            figure.savefig(folder / f"{name}.png", dpi=120)
            print(f"Wrote {folder / name}.png")


def _new_data(fit: Fit, path: Path) -> Data:
    table = fit.source.get("data")
    source = source_for(fit.data, str(path)) if table is None else DataSource(**table)
    return source.read_new(path, fit.data)


def compare(
    folders: list[Path], path: Path | None, unit: Any, loo: bool, out: Path | None, overwrite: bool
) -> None:
    """Print, and write if asked, the scores of runs on the same data."""
    if not folders:
        raise InputError("compare needs run folders. Name some, as in runs/plain runs/sets.")
    _refuse_existing([out] if out else [], overwrite)
    fits = {str(folder): load(folder) for folder in folders}
    held_out: Any = None if path is None else _new_data(fits[str(folders[0])], path)
    compared = comparison.compare(fits, held_out, unit=unit, loo=loo)
    print(compared)
    if out is not None:
        write_table(compared.table.reset_index().assign(unit=compared.unit), out)
        print(f"Wrote {out}")


def predict(folder: Path, path: Path | None, out: Path | None, overwrite: bool) -> None:
    """Write predictions for a file laid out like the fitted data, or for those data."""
    fit, out = load(folder), out or folder / "predictions.csv"
    _refuse_existing([out], overwrite)
    data = fit.data if path is None else _new_data(fit, path)
    with warnings.catch_warnings(record=True, action="always", category=PredictionWarning) as found:
        predictions = fit.predict(data)
    for warning in found:
        print(display.warning_lines(str(warning.message)))
    write_table(predictions, out)
    print(f"Wrote {len(predictions):,} rows to {out}")
    if path is not None and "chosen" in predictions and not isinstance(data, ShareData):
        units = {"occasion": "an occasion", "case": "a case"}
        unit = next((words for key, words in units.items() if key in predictions), "an answer")
        print(f"Log score: {log_score(data, predictions):.4f} {unit}")
