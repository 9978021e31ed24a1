"""The figures that any model's fit has. They are made without pyplot, so they need no display."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxchoice.errors import InputError
from jaxchoice.summaries.credible import CredibleInterval
from jaxchoice.summaries.plots import (
    MOST_TICKS,
    interval_plot,
    literal,
    matrix_plot,
    place_in_words,
    two_panels,
)

# With more chains than this, a trace plot shows their quantiles and only a few of them.
MOST_TRACED_CHAINS = 16


def elasticities(
    table: pd.DataFrame, variable: str, interval: CredibleInterval | None = None
) -> Figure:
    """Own elasticities beside cross elasticities. For shares, of one market in one period."""
    table = table.reset_index().rename(columns={"alternative": "product"})
    products = table["product"].unique()
    if len(table) == len(products) > 1:
        figure = Figure(figsize=(7, 2 + 0.2 * min(len(products), 40)), layout="constrained")
        title = literal(f"Elasticities in {variable}")
        interval_plot(figure.subplots(), table.set_index("product"), title, interval)
        return figure
    if len(table) != len(products) ** 2:
        raise InputError("A plot shows one market and one period. Name just one of each.")
    figure, left, right = two_panels(len(products))
    is_own = table["product"] == table["changes"]
    cross = table["mean"].mask(is_own).to_numpy().reshape(len(products), -1)
    limit = np.abs(np.nan_to_num(cross)).max() or 1
    matrix_plot(right, pd.DataFrame(cross, products, products), "Cross elasticities", limit)
    interval_plot(left, table[is_own].set_index("product"), "Own elasticities", interval)
    left.set(ylabel="Whose share responds")
    right.set(xlabel=literal(f"Whose {variable} changes"))
    figure.suptitle(
        literal(f"Elasticities in {variable}{place_in_words(table, 'market', 'period')}")
    )
    return figure


def _many_traces(
    trace_axes: Axes,
    histogram_axes: Axes,
    chains: Float[np.ndarray, "chain draw"],
    bins: np.ndarray,
) -> None:
    """Quantiles show a drift, and the two most extreme chains show strays and separate modes."""
    draws, means = np.arange(chains.shape[1]), chains.mean(1)
    for tail, shade in (0.05, "0.85"), (0.25, "0.7"):
        ends = np.quantile(chains, [tail, 1 - tail], axis=0)
        trace_axes.fill_between(draws, *ends, color=shade, linewidth=0)
    trace_axes.plot(np.median(chains, 0), color="black", linewidth=0.8)
    trace_axes.plot(chains[[means.argmin(), means.argmax()]].T, linewidth=0.7)
    histogram_axes.hist(chains.ravel(), list(bins), orientation="horizontal", color="0.7")


def trace(
    names: list[str],
    draws: Float[np.ndarray, "parameter chain draw"],
    summary: pd.DataFrame,
    r_hat_name: str = "R-hat",
) -> Figure:
    """Each parameter's chains, beside their histograms."""
    many = draws.shape[1] > MOST_TRACED_CHAINS
    figure = Figure(figsize=(10, 0.6 + 1.35 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharey="row", width_ratios=[5, 1], squeeze=False)
    for name, chains, (trace_axes, histogram_axes) in zip(names, draws, grid, strict=True):
        finite = chains[np.isfinite(chains)]
        bins = np.histogram_bin_edges(finite, 30)
        if finite.size and (finite % 1 == 0).all():
            bins = np.arange(finite.min() - 0.5, finite.max() + 1)
        if many:
            _many_traces(trace_axes, histogram_axes, chains, bins)
        else:
            for chain in chains:
                trace_axes.plot(chain, linewidth=0.5, alpha=0.7)
                histogram_axes.hist(chain, bins, orientation="horizontal", histtype="step")
        row = summary.loc[name]
        trace_axes.set_title(literal(name), loc="left", fontsize=10)
        trace_axes.set_title(
            f"{r_hat_name} {row.r_hat:.3f}, ESS {row.ess_bulk:.0f}", loc="right", fontsize=9
        )
        trace_axes.margins(x=0)
        histogram_axes.set_xticks([])
    key = "a colour for each chain"
    if many:
        key = (
            f"the median and middle 50% and 90% of {draws.shape[1]:,} chains; in colour, the "
            "lowest chain and the highest"
        )
    grid[-1, 0].set_xlabel(f"Draw ({key})")
    return figure


def check(table: pd.DataFrame, title: str, interval: CredibleInterval | None = None) -> Figure:
    """The shares in one panel, and each other statistic on a scale of its own."""
    groups = [(name, rows.droplevel(0)) for name, rows in table.groupby(level=0, sort=False)]
    heights = [min(len(rows), MOST_TICKS) + 1 for _, rows in groups]
    figure = Figure(figsize=(8, 0.8 + 0.2 * sum(heights) + 0.6 * len(groups)), layout="constrained")
    grid = figure.subplots(len(groups), height_ratios=heights, squeeze=False)[:, 0]
    for axes, (name, rows) in zip(grid, groups, strict=True):
        interval_plot(axes, rows, name.capitalize(), interval)
        axes.plot(rows["observed"], range(len(rows)), "x", color="black")
    figure.suptitle(f"{title}: simulated (dots) and observed (crosses)")
    return figure
