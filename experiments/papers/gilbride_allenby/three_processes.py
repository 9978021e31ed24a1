"""Table 1 of Gilbride and Allenby (2006): data from three processes, each fitted by all three.

The paper gives the design but no true values. Means here are standard normal draws, sds are one,
and the threshold is large enough to screen. Five further tasks for each subject are held out.
"""

import pandas as pd

import jaxchoice as jc
from experiments.common import TARGETS, fit_all, held_out_scores, report
from jaxchoice.engine.options import SamplerOptions

ATTRIBUTES = ["first", "second", "third", "fourth"]
UTILITY = " + ".join(ATTRIBUTES)
SURVEY = {"subjects": 300, "occasions": 15, "alternatives": 6, "levels": {"first": 3}}
MODELS = {
    "EBA": jc.EliminationByAspects(ATTRIBUTES),
    "MNL": jc.Logit(UTILITY, random=True, constants=False),
    "Economic": jc.EconomicScreening(UTILITY, attributes=ATTRIBUTES),
}
OPTIONS = SamplerOptions(warmup=150, draws=500, **TARGETS)
PAPER = [-4150.3, -4219.4, -4235.4, -3048.4, -2964.5, -2957.5, -2975.9, -2963.1, -2819.4]


def study() -> pd.DataFrame:
    screening, rows = MODELS["Economic"], {}
    simulations = {
        "EBA": MODELS["EBA"].simulate(**SURVEY),
        "MNL": screening.simulate(**SURVEY, log_threshold_mean=-100),
        "Economic": screening.simulate(**SURVEY, log_threshold_mean=-2),
    }
    for process, simulation in simulations.items():
        training, test = simulation.data.split_last(5)
        cells = {name: (model, training, OPTIONS) for name, model in MODELS.items()}
        for name, result in fit_all(f"three_processes_{process}", cells).items():
            rows[process, name] = held_out_scores(result, test)
    return pd.DataFrame(rows).T.rename_axis(["process", "model"]).assign(**{"paper's LMD": PAPER})


if __name__ == "__main__":
    report("conjoint_table_1", study())
