"""What a `Problem` does unless it says otherwise."""

from jaxchoice import _compat
from jaxchoice.models.protocol import Draws


class BaseProblem:
    """A base for problems, with the parts of the protocol that have a usual answer."""

    crowds = _compat.crowds

    def describe(self) -> dict[str, str]:
        """How the data were read, as labelled lines of text."""
        return {}

    def warnings(self, stats: Draws) -> list[str]:
        """Troubles particular to this model, each with what to try."""
        return []
