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
    """Bind the model to the data, and issue any cautions as warnings to the user's code.

    `caller` is the name of the public function, for the error message.
    """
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
    """Fit a model by drawing from its posterior with MCMC.

    Each of the fit's `warnings` is also issued as a `SamplingWarning`. Those about how the input
    was read are of its subclass `InputWarning`, and are issued before sampling.

    Args:
        model: The model, such as a `Logit`.
        data: The data, of the kind that the model takes.
        out: A run folder in which to keep checkpoints and save the fit. The same call then resumes
            after an interruption, and one with more `draws` extends the run.
        overwrite: Whether to replace a finished or a different run in `out`.
        progress: Whether to show a progress bar.
        **options: Any keys of a config's `[sampler]` table. The main ones are `chains` (4),
            `warmup`, the burn-in iterations of each chain (1000), `draws`, the draws kept from each
            chain (1000), `thin` (1) and `seed` (1). With `target_r_hat` or `target_ess`, sampling
            goes on until the target is met, or `max_draws` or `max_minutes` is reached. `method` is
            "default", "published" or "nuts", and `device` is "auto", "cpu" or "gpu". A model may
            have defaults of its own for the keys that are left out. On a GPU, leaving out `chains`
            gives many short chains, which are grouped in `superchains`.

    Returns:
        The fit. Read its `warnings` before relying on it.

    Raises:
        InputError: If the data do not suit the model, a setting is not valid, or `out` holds a run
            that would be lost.

    Examples:
        ```python
        data = jc.ChoiceData.from_wide(jc.datasets.cracker(), subject="id", choice="choice")
        fit = jc.sample(jc.Logit("price + disp + feat"), data, chains=4, draws=2000, seed=1)
        fit.summary()
        ```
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

    without_model_defaults = SamplerOptions(**options.given())
    return (
        without_model_defaults
        if continues_the_run(without_model_defaults) and not continues_the_run(options)
        else options
    )


def issue_warnings(fit: Fit, prefix: str = "") -> None:
    """Issue each of a fit's warnings, as if from the code that called this function's caller."""
    for message in fit.warnings:
        category = InputWarning if message in fit.cautions else SamplingWarning
        warnings.warn(prefix + message, category, stacklevel=3)
