"""Chib and Shimizu (2023) at J = 100: Figure 3."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import ROOT, fit_all, report

OCCASIONS = (1, 10, 20)


def main() -> None:
    config = jc.read_config(
        ROOT / "experiments/papers/chib_shimizu/configs/hundred_alternatives.toml"
    )
    simulation = config.simulate()
    data, sets = simulation.data, simulation.latent["inclusion"].values
    groups = simulation.latent["cluster"].values
    order = np.argsort(groups, kind="stable")
    subject, labels = order[0], data.alternatives.to_numpy()
    same = groups == groups[:, None]

    cells = {t: (config.model, data.take(data.turn < t), config.options) for t in OCCASIONS}
    fits = fit_all("hundred_alternatives", cells)

    figure, scores = Figure(figsize=(13, 8), layout="constrained"), {}
    for (top, bottom), t in zip(figure.subplots(2, 3, sharey="row").T, OCCASIONS, strict=True):
        result, panel = fits[t], fits[t].data
        inclusion = result.consideration.inclusion().to_numpy()
        together = result.consideration.co_clustering().to_numpy()
        own, true = inclusion[subject], sets[subject]
        chosen = np.unique(panel.choice[panel.subject == subject])
        top.plot(labels[~true], own[~true], "o", color="grey", mfc="none", label="Not in the set")
        top.plot(labels[true], own[true], "o", color="C0", label="In the true set")
        top.plot(labels[chosen], own[chosen], "x", color="C3", markersize=10, label="Chosen")
        top.set(
            title=f"T = {t}", xlabel="Alternative", ylabel="First subject's inclusion probability"
        )
        image = bottom.imshow(together[np.ix_(order, order)], vmin=0, vmax=1, cmap="Blues")
        bottom.set(xlabel="Subjects, by true subpopulation")
        scores[t] = {
            "inclusion, if in the set": inclusion[sets].mean(),
            "inclusion, if not": inclusion[~sets].mean(),
            "co-clustering within": together[same & ~np.eye(len(same), dtype=bool)].mean(),
            "co-clustering between": together[~same].mean(),
            "clusters": result.summary().loc["clusters", "mean"],
        }
    top.legend(loc="center right")
    figure.colorbar(image, ax=bottom, label="Probability of sharing a cluster")
    report("figure_3", figure)
    report("figure_3_scores", pd.DataFrame(scores).T.rename_axis("T"))


if __name__ == "__main__":
    main()
