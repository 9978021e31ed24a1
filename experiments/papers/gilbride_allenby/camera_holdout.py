"""Table 3 of Gilbride and Allenby (2006), on bayesm's camera survey, which has a none option.

One task of each respondent, picked at random, is held out.
"""

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, TARGETS, fit_all, held_out_scores, report
from jaxchoice.engine.options import SamplerOptions

KEYS = {
    "attributes": ["brand", "pixels", "zoom", "video", "swivel", "wifi", "price"],
    "ordinal": {"price": "low"},
}
OPTIONS = SamplerOptions(**TARGETS)


def study() -> None:
    config = jc.read_config(ROOT / "configs/camera.toml")
    data, logit, rows = config.data(), config.model, {}
    held_out = (
        data.turn == np.random.default_rng(1).integers(np.bincount(data.subject))[data.subject]
    )
    prior = logit.prior.table()
    models = {
        "MNL": logit,
        "Conjunctive": jc.ConjunctiveScreening(logit.utility, **KEYS, prior=prior),
        "Economic": jc.EconomicScreening(logit.utility, **KEYS, prior=prior),
        "EBA": jc.EliminationByAspects(**KEYS),
    }
    training = data.take(~held_out)
    cells = {name: (model, training, OPTIONS) for name, model in models.items()}
    for name, result in fit_all("camera_rules", cells).items():
        rows[name] = held_out_scores(result, data.take(held_out))
        for kind, figure in result.figures().items():
            if kind in ("importance", "screens"):
                report(f"camera_{name.lower()}_{kind}", figure)
    report("conjoint_table_3", pd.DataFrame(rows).T.rename_axis("model"))


if __name__ == "__main__":
    study()
