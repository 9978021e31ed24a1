"""Experiments 1 to 4 of Nibbering's appendix: its Tables 2 and 3, and its Figure 1."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import ROOT, TARGETS, fit_all, report
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.clustered.plots import count_plot
from jaxchoice.models.protocol import Simulation
from jaxchoice.summaries.naming import flatten
from jaxchoice.workflow.studies.clusterings import ClusterComparison

CONFIG, HELD_OUT = ROOT / "experiments/papers/nibbering/configs/fifty_outcomes.toml", 10_000
VARIANTS = ["both", "outcomes", "levels", "none"]
OPTIONS = SamplerOptions(warmup=300, draws=400, subject_draws=400, **TARGETS)
CHANGES = {
    1: [],
    2: ["prior.outcome_concentration=12.24", "prior.level_concentration=15.10"],
    3: ["prior.beta_variance=2", "prior.level_variance=2"],
    4: [],
}
# The appendix's figures for the variants, and then for the naive model.
PAPER = {
    "fitted_log_score": [
        [-3.390, -3.386, -3.405, -3.419, -3.758],
        [-3.384, -3.391, -3.406, -3.419, -3.758],
        [-3.394, -3.421, -3.410, -3.413, -3.758],
        [-3.529, -3.579, -3.538, -3.446, -3.726],
    ],
    "fitted_hit_rate": [
        [0.085, 0.086, 0.085, 0.084, 0.054],
        [0.087, 0.087, 0.085, 0.084, 0.054],
        [0.090, 0.088, 0.084, 0.081, 0.054],
        [0.078, 0.065, 0.068, 0.080, 0.058],
    ],
    "log_score": [
        [-3.408, -3.422, -3.475, -3.512, -3.763],
        [-3.403, -3.422, -3.478, -3.512, -3.763],
        [-3.413, -3.448, -3.491, -3.525, -3.763],
        [-3.653, -3.730, -3.793, -3.760, -3.807],
    ],
    "hit_rate": [
        [0.090, 0.090, 0.085, 0.081, 0.051],
        [0.091, 0.088, 0.086, 0.081, 0.051],
        [0.090, 0.088, 0.084, 0.079, 0.051],
        [0.065, 0.044, 0.053, 0.059, 0.051],
    ],
    "MSE": [
        [0.264, 0.768, 0.475, 0.672],
        [0.258, 0.807, 0.476, 0.672],
        [0.325, 1.360, 0.444, 0.661],
        [1.185, 2.886, 1.161, 1.067],
    ],
    "IQR": [
        [0.342, 0.515, 0.533, 0.811],
        [0.352, 0.511, 0.532, 0.811],
        [0.239, 0.513, 0.616, 0.999],
        [0.129, 0.730, 0.283, 1.157],
    ],
}


def simulate(cases: int = 4000, seed: int = 1) -> tuple[Simulation, jc.CaseData, jc.CaseData]:
    """The truth, the first `cases` cases, and the last 10,000."""
    sizes = [f"simulate.subjects={4000 + HELD_OUT}", f"simulate.seed={seed}"]
    made, number = jc.read_config(CONFIG, sizes).simulate(), np.arange(4000 + HELD_OUT)
    return made, made.data.take(number < cases), made.data.take(number >= 4000)


def true_score(made: Simulation, data: jc.CaseData) -> float:
    return float(np.log(made.latent["probability"].values[data.attributes.index]).mean())


def errors(result: jc.Fit, made: Simulation) -> dict[str, float]:
    """As in Table 3, the MSE is that of the draws, and so holds their variance."""
    names, draws = flatten(result.posterior[["constant", "beta"]])
    gaps = draws.reshape(len(names), -1) - made.truth[names].to_numpy()[:, None]
    return {
        "MSE": (gaps**2).mean(),
        "IQR": np.diff(np.quantile(gaps, [0.25, 0.75], axis=1), axis=0).mean(),
        "MSE of the mean": (gaps.mean(1) ** 2).mean(),
    }


def main() -> None:
    figure, tables = Figure(figsize=(11, 10), layout="constrained"), {}
    for (number, changes), row in zip(CHANGES.items(), figure.subplots(4, 2), strict=True):
        made, training, held_out = simulate(400 if number == 4 else 4000)
        cells = {
            name: (
                jc.read_config(CONFIG, [*changes, f"model.cluster={name}"]).model,
                training,
                OPTIONS,
            )
            for name in VARIANTS
        }
        fits = fit_all(f"fifty_outcomes_{number}", cells)
        table = ClusterComparison.of(fits, held_out).table
        table = table.join(pd.DataFrame({k: errors(own, made) for k, own in fits.items()}).T)
        for measure, values in PAPER.items():
            table[f"{measure}, paper"] = pd.Series(
                dict(zip(table.index, values[number - 1], strict=False))
            )
        scores = [true_score(made, data) for data in (training, held_out)]
        table.loc["true", ["fitted_log_score", "log_score"]] = scores
        tables[number] = table
        for side, axes in zip(("outcomes", "levels"), row, strict=True):
            count_plot(
                axes, fits["both"].clusters.counts(side), f"Experiment {number}: clusters of {side}"
            )
    every = pd.concat(tables, names=["experiment"])
    report("fifty_outcomes_table_2", every.filter(regex="score|hit").sort_index(axis=1))
    report(
        "fifty_outcomes_table_3",
        every.filter(regex="MSE|IQR|r_hat|ess").dropna().sort_index(axis=1),
    )
    report("fifty_outcomes_figure_1", figure)


if __name__ == "__main__":
    main()
