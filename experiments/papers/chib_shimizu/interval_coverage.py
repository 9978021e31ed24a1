"""How often the consideration logit's 95% intervals cover true values drawn from the prior."""

import jaxchoice as jc
from experiments.common import OUT, ROOT, report

CONFIG = ROOT / "experiments/papers/chib_shimizu/configs/coverage.toml"

if __name__ == "__main__":
    report("coverage", jc.sweep(CONFIG, OUT / "coverage").table.set_index("parameter"))
