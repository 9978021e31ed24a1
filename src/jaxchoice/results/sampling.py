"""From a model and data to a `Fit`."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxchoice.data.kinds import Data
from jaxchoice.data.notes import notes_of, with_notes
from jaxchoice.engine.checkpoints import Checkpoint
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, InputWarning, SamplingWarning
from jaxchoice.models.cautions import cautions_of
from jaxchoice.models.protocol import Model, Problem
from jaxchoice.results import storage
from jaxchoice.results.display import sampling_troubles
from jaxchoice.results.fit import Fit
from jaxchoice.results.fitting import fit_problem
from jaxchoice.results.resuming import fit_in_folder


def bound(model: Model, data: Data, caller: str) -> Problem:
    """The model bound to the data. Whoever called `caller` is warned of any doubts about them."""
    if not isinstance(model, Model) or not isinstance(data, Data):
        raise InputError(
            f"{caller} takes a model and data, not {type(model).__name__} and "
            f"{type(data).__name__}. Read a table with ChoiceData, ShareData, PickAnyData or "
            "CaseData first."
        )
    if notes_of(data.attributes).first_format:  # a new fit to an old run's data gets every check
        data = replace(data, attributes=with_notes(data.attributes, first_format=False))
    problem = model.bind(data)
    for caution in cautions_of(problem):
        warnings.warn(caution, InputWarning, stacklevel=3)
    return problem


def sample(
    model: Model,
    data: Data,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Draw from a model's posterior. Each of `fit.warnings` is also a `SamplingWarning`.

    Those about how the input was read are of its subclass `InputWarning`, and come before sampling.

    Args:
        out: A run folder to keep checkpoints in, and to save the fit in. The same call then goes
            on after an interruption, and one with more `draws` extends the run.
        overwrite: Replace a finished or a different run in `out`.
        progress: Show a progress bar.
        options: Any keys of a config's [sampler] table, such as chains, warmup, draws and seed.
            A model may have defaults of its own for those that are left out.
    """
    asked = SamplerOptions(**options)
    problem = bound(model, data, "sample")
    settings = asked.with_defaults(model.sampler_defaults)
    if out is None:
        fit = fit_problem(problem, settings, progress)
    else:
        settings = options_in_folder(settings, Path(out), overwrite)
        fit = fit_in_folder(problem, settings, Path(out), overwrite, progress)
    for trouble in sampling_troubles(fit):
        warnings.warn(trouble, SamplingWarning, stacklevel=2)
    return fit


def options_in_folder(options: SamplerOptions, folder: Path, overwrite: bool) -> SamplerOptions:
    """The options without the model's own defaults, if the folder's run was begun without them.

    Such a run could not otherwise go on, since its warm-up would differ.
    """
    if overwrite:
        return options
    checkpoint = Checkpoint(folder / storage.CHECKPOINT, identity={})
    checkpoint.open()
    begun_with = checkpoint.notes.get("identity", {})

    def continues_the_run(candidate: SamplerOptions) -> bool:
        return all(begun_with.get(key, value) == value for key, value in candidate)

    usual = SamplerOptions(**options.given())
    return usual if continues_the_run(usual) and not continues_the_run(options) else options


def issue_warnings(fit: Fit, prefix: str = "") -> None:
    """Warn the code that called this function's caller."""
    for message in fit.warnings:
        category = InputWarning if message in fit.cautions else SamplingWarning
        warnings.warn(prefix + message, category, stacklevel=3)
