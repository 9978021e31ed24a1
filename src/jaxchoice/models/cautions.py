"""Everything that a user should be told about how a model's input was read."""

from collections.abc import Iterator
from contextlib import suppress

from jaxchoice.data import doubts
from jaxchoice.data.expressions import Expression
from jaxchoice.data.formula import Formula
from jaxchoice.data.labels import fold
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Cautioning, Model, Problem


def _factors(model: Model) -> Iterator[Expression]:
    for key in model.formula_keys:
        if isinstance(text := getattr(model, key, None), str):
            with suppress(InputError):  # a model may give a key of this name another meaning
                yield from Formula(text).factors.values()


def cautions_of(problem: Problem) -> list[str]:
    """The cautions of a problem's data, of its columns and formulas, and any of its own."""
    data = problem.data
    found, used = data.cautions + doubts.level_cautions(data), set(map(fold, data.attributes))
    for factor in _factors(problem.model):
        if used.issuperset(map(fold, factor.columns)):
            found += doubts.factor_cautions(factor, data)
    if isinstance(problem, Cautioning):
        found += problem.cautions
    return list(dict.fromkeys(found))
