"""Table 3 and Figure 5 of Chib and Shimizu (2023), on simulated data of the cereal panel's size."""

import jaxchoice as jc
from experiments.common import ROOT, report
from experiments.papers.chib_shimizu.compare_variants import compare_variants

CONFIG = ROOT / "experiments/papers/chib_shimizu/configs/cereal.toml"


def main() -> None:
    config = jc.read_config(CONFIG)
    table, figure = compare_variants("cereal", config, held_out=1)
    truth = config.simulate().truth.map("{:g}".format)
    report("table_3", table.assign(truth=truth).fillna(""))
    report("figure_5", figure)


if __name__ == "__main__":
    main()
