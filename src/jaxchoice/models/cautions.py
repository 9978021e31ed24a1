"""Warnings that a model's data or formulas may not have been read as the user intended."""

from collections.abc import Iterator
from contextlib import suppress

from jaxchoice.data import doubts
from jaxchoice.data.expressions import Expression
from jaxchoice.data.formula import Formula
from jaxchoice.data.labels import fold
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Cautioning, Model, Problem


def _factors(model: Model) -> Iterator[Expression]:
    """The factors of all the model's formulas, such as `price` and `log(income)`."""
    for key in model.formula_keys:
        if isinstance(text := getattr(model, key, None), str):
            with suppress(InputError):  # a model may give a key of this name another meaning
                yield from Formula(text).factors.values()


def cautions_of(problem: Problem) -> list[str]:
    """All the cautions about a problem's data and formulas, and its own, without repeats."""
    data = problem.data
    cautions, used = data.cautions + doubts.level_cautions(data), set(map(fold, data.attributes))
    for factor in _factors(problem.model):
        if used.issuperset(map(fold, factor.columns)):
            cautions += doubts.factor_cautions(factor, data)
    if isinstance(problem, Cautioning):
        cautions += problem.cautions
    return list(dict.fromkeys(cautions))
