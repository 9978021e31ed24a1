"""Bayesian choice models in JAX.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxchoice.errors import InputError, SamplingWarning

if TYPE_CHECKING:
    from jaxchoice.data import datasets
    from jaxchoice.data.choice_data import ChoiceData
    from jaxchoice.data.share_data import ShareData
    from jaxchoice.models.blp.model import BLP
    from jaxchoice.models.conjoint.model import (
        ConjunctiveScreening,
        EconomicScreening,
        EliminationByAspects,
    )
    from jaxchoice.models.logit.model import ConsiderationLogit, Logit
    from jaxchoice.results.fit import Fit, load
    from jaxchoice.results.sampling import sample
    from jaxchoice.workflow.config import read_config

_HOMES = {
    "BLP": "models.blp.model",
    "ChoiceData": "data.choice_data",
    "ConjunctiveScreening": "models.conjoint.model",
    "ConsiderationLogit": "models.logit.model",
    "EconomicScreening": "models.conjoint.model",
    "EliminationByAspects": "models.conjoint.model",
    "Fit": "results.fit",
    "Logit": "models.logit.model",
    "ShareData": "data.share_data",
    "load": "results.fit",
    "read_config": "workflow.config",
    "sample": "results.sampling",
}

__all__ = [
    "BLP",
    "ChoiceData",
    "ConjunctiveScreening",
    "ConsiderationLogit",
    "EconomicScreening",
    "EliminationByAspects",
    "Fit",
    "InputError",
    "Logit",
    "SamplingWarning",
    "ShareData",
    "datasets",
    "load",
    "read_config",
    "sample",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("jaxchoice.data.datasets")
    if name in _HOMES:
        return getattr(import_module(f"jaxchoice.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxchoice' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
