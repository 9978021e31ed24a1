"""The simulation of Hernández-Mireles and Fok (2010) at full size: Tables 1 to 3, Figures 3 to 5.

The shares are integrated far more finely than either fit's. `shifted` fits them at the default
settings, and `plain` with the paper's 200 plain nodes.
"""

import argparse
import time

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import OUT, ROOT, fit, peak_megabytes, report
from jaxchoice.models.protocol import Simulation
from jaxchoice.summaries.naming import flatten, groups_of, pooled
from jaxchoice.summaries.plots import panels

CONFIG = ROOT / "experiments/papers/hernandez_mireles_fok/configs/markets.toml"
OVERRIDES = {"shifted": [], "plain": ['model.integration="plain"', "model.nodes=200"]}
TAILS = 0.005, 0.995
# The paper's posterior means.
PAPER = {
    "shock_variance": [0.636, 0.64, 0.595, 0.659, 0.618, 0.58, 0.657, 0.662, 0.641, 0.63],
    "state_variance": [0.107, 0.12, 0.118, 0.12, 0.136, 0.134, 0.128, 0.116, 0.121, 0.128],
    "variance": [
        *(1.95, 0.435, 3.036, 1.127, 7.89, 3.929, 3.066, 1.992),
        *(2.295, 2.219, 4.827, 1.99, 1.473, 2.988, 0.866, 1.533),
    ],
}


def estimates(result: jc.Fit, simulation: Simulation) -> pd.DataFrame:
    """Means and 99% intervals beside the truth, with variances in place of sds."""
    names, draws = flatten(result.posterior)
    power = np.array([2 if name.startswith("sd[") else 1 for name in names])
    draws = draws.reshape(len(names), -1) ** power[:, None]
    low, high = np.quantile(draws, TAILS, axis=1)
    truth = simulation.truth[names].to_numpy() ** power
    return pd.DataFrame(
        {"mean": draws.mean(1), "q0.5": low, "q99.5": high, "truth": truth}
        | {"held": (low <= truth) & (truth <= high)},
        pd.Index([name.replace("sd[", "variance[") for name in names], name="parameter"),
    )


def _group(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[table.index.str.startswith(f"{name}[")]


def figure_3(result: jc.Fit, truth: pd.Series) -> Figure:
    beta = result.posterior["beta"].drop_sel(term=result.subject_draws["dynamic_term"].values)
    terms, markets = beta["term"].values, beta["market"].values
    figure, grid = panels(terms, "Fixed coefficients by market: the posterior, and the truth (o)")
    for axes, term in zip(grid, terms, strict=True):
        axes.boxplot(pooled(beta.sel(term=term)), whis=(0.5, 99.5), showfliers=False)
        axes.plot(markets, [truth[f"beta[{m},{term}]"] for m in markets], "o", mfc="none")
    return figure


def figure_4(result: jc.Fit, simulation: Simulation) -> Figure:
    paths, truth = (d["factor"].sel(market=5) for d in (result.subject_draws, simulation.latent))
    terms, months = paths["dynamic_term"].values, paths["period"].values
    figure, grid = panels(terms, "Market 5 by month: posterior mean, 99% band and truth (black)")
    for axes, term in zip(grid, terms, strict=True):
        draws = pooled(paths.sel(dynamic_term=term))
        axes.fill_between(months, *np.quantile(draws, TAILS, axis=0), alpha=0.3, linewidth=0)
        axes.plot(months, draws.mean(0), ".")
        axes.plot(months, truth.sel(dynamic_term=term), color="black", linewidth=1)
    return figure


def figure_5(correlations: pd.DataFrame) -> Figure:
    table, position = correlations.sort_values("truth"), np.arange(len(correlations))
    figure = Figure(figsize=(11, 5), layout="constrained")
    axes = figure.subplots()
    axes.vlines(position, table["q0.5"], table["q99.5"], np.where(table["held"], "C0", "C3"))
    axes.plot(position, table["truth"], color="black", linewidth=1)
    axes.set(xlabel="Pairs of factors, by true correlation (black)", ylabel="Correlation")
    axes.set(title=f"99% intervals hold {table['held'].sum()} of {len(table)}; misses are red")
    return figure


def study(part: str) -> None:
    config = jc.read_config(CONFIG, OVERRIDES[part])
    simulation, started = config.simulate(), time.perf_counter()
    result = fit(config.model, simulation.data, config.options, part)
    print(
        f"{time.perf_counter() - started:.0f} s in all, {result.seconds}, {peak_megabytes():.0f} MB"
    )
    print(f"{result.model.nodes} nodes, and the check gives {result.record['integration']}")
    result.save(OUT / f"markets_{part}", overwrite=True)

    table = estimates(result, simulation)
    for number, (name, paper) in enumerate(PAPER.items(), 1):
        report(f"markets_{part}_table_{number}", _group(table, name).assign(paper=paper))
    coverage = table["held"].groupby(groups_of(table.index))
    report(
        f"markets_{part}_coverage", coverage.agg(["sum", "size"]).set_axis(["held", "of"], axis=1)
    )
    report(f"markets_{part}_figure_3", figure_3(result, simulation.truth))
    report(f"markets_{part}_figure_4", figure_4(result, simulation))
    report(f"markets_{part}_figure_5", figure_5(_group(table, "corr")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=OVERRIDES)
    study(parser.parse_args().part)
