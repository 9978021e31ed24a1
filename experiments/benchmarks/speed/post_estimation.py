"""Seconds for each post-estimation method at the papers' sizes. Use a quiet machine.

The cost does not depend on where draws come from, so the prior's stand in for a fit's. BLP is the
exception: it inverts the observed shares under each draw, which is slow if the draw is far from
them. Its draws are copies of the truth.
"""

import sys
import time
import warnings
from typing import Any

import pandas as pd
import xarray as xr

import jaxchoice as jc
from experiments.common import ROOT, in_fresh_process, peak_megabytes, report
from experiments.papers.kim_desarbo_fong import orthogonal_design
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.protocol import Simulation
from jaxchoice.results.checks import prior_draws
from jaxchoice.summaries.naming import flatten

# Each config under experiments/papers, and the variable to ask about.
CASES = {
    "logit with sets": ("chib_shimizu/configs/simulated_cereal.toml", "price"),
    "BLP": ("hernandez_mireles_fok/configs/markets.toml", "price"),
    "screening": ("gilbride_allenby/configs/documentaries.toml", "price"),
    "EBA": ("gilbride_allenby/configs/documentaries.toml", "price"),
    "probit": ("", "x1"),
    "clustered": ("nibbering/configs/fifty_outcomes.toml", "w1"),
}
# The number of nodes that a default fit of BLP's config chooses.
BLP_NODES = 128


def at_the_truth(draws: xr.Dataset, made: Simulation) -> xr.Dataset:
    """BLP's draws, with each replaced by the values that made the data."""
    draws = draws.copy(deep=True)
    draws["factor"][:] = made.latent["factor"]
    for name in set(draws.data_vars) - {"factor"}:
        rows, _ = flatten(draws[[name]])
        draws[name][:] = made.truth[rows].to_numpy().reshape(draws[name].shape[2:])
    return draws


def measure(name: str) -> dict[str, float]:
    path, variable = CASES[name]
    if path:
        overrides = [f"model.nodes={BLP_NODES}"] if name == "BLP" else []
        config = jc.read_config(ROOT / "experiments/papers" / path, overrides)
        model, made = config.model, config.simulate()
    else:
        model, made = orthogonal_design.simulate(23)
    data = made.data
    change: dict[str, Any] = {"scale": {variable: 1.1}}
    if name == "EBA":  # which responds only to whole aspects
        model = jc.EliminationByAspects(model.attributes, ordinal=model.ordinal)
        change = {"remove": [data.alternatives[0]]}
    problem = model.bind(data)
    draws = prior_draws(problem, 400, 1)
    if name == "BLP":
        draws = at_the_truth(draws, made)
    nothing = draws.drop_vars(draws.variables)
    fit = jc.Fit(problem.model, problem.data, SamplerOptions(), draws, nothing, nothing, {})
    seconds = {}
    questions = {
        "counterfactual": lambda: fit.counterfactual(**change),
        "elasticities": lambda: fit.elasticities(variable),
        "surplus": lambda: fit.surplus(variable, **change),
        "check": fit.predictive_check,
    }
    for request, ask in questions.items():
        started = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                ask()
            seconds[request] = time.perf_counter() - started
            print(f"{name}, {request}: {seconds[request]:.1f} s", flush=True)
        except jc.InputError as error:
            print(f"{name}, {request}: {error}")
    return seconds | {"peak MB": peak_megabytes()}


if __name__ == "__main__":
    names = sys.argv[1:] or CASES
    table = pd.DataFrame({name: in_fresh_process(measure, name) for name in names}).T
    report("decisions_speed", table.rename_axis("model"))
