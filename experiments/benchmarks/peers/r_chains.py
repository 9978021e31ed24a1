"""Running one of bayesm's samplers, with a chain on each core."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

CORES = os.cpu_count() or 1


def has_r() -> bool:
    """Whether R has bayesm. If not, it says that the comparison is skipped."""
    loading = ["Rscript", "-e", "library(bayesm)"]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        print("Skipped bayesm, since it is not installed.")
        return False
    return True


def run_r(script: str, inputs: dict[str, np.ndarray], iterations: int) -> list[np.ndarray]:
    """The files `draws` and `costs` that a script beside this one writes, stacked over chains."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            np.savetxt(Path(folder, name), values)
        command = ["Rscript", str(Path(__file__).with_name(script)), folder]
        single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        chains = [
            subprocess.Popen(
                [*command, f"{k}", f"{iterations}"], stdout=subprocess.DEVNULL, env=single
            )
            for k in range(1, CORES + 1)
        ]
        if any([chain.wait() for chain in chains]):
            raise SystemExit(f"{script} failed. Its message is above.")
        return [
            np.stack([np.loadtxt(Path(folder, f"{name}{k + 1}")) for k in range(CORES)])
            for name in ("draws", "costs")
        ]
