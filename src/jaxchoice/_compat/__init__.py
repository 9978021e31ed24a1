"""Everything that keeps programs written for an earlier release working, and nothing else.

This file holds tables of names, and loads nothing until one is asked for. `released` holds the
functions and protocols whose form has changed too.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Modules that have moved whole. All paths here are within `jaxchoice`.
MOVED_MODULES = {
    "kernels.linalg": "_xla.linalg",
    "kernels.regrouping": "kernels.reversible_jump",
    "kernels.slice": "kernels.slice_sampling",
    "models.blp.inversion": "models.blp.integration.inversion",
    "models.cluster_counts": "models.clustered.cluster_counts",
    "models.conjoint.elimination": "models.conjoint.density.elimination",
    "models.crowds": "models.probabilities",
    "models.lineup": "models.choice_sets",
    "models.naming": "summaries.naming",
    "results.cluster_comparison": "workflow.studies.clusterings",
    "results.clusters": "models.clustered.results",
    "results.consideration": "models.logit.results",
    "results.scenario": "results.economics.scenario",
    "results.segment_comparison": "workflow.studies.segments",
    "results.segments": "models.probit.results",
}
# Names that have changed, or have moved on their own.
MOVED_NAMES = {
    "kernels.regrouping.BaseLaw": "kernels.reversible_jump:BaseDistribution",
    "models.crowds.Crowd": "models.probabilities:ChoiceProbabilities",
    "models.crowds.GivenCrowd": "models.probabilities:GivenProbabilities",
    "models.crowds.LogitCrowd": "models.probabilities:LogitProbabilities",
    "models.crowds.ProbitCrowd": "models.probit.predict:ProbitProbabilities",
    "models.crowds.UtilityCrowd": "models.probabilities:RandomUtility",
    "models.lineup.Lineup": "models.choice_sets:ChoiceSets",
    "models.protocol.Clustering": "models.clustered.results:Clustering",
    "models.protocol.Integrating": "models.blp.checks:Integrating",
    "models.protocol.Question": "models.protocol:PostEstimation",
    "models.protocol.Screening": "models.conjoint.results:Screening",
    "models.protocol.Segmenting": "models.probit.results:Segmenting",
} | {
    path: f"_compat.released:{path.rpartition('.')[2]}"
    for path in (
        "kernels.hierarchy.draw_trends",
        "kernels.hierarchy.move_subjects",
        "kernels.hmc.hmc_step",
        "kernels.hmc.hmc_step_by_force",
        "kernels.regrouping.split_or_merge",
        "kernels.slice.slice_step",
        "kernels.spike_slab.update_spike_slab",
        "kernels.split_merge.split_merge",
        "kernels.sticks.move_weights",
        "kernels.tailored.tailored_step",
        "kernels.uniform_correlation.update_correlation",
        "models.protocol.Choosing",
    )
}
# The names that an older model gives to the protocol's methods.
RELEASED_METHODS = {"choice_probabilities": "crowds"}


def released_names(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a module, which finds the names that it used to have."""
    path = module.removeprefix("jaxchoice.")

    def find(name: str) -> Any:
        if home := MOVED_NAMES.get(f"{path}.{name}"):
            return resolve_name(f"jaxchoice.{home}")
        if path in MOVED_MODULES and name != "__path__":
            return getattr(import_module(f"jaxchoice.{MOVED_MODULES[path]}"), name)
        raise AttributeError(f"module '{module}' has no attribute '{name}'")

    return find


class _MovedModules:
    """Lets Python import a module by a path that it no longer has."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        moved = name.startswith("jaxchoice.") and name.removeprefix("jaxchoice.") in MOVED_MODULES
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = released_names(module.__name__)


def serve_moved_modules() -> None:
    """Make the paths in `MOVED_MODULES` importable. No other import is affected."""
    sys.meta_path.insert(0, _MovedModules())


def method_of(problem: object, name: str) -> Any:
    """One of the protocol's methods under either of its names, or `None`."""
    return getattr(problem, name, None) or getattr(problem, RELEASED_METHODS[name], None)


def crowds(self: Any, draws: Any, lineups: Any, question: Any) -> Any:
    """A problem's `choice_probabilities`, as it was first named."""
    return self.choice_probabilities(draws, lineups, question)


def implied_results(problem: object, draws: object) -> Any:
    """See `released.implied_results`."""
    return import_module("jaxchoice._compat.released").implied_results(problem, draws)
