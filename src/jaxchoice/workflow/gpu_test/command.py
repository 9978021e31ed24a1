"""The command that tests a GPU, and its table."""

import sys
import textwrap
from pathlib import Path

import pandas as pd

from jaxchoice._xla.backends import local_devices, why_no_gpu
from jaxchoice.data.writing import write_table
from jaxchoice.engine.devices import find_devices
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.errors import InputError, suggestion
from jaxchoice.workflow.gpu_test import trials
from jaxchoice.workflow.gpu_test.cases import CASES
from jaxchoice.workflow.process import start_the_cpu_too

FAILED, INCONCLUSIVE = 1, 3
HEADINGS = {
    "model": "Model",
    "precision": "Precision",
    "verdict": "Verdict",
    "largest_gap": "Gap",
    "gap_limit": "Limit",
    "repeats": "Repeats",
    "cpu_seconds": "CPU s",
    "gpu_seconds": "GPU s",
    "cpu_ess_per_second": "CPU ESS/s",
    "gpu_ess_per_second": "GPU ESS/s",
}
LEGEND = (
    "Gap is the largest difference between the devices' posteriors, in Monte Carlo standard "
    "errors, and Limit is the most that chance explains. Times leave out compiling. The data are "
    "small, so time your own model before you choose a device."
)


def _check(models: list[str], chains: int, minutes: float, out: Path, overwrite: bool) -> None:
    for kind in models:
        if kind not in CASES:
            raise InputError(f"There is no test of a model '{kind}'. {suggestion(kind, CASES)}")
    if chains < 2:
        raise InputError(
            f"--chains cannot be {chains}, since R-hat compares chains. Give 2 or more."
        )
    if not minutes > 0:
        raise InputError(f"--minutes cannot be {minutes:g}. Give a positive number.")
    SamplerOptions(chains=chains, max_minutes=minutes)
    start_the_cpu_too()
    if not local_devices(trials.CARD):
        raise InputError(f"There is no GPU to test, since JAX finds none. {why_no_gpu()}.")
    find_devices("cpu")
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or add --overwrite.")


def _described(table: pd.DataFrame) -> str:
    shown = table.assign(repeats=table["repeats"].map({True: "yes", False: "no"}))
    shown = shown[list(HEADINGS)].rename(columns=HEADINGS)
    notes = [f"{row.model}, {row.precision}: {row.note}" for row in table.itertuples() if row.note]
    return "\n".join(
        [
            shown.to_string(index=False, float_format="{:.1f}".format, na_rep="-"),
            textwrap.fill(LEGEND, 100),
            *(textwrap.fill(note, 100, subsequent_indent="  ") for note in notes),
        ]
    )


def run(models: list[str], chains: int, minutes: float, out: Path, overwrite: bool) -> int:
    """Test some models, or all, on the first GPU, and return the command's exit status."""
    _check(models, chains, minutes, out, overwrite)
    name, done = local_devices(trials.CARD)[0].device_kind, []
    print(f"Testing {chains} chains on {name} against {trials.CPU_CHAINS} on the CPU.", flush=True)
    # The table is written first, so that a bad path is found at once, and again after each trial.
    write_table(pd.DataFrame(columns=trials.Trial._fields), out)
    for kind in dict.fromkeys(models or CASES):
        for trial in trials.trials(kind, chains, minutes):
            print(f"{kind}, {trial.precision}: {trial.verdict}", file=sys.stderr)
            done.append(trial)
            write_table(pd.DataFrame(done), out)
    print(f"{_described(pd.DataFrame(done))}\nWrote {out}")
    verdicts = {trial.verdict for trial in done}
    return FAILED if "failed" in verdicts else INCONCLUSIVE if "inconclusive" in verdicts else 0
