"""The one-segment probit beside bayesm's rmvpGibbs, on its Scotch survey. Use a quiet machine."""

import numpy as np
import pandas as pd
import xarray as xr

import jaxchoice as jc
from experiments.benchmarks.peers.r_chains import CORES, has_r, run_r
from experiments.common import ROOT, costs, fit, report, speeds
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.results.diagnostics import summarise
from jaxchoice.summaries.naming import groups_of

BURN_IN, ITERATIONS = 1000, 6000


def bayesm(ours: jc.Fit) -> tuple[dict[str, float], pd.DataFrame]:
    """With its default prior. It starts from our thresholds, and its burn-in is not timed."""
    items, posterior = len(ours.data.alternatives), ours.posterior
    inputs = {
        "answers": (ours.data.signs > 0).reshape(-1, items),
        "beta": ours.summary("beta")["mean"].to_numpy(),
    }
    draws, seconds = run_r("rmvpgibbs.R", inputs, BURN_IN + ITERATIONS)
    draws = draws[:, BURN_IN:, None]
    covariance = draws[..., items:].reshape(*draws.shape[:3], items, items)
    sd, (first, second) = np.sqrt(covariance.diagonal(0, 3, 4)), np.triu_indices(items, 1)
    identified = {
        "beta": draws[..., :items] / sd,
        "corr": covariance[..., first, second] / (sd[..., first] * sd[..., second]),
    }
    labels = {dim: posterior[dim].values for dim in ("segment", "term", "pair")}
    theirs = xr.Dataset({k: (posterior[k].dims, v) for k, v in identified.items()}, labels)
    return {"sampling s": seconds.max() * ITERATIONS / (BURN_IN + ITERATIONS)}, summarise(theirs)


if __name__ == "__main__":
    config = jc.read_config(ROOT / "configs/scotch.toml")
    options = SamplerOptions(**config.options.table() | {"chains": max(CORES, 2)})
    result = fit(config.model, config.data(), options, "Scotch")
    report("scotch_correlations", result.segments.plot_correlations())
    if has_r():
        runs = {"default": (costs(result), result.summary()), "rmvpGibbs": bayesm(result)}
        report("benchmark_scotch", speeds(runs))
        (_, ours), (_, theirs) = runs.values()
        gap = ours["mean"] - theirs["mean"]
        gaps = pd.DataFrame({"gap": gap, "size": gap.abs(), "in sd": gap.abs() / ours["sd"]})
        groups = gaps.groupby(groups_of(gaps.index))
        report("scotch_gaps", groups.agg(["mean", "max"]))
