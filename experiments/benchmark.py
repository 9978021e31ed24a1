"""Each family beside its peers, and at ten times the size. Use a quiet machine."""

import argparse
import subprocess
import sys

# Each study is a module of this package and its arguments.
STUDIES = {
    "logit": ["hierarchical_benchmark", "tenfold logit"],
    "consideration": ["logit_benchmark samplers", "tenfold consideration"],
    "blp": ["blp_peers bayesm", "blp_peers pyblp", "tenfold blp"],
    **{
        name: [f"conjoint_benchmark {name}", f"tenfold {name}"]
        for name in ("conjunctive", "economic", "eba")
    },
    "probit": ["scotch", "tenfold probit"],
    "clustered": ["clustered_benchmark samplers", "tenfold clustered"],
    "devices": ["devices"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(STUDIES))
    families = parser.parse_args().families or list(STUDIES)
    if unknown := set(families) - set(STUDIES):
        parser.error(f"there is no family '{unknown.pop()}'. Choose from {', '.join(STUDIES)}.")
    failed = []
    for study in (study for family in families for study in STUDIES[family]):
        print(f"== {study}", flush=True)
        if subprocess.run([sys.executable, "-m", *f"experiments.{study}".split()]).returncode:
            failed.append(study)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
