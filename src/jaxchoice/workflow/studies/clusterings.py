"""Comparing a clustered logit's predictions with those of the standard logit and a naive model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.kinds import require
from jaxchoice.data.labels import places
from jaxchoice.engine.devices import preferring
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Model
from jaxchoice.results.comparison import standard_error
from jaxchoice.results.fit import Fit
from jaxchoice.results.fitting import fit_problem
from jaxchoice.results.sampling import issue_warnings


@dataclass(frozen=True, eq=False)
class ClusterComparison:
    """The result of `compare_clusterings`: how well each variant of a clustered logit predicts.

    Attributes:
        table: A row for each variant, and a last row for the naive model, which predicts the
            training data's shares for everyone. `log_score` is the mean log probability of the
            held-out outcomes, and `hit_rate` is how often the likeliest outcome was chosen.
            `fitted_log_score` and `fitted_hit_rate` are the same for the training data. `gain` is
            the log score less the standard logit's, and `gain_se` is its standard error. `r_hat`
            and `ess_bulk` are each fit's worst.
        fits: Each variant's fit, by its value of `cluster`.

    Examples:
        ```python
        model = jc.ClusteredLogit("age")
        data = model.simulate(subjects=300, outcomes=6, outcome_clusters=2).data
        comparison = jc.compare_clusterings(model, *data.split_subjects(0.3))
        print(comparison.table[["log_score", "gain", "gain_se"]])
        ```
    """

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
        logs = pd.DataFrame({name: per_case["log_score"] for name, per_case in scores.items()})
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
    """Fit each variant of a clustered logit, and compare their predictions of held-out cases.

    The variants set `cluster` to "both", "outcomes", "levels" and "none", which is the standard
    multinomial logit. A model with no `categorical` has only "outcomes" and "none".

    Args:
        model: A `ClusteredLogit`. Its own value of `cluster` is ignored.
        data: The cases to fit.
        held_out: The cases to predict, with their outcomes.
        progress: Show a progress bar.
        **options: The sampler's settings, as for `sample`, such as `chains`, `warmup`, `draws` and
            `seed`.

    Returns:
        The `fits`, and a `table` of log scores and hit rates with a row for each variant and one
            for a naive model.

    Examples:
        ```python
        model = jc.ClusteredLogit("age")
        data = model.simulate(subjects=300, outcomes=6, outcome_clusters=2).data
        training, held_out = data.split_subjects(0.3)
        print(jc.compare_clusterings(model, training, held_out))
        ```
    """
    settings = SamplerOptions(**options).with_defaults(model.sampler_defaults)
    if "cluster" not in type(model).model_fields:
        raise InputError(f"The model '{model.kind}' has no such variants. Use ClusteredLogit.")
    require(CaseData, held_out).choices()
    keys, fits = model.table(), {}
    names = (
        ["both", "outcomes", "levels", "none"] if "categorical" in keys else ["outcomes", "none"]
    )
    with preferring(settings.device):
        problems: dict[str, Any] = {
            n: type(model)(**keys | {"cluster": n}).bind(data) for n in names
        }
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
    per_case = np.broadcast_to(probabilities, (chosen.size, len(outcomes)))
    with np.errstate(divide="ignore"):
        logs = np.log(per_case[np.arange(chosen.size), chosen])
    return pd.DataFrame({"log_score": logs, "hit_rate": probabilities.argmax(1) == chosen})


def naive_scores(fitted: CaseData, data: CaseData) -> pd.DataFrame:
    """`case_scores` for a model that predicts the fitted data's shares for everyone.

    An outcome that nobody chose counts as half a case, so that its log probability is finite.
    """
    counts = np.bincount(fitted.choices(), minlength=len(fitted.alternatives)).clip(0.5)
    return case_scores(counts[None] / counts.sum(), fitted.alternatives, data)
