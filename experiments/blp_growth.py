"""The time and memory of BLP's gradient, as the paper's markets and periods grow tenfold."""

import time

import jax
import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import in_fresh_process, one_core, peak_megabytes, report
from experiments.markets import CONFIG
from jaxchoice.models.blp.modes import Walker

SIZES = [(10, 48), (30, 48), (100, 48), (10, 144), (10, 480)]
STEPS = 5


def measure(markets: int, periods: int) -> dict[str, float]:
    """On one core, along short steps like a trajectory's."""
    one_core()
    # Over any span the factors wander as far as the paper's do, so that shares stay possible.
    sizes = {"markets": markets, "periods": periods, "state_variance": 0.16 * 48 / periods}
    config = jc.read_config(CONFIG, [f"simulate.{key}={value}" for key, value in sizes.items()])
    spec, rng = config.model.bind(config.simulate().data).spec, np.random.default_rng(1)
    with jax.enable_x64(True):
        walker, position, seconds = Walker(spec.target()), spec.first_position(rng), []
        for _ in range(1 + STEPS):
            started = time.perf_counter()
            if not np.isfinite(walker(position + rng.normal(0, 0.005, position.size)).log_density):
                raise SystemExit("An inversion failed, so the timing would mean nothing.")
            seconds.append(time.perf_counter() - started)
    rows, each = spec.data.share.size, np.median(seconds[1:])
    return {"rows": rows, "s": each, "µs a row": 1e6 * each / rows, "peak MB": peak_megabytes()}


if __name__ == "__main__":
    table = pd.DataFrame({size: in_fresh_process(measure, *size) for size in SIZES}).T
    report("blp_growth", table.rename_axis(["markets", "periods"]))
