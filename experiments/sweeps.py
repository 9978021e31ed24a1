"""Sweeps: `coverage` of the consideration logit's intervals, with the time spent outside sampling;
and `memory` over 1,000 small fits. Use a quiet machine.
"""

import sys
import time

import pandas as pd
import psutil

import jaxchoice as jc
from experiments.common import OUT, ROOT, report

SMALL = {
    "simulate": {"subjects": 20, "occasions": 4},
    "model": {"kind": "logit", "utility": "price"},
    "sampler": {"chains": 2, "warmup": 20, "draws": 20},
}


def coverage() -> None:
    started = time.perf_counter()
    found = jc.sweep(ROOT / "experiments/configs/coverage.toml", OUT / "coverage", overwrite=True)
    seconds = {"in all": time.perf_counter() - started}
    seconds |= found.cells[["seconds", "sampling_seconds", "compile_seconds"]].sum().to_dict()
    rest = seconds["in all"] - seconds["sampling_seconds"] - seconds["compile_seconds"]
    seconds["overhead %"] = 100 * rest / seconds["sampling_seconds"]
    seconds["compilations"] = (found.cells["compile_seconds"] > 0).sum()
    report("coverage", found.table.set_index("parameter"))
    report("coverage_seconds", pd.Series(seconds).rename_axis("measure").to_frame("value"))


def resident(fit: jc.Fit, made: object) -> dict[str, float]:
    return {"MB": psutil.Process().memory_info().rss / 2**20}


def memory() -> None:
    cells = jc.sweep(SMALL, replications=1000, measure=resident).cells.set_index("replication")
    report("sweep_memory", cells.loc[[1, 10, 100, 250, 500, 750, 1000], ["MB", "seconds"]])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["coverage"]:
            coverage()
        case ["memory"]:
            memory()
        case _:
            sys.exit(__doc__)
