"""Held-out scores of the clustered logit's variants, on nycflights13's 105 destinations."""

import jaxchoice as jc
from experiments.common import ROOT, fit_all, report
from experiments.papers.nibbering.fifty_outcomes import VARIANTS
from jaxchoice.workflow.studies.clusterings import ClusterComparison

CONFIG = ROOT / "configs/departures.toml"


def main() -> None:
    training, held_out = jc.read_config(CONFIG).data().split_subjects(0.5)
    cells = {}
    for name in VARIANTS:
        config = jc.read_config(CONFIG, [f"model.cluster={name}"])
        cells[name] = config.model, training, config.options
    fits = fit_all("departures", cells)
    report("departures", ClusterComparison.of(fits, held_out).table)
    report("departures_counts", fits["both"].summary(["outcome_clusters", "level_clusters"]))
    report("departures_clusters", fits["both"].clusters.plot())
    report("departures_coefficients", fits["both"].clusters.plot_coefficients())


if __name__ == "__main__":
    main()
