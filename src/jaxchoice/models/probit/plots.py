"""Figures of segments."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxchoice.summaries.plots import literal, matrix_plot, probability_map, ticks

MOST_SEGMENTS = 6


def _height(rows: int) -> float:
    return min(2.8 + 0.24 * rows, 12)


def coefficients(table: pd.DataFrame, sizes: pd.Series) -> Figure:
    """A panel of intervals for each of the largest segments, and one of inclusion."""
    shown, terms = sizes.iloc[:MOST_SEGMENTS], table.loc[1].index
    size = 5 + 2.6 * len(shown), _height(len(terms))
    figure, position = Figure(figsize=size, layout="constrained"), np.arange(len(terms))
    *panels, last = figure.subplots(1, len(shown) + 1, sharey=True)
    inclusion = table["inclusion"].to_numpy().reshape(len(sizes), -1).T
    probability_map(last, inclusion, "Inclusion")
    ticks(last.xaxis, sizes.index)
    last.set(xlabel="Segment")
    for axes, (segment, share) in zip(panels, shown.items(), strict=True):
        estimates = table.loc[segment]
        axes.axvline(0, color="lightgrey", zorder=0)
        axes.hlines(position, estimates["q2.5"], estimates["q97.5"], alpha=0.5)
        faces = np.where(estimates["selected"], "C0", "white")
        axes.scatter(estimates["mean"], position, s=24, c=faces, edgecolors="C0", zorder=3)
        axes.set(title=f"Segment {segment} ({share:.0%})", ylim=(len(terms) - 0.5, -0.5))
        if axes is not panels[0]:
            axes.sharex(panels[0])
    panels[0].autoscale(axis="x")
    ticks(panels[0].yaxis, terms)
    figure.suptitle("Coefficients with 95% intervals. Hollow ones are not selected")
    return figure


def choices(rates: pd.DataFrame, shares: pd.DataFrame, membership: pd.DataFrame) -> Figure:
    """Rates of yes, each item's takers by segment, and the memberships."""
    figure = Figure(figsize=(14, _height(len(rates))), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    position, starts = np.arange(len(rates)), shares.cumsum(axis=1) - shares
    for segment in rates:
        left.plot(rates[segment], position, "o", markersize=5, label=f"Segment {segment}")
        middle.barh(position, shares[segment], left=starts[segment])
    limits = len(rates) - 0.5, -0.5
    left.set(title="Share of the segment that says yes", xlim=(-0.02, 1.02), ylim=limits)
    left.grid(axis="y", alpha=0.3)
    ticks(left.yaxis, rates.index)
    middle.set(title="Those who say yes, by segment", xlim=(0, 1), ylim=limits, yticks=[])
    figure.legend(loc="outside lower center", ncols=min(rates.shape[1], 8), frameon=False)
    values = membership.to_numpy()
    probability_map(right, values[np.lexsort((-values.max(1), values.argmax(1)))], "Membership")
    right.set(xlabel="Segment", ylabel="Subjects, by their likeliest segment", yticks=[])
    ticks(right.xaxis, membership.columns)
    return figure


def _label_points(axes: Axes, points: pd.DataFrame) -> None:
    """From the top down, each label steps below those that would overlap it."""
    points = points.sort_values("second", ascending=False)
    places = points.to_numpy() / (np.ptp(points.to_numpy(), axis=0).max() or 1)
    near = (np.abs(places[:, None] - places) < [0.3, 0.035]).all(2)
    for (item, point), above in zip(points.iterrows(), np.tril(near, -1).sum(1), strict=True):
        offset = 4, 2 - 8 * min(above, 3)
        axes.annotate(literal(item), tuple(point), offset, textcoords="offset points", size=8)


def correlations(segments: dict[int, tuple[pd.DataFrame, pd.DataFrame]]) -> Figure:
    """A row for each of the largest segments."""
    shown = list(segments.items())[:MOST_SEGMENTS]
    figure = Figure(figsize=(14, 6 * len(shown)), layout="constrained")
    for (segment, (matrix, points)), (left, right) in zip(
        shown, figure.subplots(len(shown), 2, squeeze=False), strict=True
    ):
        title = f"Segment {segment}: correlations"
        matrix_plot(left, matrix.mask(np.eye(len(matrix), dtype=bool)), title, 1)
        ticks(left.yaxis, matrix.index)
        right.scatter(points["first"], points["second"], s=16)
        _label_points(right, points)
        right.set(title=f"Segment {segment}: correlated items lie close", xticks=[], yticks=[])
        right.set_aspect("equal", "datalim")
        right.margins(0.15)
    return figure
