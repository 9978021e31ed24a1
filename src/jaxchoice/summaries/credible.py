"""The kind of credible interval that tables report, and its probability."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Annotated, ClassVar, Literal

import numpy as np
import pydantic
from arviz_stats.base import array_stats
from jaxtyping import Float

from jaxchoice.settings import Settings

IntervalKind = Literal["equal_tailed", "hdi"]


class CredibleInterval(Settings):
    """The kind of interval and its probability. These are the keys of a config's [summary]."""

    section: ClassVar[str] = "summary"

    interval: IntervalKind = "equal_tailed"
    probability: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.95

    @property
    def is_default(self) -> bool:
        return self.table() == CredibleInterval().table()

    @property
    def _tails(self) -> list[float]:
        # Rounded, since (1 - 0.95) / 2 is not quite 0.025.
        return [round((1 + sign * self.probability) / 2, 12) for sign in (-1, 1)]

    @property
    def _percent(self) -> str:
        return f"{100 * self.probability:.10g}"

    @property
    def columns(self) -> list[str]:
        """The names of its ends, such as q2.5 and q97.5, or hdi99_low and hdi99_high."""
        if self.interval == "hdi":
            return [f"hdi{self._percent}_low", f"hdi{self._percent}_high"]
        return [f"q{100 * tail:.10g}" for tail in self._tails]

    @property
    def in_words(self) -> str:
        """The interval's name in a title, such as '99% highest-density intervals'."""
        return f"{self._percent}% {'highest-density ' * (self.interval == 'hdi')}intervals"

    def ends(self, draws: Float[np.ndarray, "sample item"]) -> dict[str, np.ndarray]:
        """Each item's interval, by column name. It is NaN if any of the item's draws is."""
        if self.interval == "hdi":
            ends, known = np.full((2, draws.shape[1]), np.nan), ~np.isnan(draws).any(0)
            if known.any():
                ends[:, known] = array_stats.hdi(draws[:, known].T, self.probability).T
        else:
            ends = np.quantile(draws, self._tails, axis=0)
        return dict(zip(self.columns, ends, strict=True))


# A family's `predict` summarises its own draws, and its signature has no place for an interval.
# So the interval is passed in a context variable, which holds for one thread until the call ends.
_requested: ContextVar[CredibleInterval | None] = ContextVar("credible_interval", default=None)


def requested() -> CredibleInterval:
    """The interval that the enclosing `reporting` block asked for, or else the default one."""
    return _requested.get() or CredibleInterval()


@contextmanager
def reporting(interval: IntervalKind, probability: float) -> Iterator[CredibleInterval]:
    """Within this block, `naming.intervals` reports that interval."""
    wanted = CredibleInterval(interval=interval, probability=probability)
    token = _requested.set(wanted)
    try:
        yield wanted
    finally:
        _requested.reset(token)
