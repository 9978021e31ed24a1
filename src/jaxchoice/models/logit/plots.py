"""The figure of consideration sets."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxchoice.summaries.plots import MOST_TICKS, alike_together, probability_map, ticks

# The figure shows at most this many subjects. With more, the pairs are slow to count and are
# smaller than the figure's pixels.
MOST_SUBJECTS = 600


def consideration(
    attention: pd.DataFrame, number: pd.Series, co_clustering: pd.DataFrame, inclusion: pd.DataFrame
) -> Figure:
    """Attention, each subject's inclusion probabilities, co-clustering and the cluster count."""
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    (shares, counts), (included, pairs) = figure.subplots(
        2, 2, width_ratios=[3, 2], height_ratios=[2, 3]
    )
    attention = attention.sort_values("mean", ascending=False)
    position = np.arange(len(attention))
    shares.vlines(position, attention["q2.5"], attention["q97.5"], alpha=0.5)
    shares.plot(position, attention["mean"], "o", markersize=4)
    shares.set(title="Share who consider each alternative, with 95% intervals")
    shares.set(ylim=(0, 1.02), xlim=(-0.5, len(attention) - 0.5))

    counts.bar(number.index, number)
    counts.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    counts.set(title="Number of clusters", ylabel="Probability")

    together = co_clustering.to_numpy()
    order = alike_together(together)
    probability_map(included, inclusion[attention.index].to_numpy()[order], "Who considers what")
    probability_map(pairs, together[np.ix_(order, order)], "Who shares a cluster")
    for axes in (included, pairs):
        axes.set(ylabel="Subjects, grouped by cluster", yticks=[])
    pairs.set(xlabel="Subjects, in the same order", xticks=[])
    for axes in (shares, included):
        ticks(axes.xaxis, attention.index, rotation=90 if len(attention) > 8 else 0)
    if len(attention) > MOST_TICKS:
        included.set_xlabel("Alternatives, most considered first (not all are labelled)")
    return figure
