"""The consideration logit's time and memory as the alternatives, and then the subjects, grow.

Every fit has a fresh process, so that its peak memory is its own. Use a quiet machine.
"""

import pandas as pd

from experiments.benchmarks.speed.consideration_logit import measure
from experiments.common import in_fresh_process, report

GROWTH = [(180, 73), (200, 100), (200, 300), (200, 1000), (600, 100), (2000, 100)]


def growth() -> None:
    """Time and memory for one chain, with the prior and the truncation level held fixed."""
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
    growth()
