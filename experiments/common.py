"""What the studies share: their configs, their fits and their output folder."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from jaxchoice.data.kinds import Data
from jaxchoice.data.writing import write_table
from jaxchoice.engine.chunks import Chains
from jaxchoice.engine.devices import Placement
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.programs import Plan
from jaxchoice.models.logit.priors import LogitPrior
from jaxchoice.models.protocol import Model, Sampler
from jaxchoice.results.diagnostics import LARGEST_R_HAT, SMALLEST_ESS
from jaxchoice.summaries.naming import groups_of

ROOT = Path(__file__).parents[1]
OUT = Path("runs/experiments")
# Two means disagree if their gap passes both. A peer's prior can seldom be made exactly ours.
LARGEST_Z, NEGLIGIBLE_SD = 4.5, 0.2
SMALLEST_BASELINE_ESS, LARGEST_BASELINE_R_HAT = 100, 1.05
# A study's fits go on until they pass the checks that any user's fit is held to.
TARGETS: dict[str, Any] = {"target_r_hat": LARGEST_R_HAT, "target_ess": SMALLEST_ESS}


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
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def fit(model: Model, data: Data, options: SamplerOptions, label: str) -> jc.Fit:
    """Sample, and print one line on convergence followed by any warnings."""
    with warnings.catch_warnings(action="ignore", category=jc.SamplingWarning):
        result = jc.sample(model, data, progress=False, **options.table())
    return _announced(result, label)


def fit_all(study: str, cells: dict[Any, tuple[Model, Data, SamplerOptions]]) -> dict[Any, jc.Fit]:
    """Several fits as one sweep, so that a rerun skips those that are finished."""
    listed = [
        {"name": str(name), "model": model, "data": data, "sampler": options.table()}
        for name, (model, data, options) in cells.items()
    ]
    found = jc.sweep({}, OUT / study, cells=listed, keep_runs=True)
    return {name: _announced(found.fit(row), str(name)) for row, name in enumerate(cells)}


def _announced(result: jc.Fit, label: str) -> jc.Fit:
    summary = result.summary()
    print(
        f"{label}: largest R-hat {summary['r_hat'].max():.3f}, smallest ESS "
        f"{summary['ess_bulk'].min():.0f}, {sum(result.seconds.values()):.0f} s",
        *result.warnings,
        sep="\n  ",
        flush=True,
    )
    return result


def held_out_scores(result: jc.Fit, test: jc.ChoiceData) -> dict[str, float]:
    """The Newton-Raftery log marginal density, measures of prediction, and convergence."""
    predicted, summary = result.predict(test).query("chosen == 1")["probability"], result.summary()
    with np.errstate(divide="ignore"):
        log_score = np.log(predicted).mean()
    return {
        "LMD": result.log_marginal_density(),
        "hit probability": predicted.mean(),
        "log score": log_score,
        "choices given no chance": (predicted == 0).sum(),
        "largest R-hat": summary["r_hat"].max(),
        "smallest ESS": summary["ess_bulk"].min(),
    }


def costs(result: jc.Fit) -> dict[str, float]:
    """A fit's seconds, and the peak memory of the process that made it."""
    seconds = {f"{stage} s": value for stage, value in result.seconds.items()}
    return seconds | {"peak MB": peak_megabytes()}


def sweep_costs(sampler: Sampler, state: Any, gain: float, sweeps: int) -> dict[str, float]:
    """The median time of one chain's sweep, and the peak memory."""
    with jax.enable_x64(True), ThreadPoolExecutor(1) as pool:
        chains, seconds = Chains(1, 1, Placement((jax.devices()[0],))), []
        chains.load(sampler, [state])
        for sweep in range(sweeps):
            started = time.perf_counter()
            chains.advance(Plan(*(np.array([x]) for x in (sweep, 1, gain, False))), pool)
            seconds.append(time.perf_counter() - started)
    return {"ms": 1e3 * np.median(seconds), "peak MB": peak_megabytes()}


def errors_apart(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series:
    """How many Monte Carlo standard errors lie between two summaries' means."""
    # A row that never changed in one run has no error there, but must still be compared.
    error = np.hypot(first["mcse"].fillna(0), second["mcse"].fillna(0))
    return (first["mean"] - second["mean"]).abs() / error


def speed(paid: dict[str, float], summary: pd.DataFrame) -> dict[str, float]:
    """One run's costs, its convergence and its ESS per second of sampling."""
    ess, spent = summary["ess_bulk"], paid["sampling s"]
    groups = ess.groupby(groups_of(ess.index), sort=False).min()
    return paid | {
        "largest R-hat": summary["r_hat"].max(),
        "smallest ESS": ess.min(),
        "ESS/s": ess.min() / spent,
        "ESS/s with warm-up": ess.min() / (spent + paid.get("warmup s", 0)),
        **{f"ESS/s, {group}": value / spent for group, value in groups.items()},
    }


def speeds(runs: dict[str, tuple[dict[str, float], pd.DataFrame]]) -> pd.DataFrame:
    """Two runs' costs and ESS per second of sampling, with the first's ratio to the second's.

    There is no ratio to a run that has not converged. Its ESS would only measure its burn-in.
    """
    columns = {name: speed(*run) for name, run in runs.items()}
    (_, first), (_, second) = runs.values()
    z, gap = errors_apart(first, second), (first["mean"] - second["mean"]).abs()
    in_sd = gap / first["sd"].where(first["sd"] > 0, second["sd"])
    agree = not ((z > LARGEST_Z) & (in_sd > NEGLIGIBLE_SD)).any()
    print(
        f"The posteriors {'agree' if agree else 'DO NOT agree'}: {z.size} "
        f"means differ by up to {z.max():.1f} standard errors, and {in_sd.max():.2f} posterior sd."
    )
    table = pd.DataFrame(columns).rename_axis("measure")
    ess, r_hat = table.iloc[:, 1][["smallest ESS", "largest R-hat"]]
    if ess < SMALLEST_BASELINE_ESS or r_hat > LARGEST_BASELINE_R_HAT:
        print(f"There is no ratio, since {table.columns[1]} has not converged.")
        return table
    return table.assign(
        **{"ratio" if agree else "rough ratio": table.iloc[:, 0] / table.iloc[:, 1]}
    )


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
