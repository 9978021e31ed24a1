"""Figures of the clustered logit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxchoice.summaries import plots


def count_plot(axes: Axes, counts: pd.DataFrame, title: str) -> None:
    """The posterior number of clusters as bars, under the prior's line."""
    shown = counts.loc[: counts.index[counts.max(axis=1) > 1e-3].max()]
    axes.bar(shown.index, shown["posterior"], label="Posterior")
    axes.plot(shown.index, shown["prior"], ".-", color="grey", label="Prior")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=title, ylabel="Probability")
    axes.legend()


def clusterings(sides: dict[str, tuple[pd.DataFrame, pd.DataFrame]]) -> Figure:
    """A column for each side, from its co-clustering and its numbers of clusters."""
    figure = Figure(figsize=(7.5 * len(sides), 9), layout="constrained")
    grid = figure.subplots(2, len(sides), height_ratios=[3, 1], squeeze=False)
    for side, (pairs, counts) in zip(sides, grid.T, strict=True):
        together, numbers = sides[side]
        order = plots.alike_together(together.to_numpy())
        plots.probability_map(
            pairs, together.values[np.ix_(order, order)], f"Which {side} share a cluster"
        )
        plots.ticks(pairs.xaxis, together.index[order], rotation=90)
        plots.ticks(pairs.yaxis, together.index[order])
        if len(order) > plots.MOST_TICKS:
            pairs.set_xlabel(f"Not all {side} are labelled")
        count_plot(counts, numbers, f"Number of clusters of {side}")
    return figure


def coefficients(means: pd.DataFrame, controls: int, together: pd.DataFrame | None) -> Figure:
    """The controls' slopes and the other terms, each with a scale of its own."""
    if together is not None:
        means = means.iloc[plots.alike_together(together.to_numpy())]
    parts = {"Controls": means.iloc[:, :controls], "Other terms": means.iloc[:, controls:]}
    parts = {title: part for title, part in parts.items() if part.size}
    figure = Figure(figsize=(12, 8), layout="constrained")
    widths = [min(part.shape[1], 30) + 2 for part in parts.values()]
    (row,) = figure.subplots(1, len(parts), sharey=True, width_ratios=widths, squeeze=False)
    for axes, (title, part) in zip(row, parts.items(), strict=True):
        plots.matrix_plot(axes, part, title, np.abs(part.to_numpy()).max() or 1)
    plots.ticks(row[0].yaxis, means.index)
    row[0].set_ylabel("Outcome, against the base")
    return figure


def odds(table: pd.DataFrame, pair: str) -> Figure:
    """Medians and intervals, on a log scale."""
    figure = Figure(
        figsize=(7, 1.5 + 0.25 * min(len(table), plots.MOST_TICKS)), layout="constrained"
    )
    axes = figure.subplots()
    plots.interval_plot(axes, table.assign(mean=table["median"]), f"Odds of {plots.literal(pair)}")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", ylabel="Level")
    return figure
