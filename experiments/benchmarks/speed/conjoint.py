"""`default` against `published` at the size of Gilbride and Allenby's survey. Use a quiet machine.

Each model is fitted to forced choices from its own process. The priors on the means, the covariance
and the thresholds' variance are the paper's. Those on the thresholds' mean, the screened shares and
the cut-offs are our defaults.
"""

import argparse
import math

import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, costs, fit, in_fresh_process, report, speeds
from jaxchoice.engine.options import SamplerOptions

CONFIG = ROOT / "experiments/papers/gilbride_allenby/configs/documentaries.toml"
# Table 4's importances, whose logs are the mean log weights here. It prints one of them as zero.
IMPORTANCE = [
    *(0.031, 0.046, 0.027, 0.078, 0.104, 0.048, 0.065, 0.035, 0.043, 0.113),
    *(0.072, 0.04, 0.01, 0.001, 0.002, 0.017, 0.0005, 0.013),
    *(0.001, 0.007, 0.001, 0.001, 0.002, 0.08, 0.093, 0.07),
]
# Table 6's shares for the titles and prices. It has next to none for the other levels.
TITLES = [0.259, 0.065, 0.156, 0.105, 0.051, 0.1, 0.035, 0.388, 0.163, 0.096]
SCREENED = {f"title=a{k}": share for k, share in enumerate(TITLES, 1)}
SCREENED |= {"price>=2": 0.029, "price>=3": 0.055, "price>=4": 0.079}
# Chains, warm-up, draws and thinning.
RUNS = {
    "eba": {"default": (2, 100, 1100, 1), "published": (2, 200, 300, 1)},
    "economic": {"default": (2, 200, 4000, 1), "published": (2, 5000, 1000, 10)},
    "conjunctive": {"default": (2, 150, 3000, 1), "published": (2, 5000, 1500, 10)},
}


def measure(name: str, method: str) -> tuple[dict[str, float], pd.DataFrame]:
    config = jc.read_config(CONFIG)
    model, settings = config.model, dict(config.simulation)
    keys = {"attributes": model.attributes, "ordinal": model.ordinal}
    if name == "conjunctive":
        prior = {k: v for k, v in model.prior.table().items() if not k.startswith("threshold")}
        model = jc.ConjunctiveScreening(model.utility, **keys, prior=prior)
        settings["screened"] = SCREENED
    elif name == "eba":
        prior = {"beta_variance": 100.0, "covariance_df": 34, "covariance_scale": 34.0}
        model = jc.EliminationByAspects(**keys, prior=prior)
        aspects = model.bind(model.simulate(**settings | {"beta": 0.0}).data).names
        settings["beta"] = dict(zip(aspects, map(math.log, IMPORTANCE), strict=True))
    run = dict(zip(("chains", "warmup", "draws", "thin"), RUNS[name][method], strict=True))
    options = SamplerOptions(method=method, **run)
    result = fit(model, model.simulate(**settings).data, options, f"{name}, {method}")
    report(f"slowest_{name}_{method}", result.summary().nsmallest(5, "ess_bulk"))
    return costs(result), result.summary()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=RUNS)
    name = parser.parse_args().model
    runs = {method: in_fresh_process(measure, name, method) for method in RUNS[name]}
    report(f"benchmark_{name}", speeds(runs))
