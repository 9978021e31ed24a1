"""Figures of predictive checks."""

import pandas as pd
from matplotlib.figure import Figure

from jaxchoice.summaries import plots


def check(table: pd.DataFrame, title: str) -> Figure:
    """The shares in one panel, and each other statistic on a scale of its own."""
    groups = [(name, rows.droplevel(0)) for name, rows in table.groupby(level=0, sort=False)]
    heights = [min(len(rows), plots.MOST_TICKS) + 1 for _, rows in groups]
    figure = Figure(figsize=(8, 0.8 + 0.2 * sum(heights) + 0.6 * len(groups)), layout="constrained")
    grid = figure.subplots(len(groups), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (name, rows) in zip(grid, groups, strict=True):
        plots.interval_plot(axes, rows, name.capitalize())
        axes.plot(rows["observed"], range(len(rows)), "x", color="black")
    figure.suptitle(f"{title}: simulated (dots) and observed (crosses)")
    return figure
