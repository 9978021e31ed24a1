"""What the studies share: their configs, their fits and their output folder."""

import multiprocessing
import os
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from jaxchoice.data.files import write_table
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.logit.priors import LogitPrior
from jaxchoice.models.protocol import Data, Model

ROOT = Path(__file__).parents[1]
OUT = Path("runs/experiments")


def peak_megabytes() -> float:
    """This process's largest resident memory so far."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def one_core() -> None:
    """Keep this process's future threads on one core, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function where compile times and peak memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def fit(model: Model, data: Data, options: SamplerOptions, label: str) -> jc.Fit:
    """Sample, and print one line on convergence followed by any warnings."""
    with warnings.catch_warnings(action="ignore", category=jc.SamplingWarning):
        result = jc.sample(model, data, progress=False, **options.table())
    summary = result.summary()
    print(
        f"{label}: largest R-hat {summary['r_hat'].max():.3f}, smallest ESS "
        f"{summary['ess_bulk'].min():.0f}, {sum(result.seconds.values()):.0f} s",
        *result.warnings,
        sep="\n  ",
        flush=True,
    )
    return result


def variants(full: Model) -> dict[str, Model]:
    """The paper's four variants of an MNL_RC model, with the same priors."""
    sets = full.table()
    plain = {key: value for key, value in sets.items() if key in jc.Logit.model_fields}
    plain["prior"] = {k: v for k, v in sets["prior"].items() if k in LogitPrior.model_fields}
    return {
        "MNL": jc.Logit(**plain | {"random": False}),
        "MNL_R": jc.Logit(**plain),
        "MNL_C": jc.ConsiderationLogit(**sets | {"random": False}),
        "MNL_RC": full,
    }


def mean_and_sd(row: pd.Series) -> str:
    """A summary's row as the paper prints it."""
    return f"{row['mean']:.3f} ({row['sd']:.3f})"


def report(name: str, result: pd.DataFrame | Figure) -> None:
    """Save a figure, or save and print a table."""
    OUT.mkdir(parents=True, exist_ok=True)
    if isinstance(result, Figure):
        result.savefig(OUT / f"{name}.png", dpi=110)
        print(f"Wrote {OUT / name}.png", flush=True)
    else:
        write_table(result.reset_index(), OUT / f"{name}.csv")
        print(f"\n{name}\n{result.to_string(float_format='{:.3f}'.format)}\n", flush=True)
