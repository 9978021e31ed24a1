"""Summaries of draws of a clustering, none of which depends on how clusters are labelled."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int


def co_clustering(labels: Int[np.ndarray, "sample unit"], units: pd.Index) -> pd.DataFrame:
    """The probability that two units share a cluster."""
    together = np.zeros((len(units),) * 2, np.int32)
    for draw in labels:
        together += draw[:, None] == draw
    return pd.DataFrame(together / len(labels), units, units)


def point_clustering(labels: Int[np.ndarray, "sample unit"], units: pd.Index) -> pd.Series:
    """The drawn clustering that is nearest to the co-clustering matrix in squared error.

    This is the least-squares clustering of Dahl (2006). Clusters are numbered from one, in the
    order of their first units.
    """
    cost = 1 - 2 * co_clustering(labels, units).to_numpy()
    best = min(labels, key=lambda draw: cost[draw[:, None] == draw].sum())
    return pd.Series(pd.factorize(best)[0] + 1, units, name="cluster")


def count_probabilities(counts: Float[np.ndarray, " sample"]) -> pd.Series:
    """The share of the draws with each number of clusters."""
    shares = pd.Series(counts, name="clusters").value_counts(normalize=True)
    return shares.sort_index().rename("probability")
