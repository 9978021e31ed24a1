"""The four variants on one panel, with held-out occasions."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import fit_all, mean_and_sd, variants
from jaxchoice.workflow.config import Config


def compare_variants(study: str, config: Config, held_out: int) -> tuple[pd.DataFrame, Figure]:
    """A table like Table 3 of Chib and Shimizu (2023), and a figure like their Figure 5."""
    training, test = config.data().split_last(held_out)
    columns, by_subject, by_occasion = {}, {}, {}
    cells = {k: (model, training, config.options) for k, model in variants(config.model).items()}
    for name, result in fit_all(study, cells).items():
        predicted = result.predict(test).query("chosen == 1")
        by_occasion[name] = np.log(predicted["probability"]).groupby(predicted["subject"]).mean()
        by_subject[name] = result.log_predictive(test)
        gain = by_occasion[name] - by_occasion["MNL"]
        alone = [_one_chain(result, c).log_score(test) for c in range(config.options.chains)]
        columns[name] = _estimates(result) | {
            "held-out log score": f"{by_occasion[name].mean():.3f}",
            "the same, chain by chain": f"{min(alone):.3f} to {max(alone):.3f}",
            "gain over MNL (s.e.)": f"{gain.mean():.3f} ({gain.sem():.3f})",
        }
    table = pd.DataFrame(columns).loc[list(columns["MNL_RC"])].fillna("").rename_axis("quantity")

    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    axes = figure.subplots()
    without, with_sets = by_subject["MNL_R"], by_subject["MNL_RC"]
    axes.plot(without, with_sets, "o", mfc="none")
    axes.axline((without.mean(),) * 2, slope=1, color="black", linewidth=1)
    axes.set(xlabel="Log predictive likelihood, MNL_R", ylabel="Log predictive likelihood, MNL_RC")
    axes.set(title=f"Sets help for {(with_sets > without).sum()} of {len(without)} subjects")
    return table, figure


def _one_chain(result: jc.Fit, chain: int) -> jc.Fit:
    """Where chains sit in different modes, their own scores show how much that matters."""
    posterior, details = (
        draws.isel(chain=[chain], missing_dims="ignore")
        for draws in (result.posterior, result.subject_draws)
    )
    return replace(result, posterior=posterior, subject_draws=details)


def _estimates(result: jc.Fit) -> dict[str, str]:
    summary, constants = result.summary(), result.summary("constant")
    shown = summary[summary.index.str.match(r"beta|sd|clusters")]
    clear = (constants["q2.5"] > 0) | (constants["q97.5"] < 0)
    return {name: mean_and_sd(row) for name, row in shown.iterrows()} | {
        "constants whose interval excludes 0": str(clear.sum()),
        "largest R-hat": f"{summary['r_hat'].max():.3f}",
        "smallest ESS": f"{summary['ess_bulk'].min():.0f}",
        "seconds": f"{sum(result.seconds.values()):.0f}",
    }
