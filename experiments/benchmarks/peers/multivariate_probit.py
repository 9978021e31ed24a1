"""The one-segment probit beside bayesm's rmvpGibbs, on its Scotch survey. Use a quiet machine.

A ratio is given only if rmvpGibbs has converged. Its correlations need over 300 iterations for each
effective draw, so the default run takes half an hour. `--iterations` sets another length.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import jaxchoice as jc
from experiments.benchmarks.peers.r_chains import CORES, has_r, run_r
from experiments.common import ROOT, costs, fit, report, speeds
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.results.diagnostics import summarise
from jaxchoice.summaries.naming import groups_of

# Thinning keeps the files small, and loses little where every row is so strongly autocorrelated.
BURN_IN, ITERATIONS, THIN = 2000, 30_000, 2


def bayesm(ours: jc.Fit, iterations: int) -> tuple[dict[str, float], pd.DataFrame]:
    """With its default prior. It starts from our thresholds, and its burn-in is not timed."""
    items, posterior = len(ours.data.alternatives), ours.posterior
    inputs = {
        "answers": (ours.data.signs > 0).reshape(-1, items),
        "beta": ours.summary("beta")["mean"].to_numpy(),
        "thin": np.array([THIN]),
    }
    draws, seconds = run_r("rmvpgibbs.R", inputs, BURN_IN + iterations)
    draws = draws[:, BURN_IN // THIN :, None]
    covariance = draws[..., items:].reshape(*draws.shape[:3], items, items)
    sd, (first, second) = np.sqrt(covariance.diagonal(0, 3, 4)), np.triu_indices(items, 1)
    identified = {
        "beta": draws[..., :items] / sd,
        "corr": covariance[..., first, second] / (sd[..., first] * sd[..., second]),
    }
    labels = {dim: posterior[dim].values for dim in ("segment", "term", "pair")}
    theirs = xr.Dataset({k: (posterior[k].dims, v) for k, v in identified.items()}, labels)
    return {"sampling s": seconds.max() * iterations / (BURN_IN + iterations)}, summarise(theirs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=ITERATIONS, help="in each of R's chains")
    iterations = parser.parse_args().iterations
    config = jc.read_config(ROOT / "configs/scotch.toml")
    options = SamplerOptions(**config.options.table() | {"chains": max(CORES, 2)})
    result = fit(config.model, config.data(), options, "Scotch")
    report("scotch_correlations", result.segments.plot_correlations())
    if has_r():
        runs = {
            "default": (costs(result), result.summary()),
            "rmvpGibbs": bayesm(result, iterations),
        }
        report("benchmark_scotch", speeds(runs))  # its row "ESS/s, beta" is the thresholds'
        (_, ours), (_, theirs) = runs.values()
        gap = ours["mean"] - theirs["mean"]
        gaps = pd.DataFrame({"gap": gap, "size": gap.abs(), "in sd": gap.abs() / ours["sd"]})
        groups = gaps.groupby(groups_of(gaps.index))
        report("scotch_gaps", groups.agg(["mean", "max"]))
