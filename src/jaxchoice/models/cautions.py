"""Everything that a user should be told about how a model's input was read."""

from jaxchoice.models.protocol import Cautioning, Problem


def cautions_of(problem: Problem) -> list[str]:
    """The cautions of a problem's data, and any of its own."""
    found = problem.data.cautions
    if isinstance(problem, Cautioning):
        found += problem.cautions
    return list(dict.fromkeys(found))
