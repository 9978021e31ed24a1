"""Figures of factors' paths and of forecasts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxchoice.data import periods
from jaxchoice.summaries.plots import (
    literal,
    panels,
    place_in_words,
)

MOST_PANELS = 40
MOST_PRODUCTS = 9


def _time_axis(axes: Axes, labels: pd.Index) -> pd.Series:
    """Label the axis, and give each period's place on it."""
    axes.xaxis.set_major_locator(MaxNLocator(5 if periods.has_clock(labels) else 3, integer=True))
    if periods.has_clock(labels):
        return pd.Series(labels, labels)
    texts = dict(enumerate(map(literal, labels)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: texts.get(x, "")))
    return pd.Series(range(len(labels)), labels)


def _band(axes: Axes, x: np.ndarray, table: pd.DataFrame) -> None:
    if len(x) == 1:
        axes.vlines(x, table["q2.5"], table["q97.5"], alpha=0.5)
    axes.fill_between(x, table["q2.5"], table["q97.5"], alpha=0.3, linewidth=0)
    axes.plot(x, table["mean"], linewidth=1, marker="o" if len(x) == 1 else None)


def factors(paths: pd.DataFrame) -> Figure:
    """One market's factor paths, with a panel for each term."""
    table = paths.reset_index()
    terms = table["term"].unique()
    cut_note = f" (the first {MOST_PANELS} of {len(terms)})" if len(terms) > MOST_PANELS else ""
    heading = f"Factors with 95% bands, by period{place_in_words(table, 'market')}{cut_note}"
    figure, grid = panels(terms[:MOST_PANELS], heading)
    for axes, term in zip(grid, terms, strict=False):
        path = table[table["term"] == term]
        _band(axes, _time_axis(axes, pd.Index(path["period"])).to_numpy(), path)
    return figure


def forecast(history: pd.DataFrame, predicted: pd.DataFrame) -> Figure:
    """Observed shares and predictive bands for one market's largest products."""
    largest = predicted.groupby("product")["mean"].mean().nlargest(MOST_PRODUCTS).index
    seen = pd.concat([history, predicted])
    labels = pd.Index(seen["period"].unique())
    heading = (
        f"Shares by period (dots), and 95% predictive bands{place_in_words(predicted, 'market')}"
    )
    figure, grid = panels(largest, heading)
    for axes, product in zip(grid, largest, strict=True):
        x = _time_axis(axes, labels)
        band, dots = (table[table["product"] == product] for table in (predicted, seen))
        _band(axes, x.loc[band["period"]].to_numpy(), band)
        axes.plot(x.loc[dots["period"]], dots["share"], ".", color="black", markersize=3)
        axes.set_yscale("log")
    return figure


def predicted_against_observed(predicted: pd.DataFrame) -> Figure:
    """One market's predicted shares and their intervals, against the observed shares."""
    figure, (axes,) = panels(
        [f"Predicted shares, with 95% intervals{place_in_words(predicted, 'market')}"]
    )
    figure.set_figheight(5)
    observed = predicted["share"]
    axes.vlines(observed, predicted["q2.5"], predicted["q97.5"], alpha=0.2)
    axes.plot(observed, predicted["mean"], ".", markersize=3)
    ends = [observed.min(), observed.max()]
    axes.plot(ends, ends, color="black", linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="Observed share", ylabel="Predicted share")
    return figure
