"""Parts of figures that the families and the `Fit` share."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxchoice.summaries.credible import CredibleInterval

MOST_TICKS = 40


def literal(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def ticks(axis: Axis, labels: Iterable[object], **style: object) -> None:
    """Label whole positions, skipping some if there are many."""
    texts = [literal(label) for label in labels]
    step = math.ceil(len(texts) / MOST_TICKS)
    axis.set_ticks(range(0, len(texts), step), texts[::step], fontsize=8, **style)  # type: ignore[arg-type]


def interval_plot(
    axes: Axes, table: pd.DataFrame, title: str, interval: CredibleInterval | None = None
) -> None:
    """Plot each row's mean and interval, by default the 95% one, from the top down."""
    position, interval = np.arange(len(table)), interval or CredibleInterval()
    low, high = interval.columns
    axes.hlines(position, table[low], table[high], alpha=0.5)
    axes.plot(table["mean"], position, "o", markersize=4)
    axes.set(title=f"{title}, with {interval.in_words}", ylim=(len(table) - 0.5, -0.5))
    ticks(axes.yaxis, table.index)


def matrix_plot(axes: Axes, matrix: pd.DataFrame, title: str, limit: float) -> None:
    """Draw a heat map of posterior means, on a colour scale from `-limit` to `limit`."""
    image = axes.imshow(matrix, vmin=-limit, vmax=limit, cmap="RdBu", aspect="auto")
    axes.set(title=title, facecolor="lightgrey")
    axes.figure.colorbar(image, ax=axes, label="Posterior mean")
    ticks(axes.xaxis, matrix.columns, rotation=90)


def alike_together(together: Float[np.ndarray, "unit unit"]) -> Int[np.ndarray, " unit"]:
    """An order in which units that often share a cluster are neighbours."""
    if len(together) < 2:
        return np.arange(len(together))
    return hierarchy.leaves_list(hierarchy.linkage(squareform(1 - together), "average"))


def probability_map(axes: Axes, values: np.ndarray, title: str) -> None:
    """A matrix of probabilities, with its scale."""
    image = axes.imshow(
        values, vmin=0, vmax=1, cmap="Blues", aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label="Probability")
    axes.set(title=title)


def panels(titles: Sequence[object], heading: str = "") -> tuple[Figure, list[Axes]]:
    """A grid with a titled panel for each title."""
    columns = min(len(titles), 3 if len(titles) <= 9 else 4)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(max(4 * columns, 7), 0.8 + 2.3 * rows), layout="constrained")
    figure.suptitle(literal(heading))
    grid = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for axes, title in zip(grid, titles, strict=True):
        axes.set_title(literal(title), fontsize=10)
    return figure, grid


def two_panels(size: int) -> tuple[Figure, Axes, Axes]:
    """A narrow panel beside a wide one, which share a vertical axis of `size` rows."""
    figure = Figure(figsize=(12, min(3.5 + 0.2 * size, 8)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    return figure, left, right


def heterogeneity(sds: pd.DataFrame, correlations: pd.DataFrame) -> Figure:
    """Plot the random coefficients' standard deviations beside their correlations."""
    figure, left, right = two_panels(len(sds))
    matrix_plot(right, correlations.mask(np.eye(len(sds), dtype=bool)), "Correlations", 1)
    interval_plot(left, sds, "Standard deviations")
    left.set_xlim(left=0)
    return figure


def place_in_words(table: pd.DataFrame, *keys: str) -> str:
    """The end of a title, such as ', market 3, period 12', for the keys that a table has."""
    return "".join(f", {key} {table[key].iloc[0]}" for key in keys if key in table)
