"""Finding a config's unanswerable questions before sampling, by asking them of stand-in draws.

The real methods do the checking, so the messages are those that the real answers would give.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxchoice._xla.contexts import working_on
from jaxchoice.engine.devices import preferring
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem
from jaxchoice.results.checks import prior_draws
from jaxchoice.results.fit import Fit
from jaxchoice.results.saved_answers import Question
from jaxchoice.workflow.questions.answering import answer
from jaxchoice.workflow.questions.reading import blaming

# The beginnings of refusals that depend on the parameters' values, which only the posterior knows.
ABOUT_THE_DRAWS = (
    "No draw gives finite probabilities",
    "Nobody would choose",
    "Some subjects are left with nothing that they consider",
    "No consumer's utility falls with",
)
SMALLEST, LARGEST = 1e-3, 10.0


def _moderated(values: xr.DataArray) -> xr.DataArray:
    """The values with their signs, but none of them zero or huge.

    Under variable selection or a vague prior, a draw's coefficient can be exactly zero or be lost
    in the rounding of another. Utility would then seem to have no slope in its variable.
    """
    if values.dtype.kind != "f":
        return values
    return values.copy(
        data=np.copysign(np.abs(values.values).clip(SMALLEST, LARGEST), values.values)
    )


def _stand_in_draws(problem: Problem) -> list[xr.Dataset]:
    """A moderated draw from the prior, and another as it was drawn."""
    try:
        with working_on():
            draws = prior_draws(problem, 2, seed=1)
    except Exception:  # a model need not have prior draws, and names can be checked without any
        return [xr.Dataset(coords={"chain": [0], "draw": [0]})]
    return [draws.isel(draw=[0]).map(_moderated, keep_attrs=True), draws.isel(draw=[1])]


def _refusal(fit: Fit, question: Question) -> InputError | None:
    """The fit's refusal of the question, unless other draws might have an answer."""
    try:
        answer(fit, question)
    except InputError as error:
        return None if str(error).startswith(ABOUT_THE_DRAWS) else error
    except Exception:  # odd draws can break anything, and that must not stop a sound run
        return None
    return None


def rehearse(
    problem: Problem, options: SamplerOptions, source: dict[str, Any], questions: Sequence[Question]
) -> None:
    """Raise the `InputError` of the first question that every stand-in refuses."""
    if not questions:
        return
    # Warnings about draws from the prior say nothing about the real answers.
    with warnings.catch_warnings(action="ignore"), preferring(options.device):
        nothing = xr.Dataset()
        fits = [
            Fit(problem.model, problem.data, options, draws, nothing, nothing, {}, source)
            for draws in _stand_in_draws(problem)
        ]
        for fit in fits:
            vars(fit)["_problem"] = problem  # binding the model again can be slow
        for question in questions:
            refusal = _refusal(fits[0], question)
            if refusal and all(_refusal(fit, question) for fit in fits[1:]):
                with blaming(question.heading):
                    raise refusal
