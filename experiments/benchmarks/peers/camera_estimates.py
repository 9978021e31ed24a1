"""The hierarchical logit on the camera data, beside bayesm's rhierMnlRwMixture."""

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import ROOT, fit, report

# bayesm 3.1-5 with the same covariance prior and a vague mean, in the config's order of terms.
BAYESM_MEANS = [1.98, 1.56, 1.67, 1.17, 1.39, 1.71, 1.30, 0.74, 1.17, -3.50]
BAYESM_SDS = [5.56, 5.82, 5.74, 5.73, 1.86, 1.86, 1.34, 1.40, 1.54, 2.53]
BAYESM_ERROR = 0.05


def compare() -> pd.DataFrame:
    """Each estimate beside bayesm's, and their gap in Monte Carlo standard errors."""
    config = jc.read_config(ROOT / "configs/camera.toml")
    result = fit(config.model, config.data(), config.options, "camera")
    table = result.summary(["beta", "sd"])[["mean", "mcse"]].assign(
        bayesm=BAYESM_MEANS + BAYESM_SDS
    )
    return table.assign(z=(table["mean"] - table["bayesm"]) / np.hypot(table["mcse"], BAYESM_ERROR))


if __name__ == "__main__":
    report("camera", compare())
