"""Chib and Shimizu (2023) at J = 4: Table 1, Figures 1 and 2, and Table C.1."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import ROOT, fit_all, mean_and_sd, report
from jaxchoice.models.logit.sets import named_sets, set_probabilities

SUBJECTS, OCCASIONS = (50, 100, 300), (1, 3, 5, 7, 10)
ALTERNATIVES = pd.Index([1, 2, 3, 4])
PAPER_TABLE_C1 = {
    50: ["0.334 (0.20)", "0.678 (0.10)", "0.884 (0.09)", "0.811 (0.06)", "0.831 (0.05)"],
    100: ["1.304 (0.60)", "0.702 (0.08)", "0.808 (0.06)", "0.846 (0.04)", "0.888 (0.05)"],
    300: ["0.721 (0.28)", "1.015 (0.06)", "1.061 (0.04)", "0.989 (0.03)", "1.001 (0.03)"],
}


def figure_1() -> Figure:
    """The prior over sets. Like the paper's, it leaves the empty set its mass."""
    figure = Figure(figsize=(11, 5), layout="constrained")
    priors = {"Uniform: Beta(1, 1)": (0.5, 2), "Sparse: Beta(1/4, 3/4)": (0.25, 1)}
    for axes, (title, (mean, strength)) in zip(
        figure.subplots(1, 2, sharey=True), priors.items(), strict=True
    ):
        prior = {"attention_mean": mean, "attention_strength": strength}
        model = jc.ConsiderationLogit(max_clusters=20, prior=prior)
        draws = model.prior_set_probabilities(ALTERNATIVES, given_non_empty=False)
        axes.boxplot(draws, orientation="horizontal", tick_labels=draws.columns, showfliers=False)
        axes.set(title=title, xlabel="Prior probability of the set")
    return figure


def figure_2(fits: dict[int, jc.Fit], segments: list[dict]) -> Figure:
    """The posterior distribution over sets beside the true one, for more and more subjects."""
    weights, attention = (np.array([[s[key] for s in segments]]) for key in ("weight", "attention"))
    names, masks = named_sets(ALTERNATIVES, None)
    truth = set_probabilities(weights, attention, masks, given_non_empty=True)[0]
    figure = Figure(figsize=(12, 5), layout="constrained")
    grid = figure.subplots(1, len(fits), sharex=True, sharey=True)
    for axes, (subjects, result) in zip(grid, fits.items(), strict=True):
        shares = result.consideration.set_probabilities()
        axes.hlines(names, shares["q2.5"], shares["q97.5"], label="95% interval")
        axes.plot(shares["mean"], names, "o", label="Posterior mean")
        axes.plot(truth, names, "x", color="C3", label="Truth")
        distance = np.abs(shares["mean"] - truth).sum() / 2
        axes.set(
            title=f"n = {subjects}: total variation {distance:.3f}", xlabel="Share of subjects"
        )
    grid[0].legend()
    return figure


def main() -> None:
    config = jc.read_config(ROOT / "experiments/papers/chib_shimizu/configs/four_alternatives.toml")
    report("figure_1", figure_1())
    simulation = config.simulate()
    data = simulation.data
    sizes = {(n, t) for n in SUBJECTS for t in OCCASIONS} | {(100, t) for t in range(1, 11)}
    cells = {}
    for n, t in sorted(sizes):
        panel = data.take((data.subject < n) & (data.turn < t))
        # One choice each barely separates taste from attention, and the chains need longer.
        options = config.options.model_copy(update={"thin": 8 if t == 1 else 1})
        cells[n, t] = config.model, panel, options
    fits = fit_all("four_alternatives", cells)

    # As in the paper, follow a subject whose true set is {1, 2, 3}: here, the first such.
    row = np.argmax((simulation.latent["inclusion"].values == [True, True, True, False]).all(1))
    subject = data.subjects[row]
    table = pd.DataFrame(
        {
            f"T={t}": fits[100, t].consideration.subject_set_probabilities(subject)
            for t in range(1, 11)
        }
    )
    table.loc["choice"] = data.alternatives[data.choice[data.subject == row]]
    print(f"\nSubject {subject}, whose true set is {{1, 2, 3}}:")
    report("table_1", table)
    report("figure_2", figure_2({n: fits[n, 5] for n in SUBJECTS}, config.simulation["segments"]))

    rows = {}
    for n in SUBJECTS:
        rows[n, "here"] = [mean_and_sd(fits[n, t].summary().loc["beta[x]"]) for t in OCCASIONS]
        rows[n, "paper"] = PAPER_TABLE_C1[n]
    report(
        "table_c1", pd.DataFrame(rows, [f"T={t}" for t in OCCASIONS]).T.rename_axis(["n", "source"])
    )


if __name__ == "__main__":
    main()
