"""Each device and precision that this machine has, against float64 on its CPU.

Name configs to use them in place of the default ones. Use a quiet machine.
"""

import sys
from pathlib import Path

import jax
import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, costs, errors_apart, fit, in_fresh_process, report

CONFIGS = [
    ROOT / "configs/cracker.toml",
    ROOT / "configs/verbal_aggression.toml",
    ROOT / "experiments/papers/nibbering/configs/fifty_outcomes.toml",
]


def platforms() -> list[str]:
    return list(dict.fromkeys(["cpu", jax.default_backend()]))


def measure(path: Path, device: str, precision: str) -> tuple[dict[str, float], pd.DataFrame]:
    config = jc.read_config(path, [f"sampler.device={device}", f"sampler.precision={precision}"])
    result = fit(config.model, config.data(), config.options, f"{path.stem}, {device}, {precision}")
    return costs(result), result.summary()


def main(paths: list[Path]) -> None:
    rows, devices = {}, in_fresh_process(platforms)
    if len(devices) == 1:
        print("Skipped the GPU, since JAX finds none.")
    for path in paths:
        precisions = ["float64"] + ["float32"] * (not jc.read_config(path).model.needs_float64)
        runs = {(d, p): in_fresh_process(measure, path, d, p) for d in devices for p in precisions}
        first = runs["cpu", "float64"][1]
        for where, (paid, own) in runs.items():
            z = errors_apart(own, first)
            rows[path.stem, *where] = paid | {
                "means": len(z),
                "largest gap, s.e.": z.max(),
                "R-hat": own["r_hat"].max(),
                "ESS/s": own["ess_bulk"].min() / paid["sampling s"],
            }
    report("devices", pd.DataFrame(rows).T.rename_axis(["config", "device", "precision"]))


if __name__ == "__main__":
    main(list(map(Path, sys.argv[1:])) or CONFIGS)
