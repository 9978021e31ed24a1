"""Where a question of economics is asked: one group of situations, or for shares, each cell."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, SamplingWarning
from jaxchoice.models.crowds import Crowd
from jaxchoice.models.lineup import Lineup, alternatives_of, positions
from jaxchoice.models.protocol import Choosing, Crowded, Problem, Question
from jaxchoice.results import demand

OUTSIDE = "(outside)"
# Subjects that the fit does not know are copied until about this many are simulated.
CONSUMERS = 4000
# Draws are thinned to this many probabilities in all, which takes some seconds.
MOST_CELLS, FEWEST_DRAWS = 1e8, 100
# That many cells are for questions that face up to this many lineups.
USUAL_LINEUPS = 4


def thinned(draws: xr.Dataset, most: int) -> xr.Dataset:
    """About `most` draws, evenly spaced along each chain."""
    each = draws.sizes["draw"]
    count = min(max(most // draws.sizes["chain"], 1), each)
    return draws.isel(draw=np.arange(1, count + 1) * each // count - 1)


def choosing(problem: Problem) -> Choosing:
    """The problem, if it can give choice probabilities."""
    if not isinstance(problem, Choosing):
        raise InputError(
            f"The model '{problem.model.kind}' has no `crowds` method, on which this rests. "
            "Compare its predictions for changed data instead."
        )
    return problem


@dataclass(frozen=True, eq=False)
class Market:
    """Some situations, and the draws under which they are faced."""

    problem: Choosing
    draws: xr.Dataset
    question: Question
    data: Data
    keys: dict[str, object]  # of a cell
    observed: ShareData | None = None  # the cell as it was fitted, if `data` has other attributes

    @property
    def unit_name(self) -> str:
        return "product" if isinstance(self.data, ShareData) else "alternative"

    @property
    def has_outside_good(self) -> bool:
        """Whether the crowds have a further, last column, which no lineup lists."""
        return isinstance(self.data, ShareData) and self.data.has_outside_good

    def labels(self, lineup: Lineup) -> list[object]:
        """Of the crowds' columns."""
        return [*lineup.labels, *[OUTSIDE] * self.has_outside_good]

    def crowds(self, lineups: list[Lineup]) -> Iterator[list[Any]]:
        """For each draw, a crowd for each lineup. Draws whose inversion failed are left out."""
        failed, total = 0, self.draws.sizes["chain"] * self.draws.sizes["draw"]
        crowds: list[Crowd]
        unchanged = []
        if self.observed is not None:  # the realised shocks are found from the first lineup
            unchanged = [replace(lineups[0], variants=[self.observed] * len(lineups[0].variants))]
        for crowds in self.problem.crowds(self.draws, [*unchanged, *lineups], self.question):
            if np.isfinite(crowds[0].probability.sum()):
                yield crowds[len(unchanged) :]
            else:
                failed += 1
        where = "".join(f", at {key} {value}" for key, value in self.keys.items())
        if failed == total:
            raise InputError(f"No draw gives finite probabilities{where}. Look for extreme values.")
        if failed:
            message = f"{failed} draws without finite probabilities are left out{where}."
            warnings.warn(message, SamplingWarning, stacklevel=2)

    def indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with the cell's keys before its own."""
        if not self.keys:
            return table
        return pd.concat(
            {tuple(self.keys.values()) if len(self.keys) > 1 else self.keys["period"]: table},
            names=list(self.keys),
        )

    def dense(
        self, lineup: Lineup, evaluate: Callable[..., Float[np.ndarray, " row"]]
    ) -> Float[np.ndarray, "situation alt"]:
        """A function of a lineup's data that gives a value for each row, on the crowds' axes."""
        return np.pad(lineup.dense(evaluate), ((0, 0), (0, int(self.has_outside_good))))

    def thinned(self, most: int) -> "Market":
        """The same market under about `most` of its draws."""
        return replace(self, draws=thinned(self.draws, most))

    def affordable(self, lineups: int) -> "Market":
        """The same market under as many draws as can face that many lineups in some seconds."""
        cells = Lineup.of(self.data).available.size * max(lineups / USUAL_LINEUPS, 1)
        return self.thinned(max(int(MOST_CELLS // cells), FEWEST_DRAWS))


def _copied(data: Any) -> Data:
    """With every subject many times over, so that a few stand for the population."""
    situations, subjects = positions(data)[0].max() + 1, len(data.subjects)
    copies = int(min(np.ceil(CONSUMERS / subjects), max(10 * CONSUMERS // situations, 1)))

    def tiled(name: str, step: int = 0) -> np.ndarray:
        return (getattr(data, name) + step * np.arange(copies)[:, None]).ravel()

    fields = {
        "attributes": pd.concat([data.attributes] * copies),
        "subject": tiled("subject", subjects),
        "subjects": data.subjects[np.tile(np.arange(subjects), copies)],
    }
    if isinstance(data, CaseData):
        return replace(data, choice=None, **fields)
    fields["alternative"] = tiled("alternative")
    if isinstance(data, ChoiceData):
        fields["occasions"] = data.occasions[np.tile(np.arange(situations), copies)]
        return replace(data, occasion=tiled("occasion", situations), choice=None, **fields)
    return replace(data, signs=tiled("signs"), **fields)


def markets(
    problem: Problem, draws: xr.Dataset, question: Question, data: Data | None
) -> list[Market]:
    """For shares, the cells that the question names. Otherwise `data`, by default the fitted."""
    problem, fitted = choosing(problem), problem.data
    if isinstance(fitted, ShareData):
        draws, found = thinned(draws, question.draws), []
        asked = fitted if data is None else require(ShareData, data)
        for cell in demand.cells(asked, question.market, question.period):
            observed = None
            if data is not None:
                observed, cell = demand.as_fitted_and_as_given(fitted, cell)
            keys = cell.keys().drop(columns=["product", "share"]).astype(object).iloc[0].to_dict()
            own = draws
            if isinstance(problem, Crowded) and "draws" not in question.model_fields_set:
                size = problem.crowd_size(len(cell.products)) * len(cell.products)
                own = thinned(draws, max(int(MOST_CELLS // size), FEWEST_DRAWS))
            found.append(Market(problem, own, question, cell, keys, observed))
        return found
    if given := {"market", "period", "shocks"} & question.model_fields_set:
        raise InputError(f"`{min(given)}` is for share data alone. Leave it out.")
    data = fitted if data is None else _copied(require(type(fitted), data))
    if isinstance(data, CaseData):
        data = replace(data, choice=None, alternatives=alternatives_of(fitted))
    cells = (positions(data)[0].max() + 1) * len(alternatives_of(data))
    most = min(question.draws, max(int(MOST_CELLS // cells), FEWEST_DRAWS))
    return [Market(problem, thinned(draws, most), question, data, {})]
