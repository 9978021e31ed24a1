"""Table B.2 of Kim, DeSarbo and Fong (2018): recovery over a 27-cell orthogonal design.

The paper gives neither its array nor its scales. Here regressors are standard normal, segments
equally likely, and active coefficients N(0, 5²), at which the true model recovers about as many
choices as the paper's fits do.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import jaxchoice as jc
from experiments.common import OUT, TARGETS, report
from jaxchoice.models.probit.results import hits
from jaxchoice.models.protocol import Simulation

FACTORS = {
    "subjects": [300, 650, 1000],
    "segments": [2, 3, 4],
    "items": [10, 15, 20],
    "terms": [8, 16, 24],
    "active": [1 / 4, 1 / 3, 1 / 2],
    "correlations": ["identity", "shared", "separate"],
    "prior": [(5, 5), (10, 10), (10, 50)],
}
# No two of these are multiples modulo three, so any two factors' levels meet equally often.
GENERATORS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1), (1, 1, 2), (1, 2, 1), (1, 2, 2)]
LEVELS = np.array(list(itertools.product(range(3), repeat=3))) @ np.transpose(GENERATORS) % 3
BETA_SD = 5.0
# A fixed slab at the regressors' zero, and uniform correlation matrices. Our defaults differ.
PAPERS_PRIOR = {"slab_shape": 1.0, "slab_scale": 1.0, "correlations": "jointly_uniform"}
PAPER = {
    "choices %": 96.3,
    "active found %": 94.1,
    "inactive left out %": 94.5,
    "membership %": 94.3,
    "coefficient RMSE": 1.022,
    "minutes": 632,
}


def simulate(cell: int) -> tuple[jc.ProbitMixture, Simulation]:
    """Every cell is fitted with full correlations. The intercept counts as one of its terms."""
    own = {name: FACTORS[name][level] for name, level in zip(FACTORS, LEVELS[cell], strict=True)}
    model = jc.ProbitMixture(
        " + ".join(f"x{k}" for k in range(1, own["terms"])),
        segments=own["segments"],
        prior=PAPERS_PRIOR | {"inclusion_shapes": own["prior"]},
    )
    return model, model.simulate(
        **{key: own[key] for key in ("subjects", "active", "correlations")},
        alternatives=own["items"],
        sizes=[1] * own["segments"],
        beta_sd=BETA_SD,
        seed=cell,
    )


def recovery(result: jc.Fit, made: Simulation) -> dict[str, float]:
    """The paper's measures, once the segments are matched to the true ones by their members."""
    segments, truth = result.segments, made.latent["membership"].values - 1
    membership, table = segments.membership().to_numpy(), segments.coefficients()
    count = membership.shape[1]
    match = linear_sum_assignment(np.eye(count)[truth].T @ membership, maximize=True)[1]
    beta = made.truth.filter(like="beta[").to_numpy().reshape(count, -1)
    mean, selected, low, high = (
        table[column].to_numpy().reshape(count, -1)[match]
        for column in ("mean", "selected", "q2.5", "q97.5")
    )
    active, x = beta[:, 1:] != 0, result.model.design(made.data).matrix
    oracle = (x * beta[truth[made.data.subject]]).sum(1) > 0
    shares = {
        "choices": hits(made.data, segments.in_sample()["probability"].to_numpy())["hit_rate"],
        "active found": selected[:, 1:][active].mean(),
        "inactive left out": 1 - selected[:, 1:][~active].mean(),
        "membership": (membership.argmax(1) == match[truth]).mean(),
        "true model's choices": hits(made.data, oracle.astype(float))["hit_rate"],
        "active in 95% interval": ((low < beta) & (beta < high))[beta != 0].mean(),
    }
    error = np.sqrt(((mean - beta) ** 2).mean())
    return {f"{name} %": 100 * share for name, share in shares.items()} | {
        "coefficient RMSE": error
    }


def measure(result: jc.Fit, made: Simulation) -> dict[str, float]:
    summary = result.summary()
    return {
        "minutes": sum(result.seconds.values()) / 60,
        "R-hat": summary["r_hat"].max(),
        "ESS": summary["ess_bulk"].min(),
        **recovery(result, made),
    }


if __name__ == "__main__":
    listed = [
        {"name": cell, "model": model, "data": made, "sampler.seed": 1}
        for cell, (model, made) in enumerate(map(simulate, range(len(LEVELS))))
    ]
    # After a warm-up of only 100, the coefficients' common scale mixes several times more slowly.
    tables = {"sampler": {"warmup": 300, "draws": 600, **TARGETS}}
    found = jc.sweep(tables, OUT / "probit_design", cells=listed, measure=measure)
    cells = found.cells.loc[:, "minutes":].rename_axis("cell")
    report("probit_cells", cells)
    by_level = {
        name: cells.groupby(levels + 1)[list(PAPER)].mean().T.stack()
        for name, levels in zip(FACTORS, LEVELS.T, strict=True)
    }
    report("probit_table_b2", pd.DataFrame(by_level).rename_axis(["measure", "level"]))
    overall = cells.select_dtypes("number").agg(["mean", "min", "max"]).T
    overall = overall.assign(paper=pd.Series(PAPER))
    report("probit_table_b2_totals", overall.rename_axis("measure"))
