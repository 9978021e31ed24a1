"""Speed of the consideration logit. Run it on a quiet machine.

`samplers` compares `default` with `published` at the cereal panel's size. `growth` times one
chain as the alternatives, and then the subjects, grow tenfold. Every fit gets a fresh process, so
that compile times and peak memory are its own.
"""

import argparse

import pandas as pd

import jaxchoice as jc
from experiments.cereal import CONFIG
from experiments.common import fit, in_fresh_process, peak_megabytes, report, speeds

GROWTH = [(180, 73), (200, 100), (200, 300), (200, 1000), (600, 100), (2000, 100)]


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


def growth() -> None:
    """Time and memory for one chain, with the prior and the room for clusters held fixed."""
    rows = {}
    for subjects, alternatives in GROWTH:
        sizes = [f"simulate.subjects={subjects}", f"simulate.alternatives={alternatives}"]
        fixed = [f"prior.set_size={0.41 * alternatives}", "model.max_clusters=23"]
        short = ["sampler.chains=1", "sampler.warmup=150", "sampler.draws=200"]
        rows[subjects, alternatives] = in_fresh_process(
            measure, [*sizes, *fixed, *short, "sampler.subject_draws=10"]
        )[0]
    report("benchmark_growth", pd.DataFrame(rows).T.rename_axis(["n", "J"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["samplers", "growth"], help="default: both")
    part = parser.parse_args().part
    for study in (samplers, growth):
        if part in (None, study.__name__):
            study()
