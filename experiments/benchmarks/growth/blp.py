"""BLP's time and memory, as the markets and the periods grow tenfold. Run it on a quiet machine.

`gradient` times one gradient of the paper's simulation on one core. `run` times whole runs of a
smaller model on all the cores, with the searches, the compilation and the checks.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import fit, in_fresh_process, one_core, peak_megabytes, report
from experiments.papers.hernandez_mireles_fok.simulated_markets import CONFIG
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.blp.aiming import aimed_like
from jaxchoice.models.blp.evaluating import Walker

SIZES = {"gradient": [(10, 48), (100, 48), (10, 480)], "run": [(5, 50), (50, 50), (5, 500)]}
STEPS = 5
MODEL = jc.BLP("brand + price", random="1 + price", dynamic="brand", pooled="price")


def gradient(markets: int, periods: int) -> dict[str, float]:
    """Along short steps like a trajectory's. How finely the shares were made does not matter."""
    one_core()
    # Over any span the factors wander as far as the paper's do, so that shares stay possible.
    keys = {"markets": markets, "periods": periods, "state_variance": 0.16 * 48 / periods}
    overrides = [f"simulate.{key}={value}" for key, value in (keys | {"shares": '"plain"'}).items()]
    config = jc.read_config(CONFIG, overrides)
    spec, rng = config.model.bind(config.simulate().data).spec, np.random.default_rng(1)
    with jax.enable_x64(True):
        target, position, seconds = spec.target(), spec.first_position(rng), []
        walker = Walker(aimed_like(target, Walker(target)(position)))
        for _ in range(1 + STEPS):
            started = time.perf_counter()
            if not np.isfinite(walker(position + rng.normal(0, 0.005, position.size)).log_density):
                raise SystemExit("An inversion failed, so the timing would mean nothing.")
            seconds.append(time.perf_counter() - started)
    return {"rows": spec.data.share.size, "s": np.median(seconds[1:]), "peak MB": peak_megabytes()}


def run(markets: int, periods: int) -> dict[str, float]:
    """With the default warm-up and first draws, and no more."""
    truth = {"beta": {"price": -1.0}, "sd": 0.7, "state_variance": 0.5 / periods}
    data = MODEL.simulate(markets=markets, periods=periods, **truth).data
    started = time.perf_counter()
    result = fit(MODEL, data, SamplerOptions(warmup=120, draws=300), f"{markets}, {periods}")
    return {
        "rows": data.share.size,
        "s": time.perf_counter() - started,
        "sampling s": result.seconds["sampling"],
        "nodes": result.model.nodes,
        "smallest ESS": result.summary()["ess_bulk"].min(),
        "peak MB": peak_megabytes(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=SIZES, nargs="?", default="gradient")
    part = parser.parse_args().part
    measure = gradient if part == "gradient" else run
    table = pd.DataFrame({size: in_fresh_process(measure, *size) for size in SIZES[part]}).T
    report(f"blp_growth_{part}", table.rename_axis(["markets", "periods"]))
