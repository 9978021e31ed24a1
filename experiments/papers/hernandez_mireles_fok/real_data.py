"""BLP's example configs at the default settings. Run it on a quiet machine.

`fit` times each whole run in a fresh process, with no cached compilations, and saves it.
`elasticities` sets the saved runs' own-price elasticities beside those of PyBLP's GMM estimates.
"""

import argparse
import time

import numpy as np
import pandas as pd
import pyblp

import jaxchoice as jc
from experiments.common import OUT, ROOT, fit, in_fresh_process, peak_megabytes, report
from jaxchoice.results.diagnostics import smallest_ess

NAMES = "automobiles", "nevo", "tuna", "orange_juice"
# PyBLP's formulas for the mean and the random part of utility, and any effects that it absorbs.
CARS = "1 + prices + horsepower_per_weight + air + miles_per_dollar + space"
FORMULAS = {
    "automobiles": (CARS, CARS, None),
    "nevo": ("0 + prices", "1 + prices + sugar + mushy", "C(product)"),
    "tuna": ("0 + log(prices) + display", "1 + log(prices)", "C(product)"),
}
PYBLP_NODES = 1000


def _fit(name: str) -> dict[str, float]:
    started, config = time.perf_counter(), jc.read_config(ROOT / f"configs/{name}.toml")
    result = fit(config.model, config.data(), config.options, name)
    seconds, summary = time.perf_counter() - started, result.summary()
    result.save(OUT / f"blp_{name}", overwrite=True)
    return {
        "seconds": seconds,
        "peak MB": peak_megabytes(),
        "nodes": result.model.nodes,
        "largest move in sd": result.record["integration"]["largest_move_in_sd"],
        "draws": result.options.draws,
        "largest R-hat": summary["r_hat"].max(),
        "smallest ESS": smallest_ess(summary),
    }


def _by_pyblp(name: str, result: jc.Fit) -> tuple[np.ndarray, pyblp.ProblemResults]:
    """Two-step GMM with a diagonal covariance, starting from our sds."""
    table = result.data.to_long().rename(columns={"share": "shares", "price": "prices"})
    table = table.assign(market_ids=result.data.period)
    excluded = table.filter(regex=r"^z\d+$").to_numpy()
    if not excluded.size:  # price is taken as exogenous, so it and the rivals' prices serve
        price = np.log(table["prices"])
        rivals = price.groupby(table["market_ids"]).transform("sum") - price
        excluded = np.column_stack([price, price**2, rivals, rivals**2, price * rivals])
    for k, column in enumerate(excluded.T):
        table[f"demand_instruments{k}"] = column
    mean, random, absorb = FORMULAS[name]
    formulas = pyblp.Formulation(mean, absorb=absorb), pyblp.Formulation(random)
    nodes = pyblp.Integration("halton", PYBLP_NODES, {"seed": 1})
    search = pyblp.Optimization("l-bfgs-b", {"gtol": 1e-3, "ftol": 1e-6})
    start = np.diag(result.summary("sd")["mean"])
    found = pyblp.Problem(formulas, table, integration=nodes).solve(start, optimization=search)
    return found.extract_diagonals(found.compute_elasticities())[:, 0], found


def elasticities(name: str) -> dict[str, float]:
    """Quartiles over the products of ten evenly spaced periods."""
    result = jc.load(OUT / f"blp_{name}")
    periods = result.data.periods[np.linspace(0, len(result.data.periods) - 1, 10).astype(int)]
    table = result.elasticities("price", period=list(periods))
    own = table[table.index.get_level_values(1) == table.index.get_level_values(2)]
    theirs, estimates = _by_pyblp(name, result)
    theirs = theirs[result.data.periods[result.data.period].isin(periods)]
    print(name, result.summary(["beta", "sd"]).iloc[:, :2], estimates, sep="\n")
    quartiles = {
        f"{library} {level:.0%}": np.quantile(values, level)
        for library, values in (("jaxchoice", own["mean"]), ("PyBLP", theirs))
        for level in (0.25, 0.5, 0.75)
    }
    return quartiles | {"correlation": np.corrcoef(own["mean"], theirs)[0, 1]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "elasticities"])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    options, pyblp.options.verbose = parser.parse_args(), False
    if options.part == "fit":
        rows = {name: in_fresh_process(_fit, name) for name in options.names or NAMES}
    else:
        rows = {name: elasticities(name) for name in options.names or FORMULAS}
    report(f"blp_real_data_{options.part}", pd.DataFrame(rows).T.rename_axis("data"))
