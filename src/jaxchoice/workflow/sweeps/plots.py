"""A sweep's summary figure."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.summaries.naming import groups_of
from jaxchoice.summaries.plots import literal

MOST_SETTINGS, MOST_PARAMETERS = 40, 10
TITLES = {
    "bias": "Bias, with two standard errors",
    "rmse": "Root mean square error",
    "coverage": "Coverage of {intervals}",
    "mean": "Posterior mean, with two sds",
    "log_score": "Held-out log score",
    "seconds": "Seconds for a fit",
}
SPREADS = {"bias": "bias_se", "mean": "sd"}


def summary_plot(table: pd.DataFrame, settings: list[str], interval: CredibleInterval) -> Figure:
    """A row for each setting, and a colour for each of the first parameters of each group."""
    names = [
        ", ".join(f"{key} = {value}" for key, value in row.items() if pd.notna(value)) or "All fits"
        for _, row in table[settings].iterrows()
    ]
    place, labels = pd.factorize(pd.Series(names))
    table = table.assign(place=place)[place < MOST_SETTINGS]
    known = table["truth"].notna()
    panels = ["bias", "rmse", "coverage"] if known.any() else ["mean"]
    parameters = pd.Index(table["parameter"][known | ~known.any()].dropna().unique(), dtype=str)
    rank_in_group = parameters.to_series().groupby(groups_of(parameters).to_numpy()).cumcount()
    shown = parameters[
        np.sort(np.argsort(rank_in_group.to_numpy(), kind="stable")[:MOST_PARAMETERS])
    ]
    panels += [name for name in ("log_score", "seconds") if name in table]

    rows = min(len(labels), MOST_SETTINGS)
    height = 2.4 + rows * max(0.45, 0.09 * len(shown))
    figure = Figure(figsize=(3 + 2.9 * len(panels), height), layout="constrained")
    grid, lines = figure.subplots(1, len(panels), sharey=True), {}
    ideals = {"bias": 0, "coverage": interval.probability}
    for axes, name in zip(grid, panels, strict=True):
        title = TITLES[name].format(intervals=interval.in_words)
        axes.set_title(textwrap.fill(title, 32), fontsize=10)
        axes.locator_params("x", nbins=4)
        if name in ideals:
            axes.axvline(ideals[name], color="black", linewidth=0.8)
        if name in ("log_score", "seconds"):
            axes.plot(table[name], table["place"], "o", color="black")
            continue
        for number, parameter in enumerate(shown):
            estimates, shift = (
                table[table["parameter"] == parameter],
                (number + 0.5) / len(shown) - 0.5,
            )
            spread = 2 * estimates[SPREADS[name]].fillna(0) if name in SPREADS else None
            lines[literal(parameter)] = axes.errorbar(
                estimates[name],
                estimates["place"] + 0.7 * shift,
                xerr=spread,
                fmt="o",
                markersize=4,
            )
    ticks = [literal("\n".join(textwrap.wrap(label, 40)[:3])) for label in labels[:rows]]
    grid[0].set_yticks(range(rows), ticks, fontsize=9)
    grid[0].set_ylim(rows - 0.5, -0.5)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5, frameon=False)
    if rows < len(labels) or len(shown) < len(parameters):
        figure.suptitle(
            f"{rows} of {len(labels):,} settings; {len(shown)} of {len(parameters):,} parameters"
        )
    return figure
