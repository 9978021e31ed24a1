"""The cost of `jc.sweep`. Use a quiet machine.

`overhead` measures the time outside sampling, and `memory` tracks memory over 1,000 small fits.
"""

import sys
import tempfile
import time

import pandas as pd
import psutil

import jaxchoice as jc
from experiments.common import report
from experiments.papers.chib_shimizu import interval_coverage
from jaxchoice.workflow.config import read_tables

SMALL = {
    "simulate": {"subjects": 20, "occasions": 4},
    "model": {"kind": "logit", "utility": "price"},
    "sampler": {"chains": 2, "warmup": 20, "draws": 20},
}


def overhead() -> None:
    """With the coverage study's short chains, and with the sampler's defaults."""
    tables, rows = read_tables(interval_coverage.CONFIG), {}
    jc.sweep(tables, replications=1)
    for name, sampler in {"short": tables["sampler"], "default": {}}.items():
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            cells = jc.sweep(tables | {"sampler": sampler}, folder, replications=20).cells
            each = (time.perf_counter() - started) / len(cells)
        sampling = cells["sampling_seconds"].mean()
        rows[name] = {"sampling s": sampling, "other s": each - sampling}
        rows[name] |= {
            "%": 100 * (each / sampling - 1),
            "compile s": cells["compile_seconds"].sum(),
        }
    report("sweep_overhead", pd.DataFrame(rows).rename_axis("a fit"))


def resident(fit: jc.Fit, made: object) -> dict[str, float]:
    return {"MB": psutil.Process().memory_info().rss / 2**20}


def memory() -> None:
    cells = jc.sweep(SMALL, replications=1000, measure=resident).cells.set_index("replication")
    report("sweep_memory", cells.loc[[1, 10, 100, 250, 500, 750, 1000], ["MB", "seconds"]])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["overhead"]:
            overhead()
        case ["memory"]:
            memory()
        case _:
            sys.exit(__doc__)
