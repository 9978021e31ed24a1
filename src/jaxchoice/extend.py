"""What a model from outside the package builds on. The manual's guide to adding one uses these."""

from jaxchoice.data.formula import Coding, Design, Formula
from jaxchoice.data.identification import refuse_unidentified
from jaxchoice.data.kinds import Data, require, with_only
from jaxchoice.data.labels import places
from jaxchoice.models.base_problem import BaseProblem, ChoiceProblem
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.density import Density
from jaxchoice.models.family_results import Criterion, FamilyResults, Findings
from jaxchoice.models.probabilities import ChoiceProbabilities, LogitProbabilities, RandomUtility
from jaxchoice.models.protocol import Model, PostEstimation, Problem, Sampler, Simulation
from jaxchoice.models.registry import register
from jaxchoice.settings import Positive, Settings
from jaxchoice.summaries.naming import intervals, labelled_draws, one_by_one

__all__ = [
    "BaseProblem",
    "ChoiceProbabilities",
    "ChoiceProblem",
    "ChoiceSets",
    "Coding",
    "Criterion",
    "Data",
    "Density",
    "Design",
    "FamilyResults",
    "Findings",
    "Formula",
    "LogitProbabilities",
    "Model",
    "Positive",
    "PostEstimation",
    "Problem",
    "RandomUtility",
    "Sampler",
    "Settings",
    "Simulation",
    "intervals",
    "labelled_draws",
    "one_by_one",
    "places",
    "refuse_unidentified",
    "register",
    "require",
    "with_only",
]
