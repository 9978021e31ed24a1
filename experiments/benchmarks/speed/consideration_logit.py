"""The consideration logit's `default` sampler against `published`, at the cereal panel's size.

Every fit has a fresh process, so that its compile time and peak memory are its own. Use a quiet
machine.
"""

import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, fit, in_fresh_process, peak_megabytes, report, speeds

CONFIG = ROOT / "experiments/papers/chib_shimizu/configs/simulated_cereal.toml"


def measure(overrides: list[str]) -> tuple[dict[str, float], pd.DataFrame]:
    """One fit's costs and summary. "ms a sweep" is wall time over all chains' sweeps."""
    config = jc.read_config(CONFIG, overrides)
    options = config.options
    result = fit(config.model, config.data().split_last(1)[0], options, " ".join(overrides[:2]))
    seconds, sweeps = result.seconds, options.chains * options.draws * options.thin
    return {
        **{f"{stage} s": value for stage, value in seconds.items()},
        "ms a sweep": 1000 * seconds["sampling"] / sweeps,
        "sweep's arrays MB": result.record["working_bytes"] / 2**20,
        "peak MB": peak_megabytes(),
    }, result.summary()


def samplers() -> None:
    """The smallest bulk ESS over the population's parameters, per second of sampling."""
    runs = {}
    # The published sampler needs a longer run for its ESS to be estimated at all.
    for method, thin in [("default", 1), ("published", 2)]:
        overrides = [f"sampler.method={method}", f"sampler.thin={thin}"]
        runs[method] = in_fresh_process(measure, [*overrides, f"sampler.warmup={1000 * thin}"])
    report("benchmark_samplers", speeds(runs))


if __name__ == "__main__":
    samplers()
