"""The mixed logit of part C of Nibbering's appendix: its Figures 2 to 4, and its diagnostics."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import TARGETS, fit, report
from experiments.papers.nibbering.fifty_outcomes import CONFIG
from jaxchoice.models.clustered.plots import count_plot
from jaxchoice.summaries.naming import symmetric

CHANGES = [
    *("simulate.subjects=1000", "simulate.occasions=5", "model.random=z"),
    *("model.max_outcome_clusters=10", "model.max_level_clusters=11"),
    *("prior.outcome_concentration=1.31", "prior.outcome_rate=2"),
    *("prior.random_mean_variance=1", "prior.loading_variance=1", "prior.uniqueness_scale=1"),
    *(f"sampler.{key}={value}" for key, value in TARGETS.items()),
]


def against_the_truth(axes: Axes, truth: np.ndarray, means: np.ndarray, title: str) -> dict:
    axes.plot(truth, means, "o", markersize=3, alpha=min(1, 30 / truth.size**0.6 + 0.03))
    axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    axes.set(title=title, xlabel="True value", ylabel="Posterior mean")
    return {
        "correlation": np.corrcoef(truth, means)[0, 1],
        "bias": (means - truth).mean(),
        "RMSE": np.sqrt(((means - truth) ** 2).mean()),
    }


def main() -> None:
    config = jc.read_config(CONFIG, CHANGES)
    made = config.simulate()
    result = fit(config.model, made.data, config.options, "Mixed logit")
    counts = Figure(figsize=(11, 3.5), layout="constrained")
    for side, axes in zip(("outcomes", "levels"), counts.subplots(1, 2), strict=True):
        count_plot(axes, result.clusters.counts(side), f"Clusters of {side}")
    report("mixed_outcomes_figure_2", counts)

    truth, summary = made.truth, result.summary()
    covariance = symmetric(truth.filter(like="corr[").to_numpy(), 49)
    patterns = {"Constants": r"^constant", "Coefficients": r"^beta.*[^z]\]", "Mean slopes": r",z\]"}
    panels = {
        title: (own.to_numpy(), summary["mean"][own.index].to_numpy())
        for title, pattern in patterns.items()
        for own in [truth.filter(regex=pattern)]
    }
    upper = np.triu_indices(49)
    panels["Covariance"] = covariance[upper], result.clusters.covariance().to_numpy()[upper]
    recovery, own = Figure(figsize=(9, 8), layout="constrained"), Figure(layout="constrained")
    table = {
        title: against_the_truth(axes, *pair, title)
        for (title, pair), axes in zip(panels.items(), recovery.subplots(2, 2).flat, strict=True)
    }
    pair = (
        made.latent["coefficient"].values.ravel(),
        result.subject_coefficients()["mean"].to_numpy(),
    )
    table["Subjects' slopes"] = against_the_truth(own.subplots(), *pair, "Subjects' slopes")
    report("mixed_outcomes_figure_3", recovery)
    report("mixed_outcomes_figure_4", own)
    report("mixed_outcomes_recovery", pd.DataFrame(table).T.rename_axis("parameters"))
    report("mixed_outcomes_clusters", result.summary(["outcome_clusters", "level_clusters"]))

    tests = result.geweke().dropna()
    ours = [100 * (tests["p_value"] < level).mean() for level in (0.1, 0.05, 0.01)]
    ours += list(tests["inefficiency"].agg(["median", "max"]))
    # The appendix kept 10,000 draws from 500,000 sweeps, and gives their effective number.
    paper = [12.4, 5.3, 1.3, 500_000 / 2535, 500_000 / 353]
    rows = [f"Geweke rejects at {level}, %" for level in ("10%", "5%", "1%")]
    rows += ["Sweeps for an effective draw, median", "Sweeps for an effective draw, most"]
    report(
        "mixed_outcomes_diagnostics",
        pd.DataFrame({"ours": ours, "paper": paper}, pd.Index(rows, name="measure")),
    )


if __name__ == "__main__":
    main()
