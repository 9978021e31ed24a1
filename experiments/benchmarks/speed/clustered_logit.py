"""The clustered logit's speed. Use a quiet machine.

`samplers` sets the default beside `published` in experiment 1. `large` fits 500 outcomes to
40,000 cases.
"""

import sys

import pandas as pd

import jaxchoice as jc
from experiments.common import costs, fit, in_fresh_process, report, speeds
from experiments.papers.nibbering import fifty_outcomes
from experiments.papers.nibbering.fifty_outcomes import CONFIG

# `published` has no search for clusters, so it needs the longer warm-up.
LENGTHS = {"default": [], "published": ["sampler.warmup=600", "sampler.draws=600"]}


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


def large() -> dict[str, float]:
    config = jc.read_config(CONFIG, ["simulate.subjects=40000", "simulate.outcomes=500"])
    made, model = config.simulate(), jc.ClusteredLogit(config.model.controls, categorical="d")
    result = fit(model, made.data, config.options, "500 outcomes")
    return costs(result) | quality(result) | fifty_outcomes.errors(result, made)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["samplers"]:
            report("benchmark_clustered", speeds({k: in_fresh_process(sample, k) for k in LENGTHS}))
        case ["large"]:
            report("clustered_large", pd.Series(large()).rename_axis("measure").to_frame("value"))
        case _:
            sys.exit(__doc__)
