"""Choosing the number of segments."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxchoice.data.kinds import Data, require
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Model, Problem
from jaxchoice.results.fit import Fit
from jaxchoice.results.fitting import fit_problem
from jaxchoice.results.sampling import issue_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class SegmentComparison:
    """A row of `table`, and one of `fits`, for each number of segments."""

    table: pd.DataFrame
    fits: dict[int, Fit]

    @classmethod
    def of(cls, fits: dict[int, Fit], held_out: PickAnyData | None) -> "SegmentComparison":
        """Score fits to the same data."""
        table = pd.DataFrame({count: fit.segments.criteria() for count, fit in fits.items()}).T
        if held_out is not None:
            scores = pd.DataFrame({k: fit.log_predictive(held_out) for k, fit in fits.items()})
            table["held_out"] = scores.mean()
            table["held_out_se"] = scores.sub(scores[scores.mean().idxmax()], axis=0).sem()
        table["r_hat"] = [fit.summary()["r_hat"].max() for fit in fits.values()]
        table["ess_bulk"] = [fit.summary()["ess_bulk"].min() for fit in fits.values()]
        return cls(table.astype({"parameters": int}).rename_axis("segments"), fits)

    def plot(self) -> "Figure":
        """Each criterion against the number of segments."""
        from jaxchoice.workflow.studies import plots

        return plots.criteria(self.table)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format)


def candidates(
    model: Model, data: Data, segments: Iterable[int], held_out: float, seed: int
) -> tuple[dict[int, Problem], PickAnyData | None]:
    """The problem for each number of segments, all checked before any is fitted; and the rest."""
    if "segments" not in type(model).model_fields:
        raise InputError(f"The model '{model.kind}' has no segments. Use a probit mixture.")
    if not isinstance(segments, Iterable) or not (counts := sorted(set(segments))):
        raise InputError("segments must list the numbers to try, as in [1, 2, 3] or range(1, 4).")
    data = require(PickAnyData, data)
    training, rest = data.split_subjects(held_out, seed) if held_out else (data, None)
    models = (type(model)(**model.table() | {"segments": count}) for count in counts)
    return {int(k): own.bind(training) for k, own in zip(counts, models, strict=True)}, rest


def compare_segments(
    model: Model,
    data: PickAnyData,
    segments: Iterable[int] = (1, 2, 3, 4),
    *,
    held_out: float = 0.2,
    progress: bool = True,
    **options: Any,
) -> SegmentComparison:
    """Fit a mixture with each number of segments, and tabulate DIC, BIC and the held-out score.

    A random share `held_out` of the subjects, which may be zero, is kept out of every fit. The
    score is their mean log predictive probability, and `held_out_se` is the standard error of its
    gap to the best. `options` are those of `sample`.
    """
    settings = SamplerOptions(**options)
    problems, rest = candidates(model, data, segments, held_out, settings.seed)
    settings = settings.with_defaults(model.sampler_defaults)
    fits = {count: fit_problem(problem, settings, progress) for count, problem in problems.items()}
    for count, fit in fits.items():
        issue_warnings(fit, f"With segments = {count}: ")
    return SegmentComparison.of(fits, rest)
