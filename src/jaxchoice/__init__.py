"""Bayesian choice models in JAX.

Names are imported on first use, so that the command line starts without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxchoice import _compat
from jaxchoice.errors import InputError, InputWarning, PredictionWarning, SamplingWarning

if TYPE_CHECKING:
    from jaxchoice.data import datasets
    from jaxchoice.data.case_data import CaseData
    from jaxchoice.data.choice_data import ChoiceData
    from jaxchoice.data.files.tables import read_table
    from jaxchoice.data.pick_any_data import PickAnyData
    from jaxchoice.data.share_data import ShareData
    from jaxchoice.models.blp.model import BLP
    from jaxchoice.models.clustered.cluster_counts import (
        cluster_count_prior,
        concentration_for,
        truncation_error,
    )
    from jaxchoice.models.clustered.model import ClusteredLogit
    from jaxchoice.models.conjoint.model import (
        ConjunctiveScreening,
        EconomicScreening,
        EliminationByAspects,
    )
    from jaxchoice.models.logit.model import ConsiderationLogit, Logit
    from jaxchoice.models.probit.model import ProbitMixture
    from jaxchoice.results.checks import prior_check
    from jaxchoice.results.comparison import compare
    from jaxchoice.results.fit import Fit, load
    from jaxchoice.results.log_density import LogDensity, log_density
    from jaxchoice.results.mode.estimate import Mode, find_mode
    from jaxchoice.results.multimodality import SeparateModes
    from jaxchoice.results.sampling import sample
    from jaxchoice.workflow.config import read_config
    from jaxchoice.workflow.studies.clusterings import compare_clusterings
    from jaxchoice.workflow.studies.segments import compare_segments
    from jaxchoice.workflow.sweeps.running import sweep

_compat.serve_moved_modules()

_HOMES = {
    "BLP": "models.blp.model",
    "CaseData": "data.case_data",
    "ChoiceData": "data.choice_data",
    "ClusteredLogit": "models.clustered.model",
    "ConjunctiveScreening": "models.conjoint.model",
    "ConsiderationLogit": "models.logit.model",
    "EconomicScreening": "models.conjoint.model",
    "EliminationByAspects": "models.conjoint.model",
    "Fit": "results.fit",
    "LogDensity": "results.log_density",
    "Logit": "models.logit.model",
    "Mode": "results.mode.estimate",
    "PickAnyData": "data.pick_any_data",
    "ProbitMixture": "models.probit.model",
    "SeparateModes": "results.multimodality",
    "ShareData": "data.share_data",
    "cluster_count_prior": "models.clustered.cluster_counts",
    "compare": "results.comparison",
    "compare_clusterings": "workflow.studies.clusterings",
    "compare_segments": "workflow.studies.segments",
    "concentration_for": "models.clustered.cluster_counts",
    "find_mode": "results.mode.estimate",
    "load": "results.fit",
    "log_density": "results.log_density",
    "prior_check": "results.checks",
    "read_config": "workflow.config",
    "read_table": "data.files.tables",
    "sample": "results.sampling",
    "sweep": "workflow.sweeps.running",
    "truncation_error": "models.clustered.cluster_counts",
}

__all__ = [
    "BLP",
    "CaseData",
    "ChoiceData",
    "ClusteredLogit",
    "ConjunctiveScreening",
    "ConsiderationLogit",
    "EconomicScreening",
    "EliminationByAspects",
    "Fit",
    "InputError",
    "InputWarning",
    "LogDensity",
    "Logit",
    "Mode",
    "PickAnyData",
    "PredictionWarning",
    "ProbitMixture",
    "SamplingWarning",
    "SeparateModes",
    "ShareData",
    "cluster_count_prior",
    "compare",
    "compare_clusterings",
    "compare_segments",
    "concentration_for",
    "datasets",
    "find_mode",
    "load",
    "log_density",
    "prior_check",
    "read_config",
    "read_table",
    "sample",
    "sweep",
    "truncation_error",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("jaxchoice.data.datasets")
    if name in _HOMES:
        return getattr(import_module(f"jaxchoice.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxchoice' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
