"""Each family beside its peers, and at ten times the size. Use a quiet machine."""

import argparse
import subprocess
import sys

import pandas as pd

from experiments.common import OUT, report

# For each family, its studies' modules and arguments, and the tables of speeds that they write.
STUDIES = {
    "logit": (["peers.hierarchical_logit"], ["benchmark_camera_bayesm", "benchmark_camera_nuts"]),
    "consideration": (["speed.consideration_logit"], ["benchmark_samplers"]),
    "blp": (["peers.blp bayesm", "peers.blp pyblp"], ["blp_bayesm"]),
    **{
        name: ([f"speed.conjoint {name}"], [f"benchmark_{name}"])
        for name in ("conjunctive", "economic", "eba")
    },
    "probit": (["peers.multivariate_probit"], ["benchmark_scotch"]),
    "clustered": (["speed.clustered_logit samplers"], ["benchmark_clustered"]),
}
MEASURES = ["largest R-hat", "smallest ESS", "compile s", "warmup s", "sampling s", "peak MB"]


def succeeds(study: str) -> bool:
    print(f"== {study}", flush=True)
    command = [sys.executable, "-m", *f"experiments.benchmarks.{study}".split()]
    return not subprocess.run(command).returncode


def row(speeds: str, tenfold: str) -> dict[str, object]:
    """One line of the summary. A study that was skipped, or that failed, has left no table."""
    found: dict[str, object] = {"baseline": "skipped"}
    if (OUT / f"{speeds}.csv").exists():
        table = pd.read_csv(OUT / f"{speeds}.csv", index_col=0)
        found = {"ESS/s": table.loc["ESS/s"].iloc[0], "baseline": table.columns[1]}
        found["baseline's ESS"] = table.loc["smallest ESS"].iloc[1]
        found |= table.loc["ESS/s"].iloc[2:].to_dict()  # the ratio, if there is one
        found |= table.iloc[:, 0][MEASURES].to_dict()
    if (OUT / f"{tenfold}.csv").exists():
        growth = pd.read_csv(OUT / f"{tenfold}.csv", index_col=0)
        found["time at 10x"] = growth.loc["ms a sweep", "ratio"]
    return found


def main(families: list[str]) -> None:
    failed, rows = [], []
    for family in families:
        (studies, tables), tenfold = STUDIES[family], f"tenfold_{family}"
        for name in [*tables, tenfold]:
            (OUT / f"{name}.csv").unlink(missing_ok=True)
        failed += [study for study in [*studies, f"growth.tenfold {family}"] if not succeeds(study)]
        rows += [{"family": family} | row(name, tenfold) for name in tables]
    report("benchmark", pd.DataFrame(rows).set_index("family"))
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(STUDIES))
    named = parser.parse_args().families
    if unknown := set(named) - set(STUDIES):
        parser.error(f"there is no family '{unknown.pop()}'. Choose from {', '.join(STUDIES)}.")
    main(named or list(STUDIES))
