"""The clustered logit's sweep as the outcomes grow and the clusters do not. Use a quiet machine."""

import jax
import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import in_fresh_process, one_core, report, sweep_costs
from experiments.papers.nibbering.fifty_outcomes import CONFIG

SIZES = [(4000, 50), (40_000, 50), (40_000, 500)]


def sweep(cases: int, outcomes: int) -> dict[str, float]:
    """From the true clusters, with eight leapfrog steps, on one core."""
    one_core()
    config = jc.read_config(CONFIG, [f"simulate.subjects={cases}", f"simulate.outcomes={outcomes}"])
    made = config.simulate()
    problem = jc.ClusteredLogit(config.model.controls, categorical="d").bind(made.data)
    with jax.enable_x64(True):
        sampler, (state,) = problem.start("default", 1, np.random.default_rng(1))
    tables = [np.zeros_like(table) for table in state.coefficients[1:3]]
    tables[0][:5, :4], tables[1][:5, :5] = config.simulation["slopes"], config.simulation["effects"]
    constants = np.append(0, made.truth.filter(like="constant"))
    labels = (made.latent[f"{side}_cluster"].values for side in ("outcome", "level"))
    truth = state.coefficients._make([constants, *tables, *labels])
    return sweep_costs(sampler, state._replace(coefficients=truth), 0.0, 40)


if __name__ == "__main__":
    table = pd.DataFrame({size: in_fresh_process(sweep, *size) for size in SIZES}).T
    report("clustered_growth", table.rename_axis(["cases", "outcomes"]))
