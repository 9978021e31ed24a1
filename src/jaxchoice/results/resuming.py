"""Sampling in a run folder, so that a run can resume after a crash or be extended."""

import hashlib
import json
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxchoice.data import archive
from jaxchoice.data.kinds import Data, with_only
from jaxchoice.engine import layout
from jaxchoice.engine.checkpoints import Checkpoint, UnusableError
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem
from jaxchoice.results import storage
from jaxchoice.results.fit import Fit, load, write
from jaxchoice.results.fitting import fit_problem

# The settings that determine the draws. The others say only how long, and where, the chains run.
DECIDING = "chains", "warmup", "thin", "seed", "method", "precision"
TARGETS = "target_r_hat", "target_ess", "max_minutes", "max_draws"


def _as_first_asked(model: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The model's settings as the user first gave them, if these are the saved run's settings.

    A saved config includes values that the sampler chose, such as a number of nodes. Running that
    config again must still count as the same run.
    """
    if not (folder / storage.RECORD).exists():
        return model
    try:
        config, record = storage.about(folder)
    except InputError:  # a damaged run is dealt with when the folder is prepared
        return model
    return model | record.get("left_open", {}) if model == config["model"] else model


def _identity(problem: Problem, options: SamplerOptions, folder: Path) -> dict[str, Any]:
    """Everything that must be the same for a checkpoint to belong to this run."""
    sections = problem.model.sections()
    return (
        {
            "jaxchoice version": version("jaxchoice"),
            "model": _as_first_asked(sections["model"], folder),
            # Before the prior, whose defaults follow the data.
            "data": archive.fingerprint(archive.to_dataset(problem.data)),
            "prior": sections.get("prior"),
        }
        | {key: getattr(options, key) for key in DECIDING}
        | layout.identity_of(options)
    )


def _name(identity: dict[str, Any]) -> str:
    """The hash that ties a saved run to its checkpoint, as it was before there were superchains."""
    named = {k: v for k, v in identity.items() if k != "superchains" or v is not None}
    return hashlib.sha256(json.dumps(named, sort_keys=True).encode()).hexdigest()


def _as_begun(options: SamplerOptions, folder: Path) -> SamplerOptions:
    """The options, with whatever they leave open of the layout as the folder's run has it."""
    begun = Checkpoint(folder / storage.CHECKPOINT, identity={})
    with suppress(UnusableError):  # a damaged checkpoint is dealt with when the folder is prepared
        begun.open()
    return layout.as_begun(options, begun.notes).options


def _asks_for_more(options: SamplerOptions, saved: dict[str, Any]) -> bool:
    new_targets = any(saved.get(key) != getattr(options, key) for key in TARGETS)
    return bool(options.draws > saved["draws"] or (options.has_targets and new_targets))


def _prepare(checkpoint: Checkpoint, name: str, options: SamplerOptions, overwrite: bool) -> None:
    """Open the checkpoint if the run can resume from it, and refuse to overwrite a run unasked."""
    folder = checkpoint.folder.parent
    try:
        checkpoint.open()
    except UnusableError:
        if not overwrite:
            raise
    if (folder / storage.RECORD).exists():
        config, record = ({}, {}) if overwrite and not checkpoint.notes else storage.about(folder)
        same = bool(checkpoint.notes) and record.get("chains") == name
        whole = (folder / storage.REPORT).exists()
        if same and (_asks_for_more(options, config["sampler"]) or not whole):
            return
        if same and not overwrite:
            raise InputError(
                f"{folder} already holds this run, finished. Raise draws to extend it, or replace "
                "it with --overwrite (in Python, overwrite=True)."
            )
        storage.claim(folder, overwrite)
        if same and checkpoint.notes["drawn"] >= config["sampler"]["draws"]:
            checkpoint.notes = {}
    elif not checkpoint.notes:
        storage.claim(folder, overwrite)


def finished_run(problem: Problem, options: SamplerOptions, folder: Path) -> Fit | None:
    """The run in a locked folder, if it is this one and needs no more draws.

    It is known by its record, so its checkpoint may have been deleted.
    """
    if not (folder / storage.RECORD).exists():
        return None
    continuing, (config, record) = _as_begun(options, folder), storage.about(folder)
    same = record.get("chains") == _name(_identity(problem, continuing, folder))
    return load(folder) if same and not _asks_for_more(continuing, config["sampler"]) else None


def fit_in_folder(
    problem: Problem, options: SamplerOptions, folder: Path, overwrite: bool, progress: bool
) -> Fit:
    """Start, continue or extend the run in a folder, and save it there with its report."""
    with storage.locked(folder):
        fit = fit_in_locked_folder(problem, options, folder, overwrite, progress)
        storage.write_report(folder, fit.report())
    return fit


def fit_in_locked_folder(
    problem: Problem,
    options: SamplerOptions,
    folder: Path,
    overwrite: bool,
    progress: bool,
    source: dict[str, Any] | None = None,
    held_out: Data | None = None,
) -> Fit:
    """Like `fit_in_folder`, for a caller that holds the lock and will write the report itself."""
    continuing = _as_begun(options, folder)
    checkpoint = Checkpoint(folder / storage.CHECKPOINT, _identity(problem, continuing, folder))
    _prepare(checkpoint, _name(checkpoint.identity), continuing, overwrite)
    try:
        fit = fit_problem(problem, options, progress, source, checkpoint)
    except UnusableError:
        if not overwrite:
            raise
        checkpoint.notes = {}
        fit = fit_problem(problem, options, progress, source, checkpoint)
    fit = with_held_out(fit, held_out)
    fit.record["chains"] = _name(checkpoint.identity)
    write(fit, folder, with_report=False)
    return fit


def with_held_out(fit: Fit, held_out: Data | None) -> Fit:
    """The fit with any held-out data attached, reduced to the columns that the model uses."""
    if held_out is None:
        return fit
    return replace(fit, held_out=with_only(held_out, fit.data.attributes.columns))
