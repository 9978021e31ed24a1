"""Figures. They are made without pyplot, so they need no display and leave no global state."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxchoice.results.consideration import Consideration

MOST_TICKS = 40
# Pairs of more subjects than this are slow to count, and finer than the figure's pixels.
MOST_SUBJECTS = 600


def literal(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def trace(
    names: list[str], draws: Float[np.ndarray, "parameter chain draw"], summary: pd.DataFrame
) -> Figure:
    """Each parameter's chains, beside their histograms."""
    figure = Figure(figsize=(10, 0.6 + 1.35 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharey="row", width_ratios=[5, 1], squeeze=False)
    for name, chains, (path, spread) in zip(names, draws, grid, strict=True):
        finite = chains[np.isfinite(chains)]
        bins = np.histogram_bin_edges(finite, 30)
        if finite.size and (finite % 1 == 0).all():
            bins = np.arange(finite.min() - 0.5, finite.max() + 1)
        for chain in chains:
            path.plot(chain, linewidth=0.5, alpha=0.7)
            spread.hist(chain, bins, orientation="horizontal", histtype="step")
        row = summary.loc[name]
        path.set_title(literal(name), loc="left", fontsize=10)
        path.set_title(f"R-hat {row.r_hat:.3f}, ESS {row.ess_bulk:.0f}", loc="right", fontsize=9)
        path.margins(x=0)
        spread.set_xticks([])
    grid[-1, 0].set_xlabel("Draw (a colour for each chain)")
    return figure


def ticks(axis: Axis, labels: Iterable[object], **style: object) -> None:
    """Label whole positions, skipping some if there are many."""
    texts = [literal(label) for label in labels]
    step = math.ceil(len(texts) / MOST_TICKS)
    axis.set_ticks(range(0, len(texts), step), texts[::step], fontsize=8, **style)  # type: ignore[arg-type]


def interval_plot(axes: Axes, table: pd.DataFrame, title: str) -> None:
    """A summary's rows, from the top down."""
    position = np.arange(len(table))
    axes.hlines(position, table["q2.5"], table["q97.5"], alpha=0.5)
    axes.plot(table["mean"], position, "o", markersize=4)
    axes.set(title=f"{title}, with 95% intervals", ylim=(len(table) - 0.5, -0.5))
    ticks(axes.yaxis, table.index)


def matrix_plot(axes: Axes, matrix: pd.DataFrame, title: str, limit: float) -> None:
    """Posterior means from minus `limit` to plus, with labelled columns."""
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


def consideration(results: Consideration) -> Figure:
    """Attention, each subject's inclusion probabilities, co-clustering and the cluster count."""
    results = results.thinned(MOST_SUBJECTS)
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    (shares, counts), (included, pairs) = figure.subplots(
        2, 2, width_ratios=[3, 2], height_ratios=[2, 3]
    )
    attention = results.attention().sort_values("mean", ascending=False)
    position = np.arange(len(attention))
    shares.vlines(position, attention["q2.5"], attention["q97.5"], alpha=0.5)
    shares.plot(position, attention["mean"], "o", markersize=4)
    shares.set(title="Share who consider each alternative, with 95% intervals")
    shares.set(ylim=(0, 1.02), xlim=(-0.5, len(attention) - 0.5))

    number = results.cluster_counts()
    counts.bar(number.index, number)
    counts.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    counts.set(title="Number of clusters", ylabel="Probability")

    together = results.co_clustering().to_numpy()
    order = alike_together(together)
    inclusion = results.inclusion()[attention.index].to_numpy()
    probability_map(included, inclusion[order], "Who considers what")
    probability_map(pairs, together[np.ix_(order, order)], "Who shares a cluster")
    for axes in (included, pairs):
        axes.set(ylabel="Subjects, grouped by cluster", yticks=[])
    pairs.set(xlabel="Subjects, in the same order", xticks=[])
    for axes in (shares, included):
        ticks(axes.xaxis, attention.index, rotation=90 if len(attention) > 8 else 0)
    if len(attention) > MOST_TICKS:
        included.set_xlabel("Alternatives, most considered first (not all are labelled)")
    return figure
