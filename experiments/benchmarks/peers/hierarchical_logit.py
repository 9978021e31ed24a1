"""The hierarchical logit on the camera data, beside bayesm and NUTS. Use a quiet machine.

Name contenders to run only those. Each reports its own speed, and is compared with `default` if
that is run too. All have the same data and prior, and a chain on each core. ESS per second counts
sampling alone, without compilation or warm-up.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import jaxchoice as jc
from experiments.benchmarks.peers.r_chains import CORES, has_r, run_r
from experiments.common import ROOT, costs, fit, in_fresh_process, report, speed, speeds
from jaxchoice.results.diagnostics import summarise
from jaxchoice.summaries.naming import pairs

CONFIG = ROOT / "configs/camera.toml"
CHAINS = max(CORES, 2)
BURN_IN, ITERATIONS, THIN = 10_000, 50_000, 10
LENGTHS = {"default": ["sampler.draws=6000"], "nuts": ["sampler.warmup=300", "sampler.draws=3000"]}
# Each contender, and its name in the tables.
CONTENDERS = {"default": "default", "bayesm": "rhierMnlRwMixture", "nuts": "NUTS"}
Run = tuple[dict[str, float], pd.DataFrame]


def _summary(means: np.ndarray, covariances: np.ndarray) -> pd.DataFrame:
    terms = jc.read_config(CONFIG).model.utility.split(" + ")
    sd = np.sqrt(covariances.diagonal(0, 2, 3))
    corr = (covariances / (sd[..., None] * sd[..., None, :]))[..., *np.triu_indices(len(terms), 1)]
    values = {"beta": ("term", means), "sd": ("term", sd), "corr": ("pair", corr)}
    variables = {name: (["chain", "draw", dim], own) for name, (dim, own) in values.items()}
    return summarise(xr.Dataset(variables, {"term": terms, "pair": pairs(terms)}))


def sample(method: str) -> Run:
    """One of `jc.sample`'s methods. "nuts" is BlackJAX's NUTS on jaxchoice's log density."""
    overrides = [f"sampler.method={method}", f"sampler.chains={CHAINS}", *LENGTHS[method]]
    config = jc.read_config(CONFIG, overrides)
    result = fit(config.model, config.data(), config.options, f"camera, {method}")
    return costs(result), result.summary()


def bayesm() -> Run:
    """With its default tuning."""
    draws, seconds = run_r("rhiermnl.R", {"thin": np.array([THIN])}, BURN_IN + ITERATIONS)
    draws, each = draws[:, BURN_IN // THIN :], seconds.max() / (BURN_IN + ITERATIONS)
    paid = {"warmup s": each * BURN_IN, "sampling s": each * ITERATIONS}
    return paid, _summary(draws[..., :10], draws[..., 10:].reshape(*draws.shape[:2], 10, 10))


def main(contenders: list[str]) -> None:
    runs: dict[str, Run] = {}
    # `default` goes first, so that each comparison is saved as soon as its peer has finished.
    for name in (name for name in CONTENDERS if name in contenders):
        label = CONTENDERS[name]
        runs[label] = bayesm() if name == "bayesm" else in_fresh_process(sample, name)
        if name != "default" and "default" in runs:
            report(f"benchmark_camera_{name}", speeds({k: runs[k] for k in ("default", label)}))
        else:
            table = pd.DataFrame({label: speed(*runs[label])}).rename_axis("measure")
            report(f"benchmark_camera_{name}_alone", table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choices = ", ".join(CONTENDERS)
    parser.add_argument("contenders", nargs="*", help=f"some of {choices}; by default all")
    named = parser.parse_args().contenders
    if unknown := set(named) - set(CONTENDERS):
        parser.error(f"there is no contender '{unknown.pop()}'. Choose from {choices}.")
    if has_r():  # every contender needs bayesm, which ships the camera data
        main(named or list(CONTENDERS))
