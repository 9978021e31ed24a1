"""Whether clustering predicts better than the standard and the naive model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.kinds import require
from jaxchoice.data.labels import places
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Model
from jaxchoice.results.comparison import standard_error
from jaxchoice.results.fit import Fit
from jaxchoice.results.fitting import fit_problem
from jaxchoice.results.sampling import issue_warnings


@dataclass(frozen=True, eq=False)
class ClusterComparison:
    """A row of `table` for each of `fits`, and one for the naive model."""

    table: pd.DataFrame
    fits: dict[str, Fit]

    @classmethod
    def of(cls, fits: dict[str, Fit], held_out: CaseData) -> "ClusterComparison":
        """Score fits to the same data. Gains are over the last of them."""
        training = require(CaseData, next(iter(fits.values())).data)
        outcomes, parts = training.alternatives, {}
        for prefix, data in {"fitted_": training, "": held_out}.items():
            scores = {}
            for name, fit in fits.items():
                probabilities = (
                    fit.predict(data)["probability"].to_numpy().reshape(-1, len(outcomes))
                )
                scores[name] = case_scores(probabilities, outcomes, data)
            scores["naive"] = naive_scores(training, data)
            parts[prefix] = pd.DataFrame({k: v.mean() for k, v in scores.items()}).T.add_prefix(
                prefix
            )
        logs = pd.DataFrame({name: own["log_score"] for name, own in scores.items()})
        gains = logs.sub(logs[list(fits)[-1]], axis=0)
        table = pd.concat(parts.values(), axis=1).assign(
            gain=gains.mean(),
            gain_se=standard_error(gains, held_out.subject),
            r_hat=pd.Series({name: fit.summary()["r_hat"].max() for name, fit in fits.items()}),
            ess_bulk=pd.Series(
                {name: fit.summary()["ess_bulk"].min() for name, fit in fits.items()}
            ),
        )
        return cls(table.rename_axis("cluster"), fits)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format, na_rep="-")


def compare_clusterings(
    model: Model, data: CaseData, held_out: CaseData, *, progress: bool = True, **options: Any
) -> ClusterComparison:
    """Fit each variant of a clustered logit, and tabulate log scores and hit rates.

    `gain` is the held-out log score less that of the standard logit, whose row is "none".
    `options` are those of `sample`.
    """
    settings = SamplerOptions(**options).with_defaults(model.sampler_defaults)
    if "cluster" not in type(model).model_fields:
        raise InputError(f"The model '{model.kind}' has no such variants. Use ClusteredLogit.")
    require(CaseData, held_out).choices()
    keys, fits = model.table(), {}
    names = (
        ["both", "outcomes", "levels", "none"] if "categorical" in keys else ["outcomes", "none"]
    )
    problems: dict[str, Any] = {n: type(model)(**keys | {"cluster": n}).bind(data) for n in names}
    problems["none"].check_new(held_out)
    for name, problem in problems.items():
        fits[name] = fit_problem(problem, settings, progress)
        issue_warnings(fits[name], f'With cluster = "{name}": ')
    return ClusterComparison.of(fits, held_out)


def case_scores(
    probabilities: Float[np.ndarray, "#case outcome"], outcomes: pd.Index, data: CaseData
) -> pd.DataFrame:
    """Each case's log probability of its outcome, and whether that was the likeliest."""
    chosen = places(data.alternatives, outcomes)[data.choices()]
    every = np.broadcast_to(probabilities, (chosen.size, len(outcomes)))
    with np.errstate(divide="ignore"):
        logs = np.log(every[np.arange(chosen.size), chosen])
    return pd.DataFrame({"log_score": logs, "hit_rate": probabilities.argmax(1) == chosen})


def naive_scores(fitted: CaseData, data: CaseData) -> pd.DataFrame:
    """`case_scores` for the shares of the fitted cases. An unchosen outcome gets half a case."""
    counts = np.bincount(fitted.choices(), minlength=len(fitted.alternatives)).clip(0.5)
    return case_scores(counts[None] / counts.sum(), fitted.alternatives, data)
