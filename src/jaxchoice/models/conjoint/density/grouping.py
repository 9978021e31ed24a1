"""Tasks of different sizes, arranged on the host for the screening rules' likelihoods."""

from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.models.conjoint.density.screening import Group, Tasks
from jaxchoice.models.conjoint.density.segments import tables_for
from jaxchoice.models.conjoint.density.thresholds import Candidates

LONGEST_BLOCK = 16
MOST_GROUPS = 3
# Each group adds compile time, so it must cut the size of the padded arrays by about this share.
WORTHWHILE = 0.2


def _widths(sizes: Int[np.ndarray, " task"]) -> Int[np.ndarray, " group"]:
    """The few numbers of alternatives to pad tasks to, one for each group."""
    counts = np.bincount(sizes)
    cuts = np.unique(np.quantile(sizes, np.linspace(0, 1, 21), method="inverted_cdf"))
    options = [
        np.array([*smaller, sizes.max()])
        for number in range(MOST_GROUPS)
        for smaller in combinations(cuts[:-1], number)
    ]

    def cost(widths: np.ndarray) -> float:
        padded_size = counts @ widths[np.searchsorted(widths, np.arange(counts.size))]
        return padded_size * (1 + WORTHWHILE) ** widths.size

    return min(options, key=cost)


def _group(
    data: ChoiceData,
    x: Float[np.ndarray, "row term"],
    has: Bool[np.ndarray, "row level"],
    kept: Bool[np.ndarray, " task"],
    width: int,
) -> Group:
    """The tasks that `kept` marks, padded to `width` alternatives and cut into blocks."""
    subject = data.subject[kept]
    counts = np.bincount(subject)
    slots = min(range(1, LONGEST_BLOCK + 1), key=lambda n: np.ceil(counts / n).sum() * (n + 0.5))
    owner = np.repeat(np.arange(counts.size), -(-counts // slots))
    turn = np.arange(subject.size) - np.searchsorted(subject, subject)
    rows = np.flatnonzero(kept[data.occasion])
    task, alt = (np.cumsum(kept) - 1)[data.occasion[rows]], rows - data.starts[data.occasion[rows]]
    block, slot = np.divmod((np.searchsorted(owner, subject) * slots + turn)[task], slots)

    regressors = np.zeros((x.shape[1], width, slots, owner.size))
    levels = np.zeros((width, has.shape[1], slots, owner.size), bool)
    available = np.zeros((width, slots, owner.size), bool)
    regressors[:, alt, slot, block], levels[alt, :, slot, block] = x[rows].T, has[rows]
    available[0] = available[alt, slot, block] = True
    fields: Any = regressors, available, ~levels, owner
    group = Group(*fields)
    return group._replace(by_subject=tables_for(owner, len(data.subjects))) if on_gpu() else group


def make_tasks(
    data: ChoiceData, x: Float[np.ndarray, "row term"], has: Bool[np.ndarray, "row level"]
) -> Tasks:
    """Arrange each row's regressors and levels for the likelihoods in `screening`."""
    sizes, picked = np.bincount(data.occasion), data.chosen_rows()
    widths, x = _widths(sizes), x - x[picked][data.occasion]
    groups = tuple(
        _group(data, x, has, np.searchsorted(widths, sizes) == number, width)
        for number, width in enumerate(widths)
    )
    firsts = np.searchsorted(data.subject, np.arange(len(data.subjects)))
    fields: Any = (
        np.logical_or.reduceat(has[picked], firsts).T,
        np.logical_or.reduceat(has, data.starts[firsts]).T,
        np.bincount(data.subject).astype(float),
    )
    return Tasks(groups, *fields)


def make_candidates(tasks: Tasks) -> Candidates:
    """Gather the levels that each subject may be screening. They are usually few."""
    possible = np.asarray(tasks.seen & ~tasks.chosen)
    level = np.argsort(~possible, axis=0, kind="stable")[: max(possible.sum(0).max(), 1)]
    real = np.take_along_axis(possible, level, 0)
    has = tuple(
        np.take_along_axis(~np.asarray(group.lacks), level[None, :, None, group.owner], 1)
        & real[:, None, group.owner]
        for group in tasks.groups
    )
    fields: Any = level, real, has
    return Candidates(*fields)
