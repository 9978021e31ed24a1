"""Single against double precision, on the device that each config asks for.

Name configs to use them in place of the default ones. Use a quiet machine. To compare a GPU with
the CPU, run `jaxchoice gputest`.
"""

import sys
from pathlib import Path

import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, costs, errors_apart, fit, in_fresh_process, report

CONFIGS = [
    ROOT / "configs/cracker.toml",
    ROOT / "configs/verbal_aggression.toml",
    ROOT / "experiments/papers/nibbering/configs/fifty_outcomes.toml",
]


def measure(path: Path, precision: str) -> tuple[str, dict[str, float], pd.DataFrame]:
    config = jc.read_config(path, [f"sampler.precision={precision}"])
    result = fit(config.model, config.data(), config.options, f"{path.stem}, {precision}")
    return result.record["device"], costs(result), result.summary()


def main(paths: list[Path]) -> None:
    rows = {}
    for path in paths:
        precisions = ["float64"] + ["float32"] * (not jc.read_config(path).model.needs_float64)
        runs = {precision: in_fresh_process(measure, path, precision) for precision in precisions}
        first = runs["float64"][2]
        for precision, (device, paid, own) in runs.items():
            z = errors_apart(own, first)
            rows[path.stem, device, precision] = paid | {
                "means": len(z),
                "largest gap, s.e.": z.max(),
                "R-hat": own["r_hat"].max(),
                "ESS/s": own["ess_bulk"].min() / paid["sampling s"],
            }
    report("devices", pd.DataFrame(rows).T.rename_axis(["config", "device", "precision"]))


if __name__ == "__main__":
    main(list(map(Path, sys.argv[1:])) or CONFIGS)
