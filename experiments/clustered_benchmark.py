"""The clustered logit's speed. Use a quiet machine.

`samplers` sets the default beside `published` in experiment 1. `growth` times a sweep as the
outcomes grow and the clusters do not. `large` fits 500 outcomes to 40,000 cases.
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments import fifty_outcomes
from experiments.common import costs, fit, in_fresh_process, one_core, report, speeds, sweep_costs
from experiments.fifty_outcomes import CONFIG

# `published` has no search for clusters, so it needs the longer warm-up.
LENGTHS = {"default": [], "published": ["sampler.warmup=600", "sampler.draws=600"]}
SIZES = [(4000, 50), (40_000, 50), (40_000, 500)]


def quality(result: jc.Fit) -> dict[str, float]:
    clusters = {side: result.clusters for side in ("outcomes", "levels")}
    means = result.summary(["outcome_clusters", "level_clusters"])["mean"].to_dict()
    return means | {f"chains' gap, {k}": own.disagreement(k) for k, own in clusters.items()}


def sample(method: str) -> tuple[dict[str, float], pd.DataFrame]:
    config = jc.read_config(CONFIG, [f"sampler.method={method}", *LENGTHS[method]])
    made, training, held_out = fifty_outcomes.simulate()
    result = fit(config.model, training, config.options, method)
    measures = costs(result) | quality(result) | fifty_outcomes.errors(result, made)
    score = result.log_score(held_out) - fifty_outcomes.true_score(made, held_out)
    return measures | {"log score less the truth's": score}, result.summary()


def sweep(cases: int, outcomes: int) -> dict[str, float]:
    """From the true clusters, with eight leapfrog steps, on one core."""
    one_core()
    config = jc.read_config(CONFIG, [f"simulate.subjects={cases}", f"simulate.outcomes={outcomes}"])
    made = config.simulate()
    problem = jc.ClusteredLogit(config.model.controls, categorical="d").bind(made.data)
    with jax.enable_x64(True):
        sampler, (state,) = problem.start("default", 1, np.random.default_rng(1))
    tables = [np.zeros_like(table) for table in state.coefficients[1:3]]
    tables[0][:5, :4], tables[1][:5, :5] = config.simulation["slopes"], config.simulation["effects"]
    constants = np.append(0, made.truth.filter(like="constant"))
    labels = (made.latent[f"{side}_cluster"].values for side in ("outcome", "level"))
    truth = state.coefficients._make([constants, *tables, *labels])
    return sweep_costs(sampler, state._replace(coefficients=truth), 0.0, 40)


def large() -> dict[str, float]:
    config = jc.read_config(CONFIG, ["simulate.subjects=40000", "simulate.outcomes=500"])
    made, model = config.simulate(), jc.ClusteredLogit(config.model.controls, categorical="d")
    result = fit(model, made.data, config.options, "500 outcomes")
    return costs(result) | quality(result) | fifty_outcomes.errors(result, made)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["samplers"]:
            report("benchmark_clustered", speeds({k: in_fresh_process(sample, k) for k in LENGTHS}))
        case ["growth"]:
            table = pd.DataFrame({size: in_fresh_process(sweep, *size) for size in SIZES}).T
            report("clustered_growth", table.rename_axis(["cases", "outcomes"]))
        case ["large"]:
            report("clustered_large", pd.Series(large()).rename_axis("measure").to_frame("value"))
        case _:
            sys.exit(__doc__)
