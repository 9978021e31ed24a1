"""Every later version must open these runs whole. They hold simulated data.

Never remake or edit one. When the format changes, add a folder for the new version:
`PYTHONPATH=tests .venv/bin/python tests/saved/test_saved_runs.py`.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from families import TINY, tiny

import jaxchoice as jc
from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.results.storage import FORMAT_VERSION

HERE = Path(__file__).parent
RUNS = sorted(HERE.glob("format_*/*"))


def predicted(fit):
    table = fit.predict()
    return table["probability" if "probability" in table else "mean"].to_numpy()[:12]


def test_this_format_has_a_run_of_each_kind():
    assert {run.name for run in HERE.glob(f"format_{FORMAT_VERSION}/*")} == set(TINY)


@pytest.mark.standard
@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_a_saved_run_opens_whole(run, tmp_path):
    fit, config = jc.load(run), tomllib.loads((run / "config.toml").read_text())
    summary = pd.read_csv(run / "summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(fit.summary()[["mean", "sd"]], summary[["mean", "sd"]])
    assert config["model"].items() <= fit.model.sections()["model"].items()
    assert config["prior"].items() <= fit.model.sections()["prior"].items()
    assert config["sampler"].items() <= fit.options.table().items()
    assert fit.warnings == json.loads((run / "run.json").read_text())["warnings"]
    with xr.open_datatree(run / "posterior.nc", engine="h5netcdf") as tree:
        assert fit.subject_draws.equals(tree["subject_draws"].to_dataset())
        assert len(fit.data.to_long()) == tree["constant_data"].sizes["row"]
    # Some predictions are simulated, and a later version may simulate them otherwise.
    np.testing.assert_allclose(predicted(fit), np.loadtxt(run / "predicted.txt"), atol=0.03)
    fit.save(tmp_path, report=False)
    assert jc.load(tmp_path).posterior.identical(fit.posterior)


@pytest.mark.parametrize("kind", ["logit", "consideration_logit", "economic_screening", "eba"])
def test_a_run_of_the_first_format_keeps_its_prior_and_likelihood(kind):
    fit = jc.load(HERE / "format_1" / kind)
    problem, model = fit.model.bind(fit.data), fit.model
    prior = getattr(problem, "taste_prior", None) or problem.prior
    assert isinstance(prior.covariance, CovariancePrior)
    assert prior.centring is None
    assert not getattr(model, "centre", False)
    assert not getattr(problem, "given_non_empty", False)


if __name__ == "__main__":
    for kind in TINY:
        made = jc.sample(*tiny(kind), chains=2, warmup=50, draws=16)
        made.save(folder := HERE / f"format_{FORMAT_VERSION}" / kind, report=False)
        np.savetxt(folder / "predicted.txt", predicted(made), "%.6f")
        (folder / ".lock").unlink(missing_ok=True)
