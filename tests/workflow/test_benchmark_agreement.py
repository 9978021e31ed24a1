"""The benchmarks' check that two posteriors agree."""

import numpy as np
import pandas as pd
import pytest

from experiments.common import speeds


def run(mean, sd):
    """One row that always agrees, and one with this mean and sd."""
    mcse, ess = (sd / 20, 400) if sd else (np.nan, np.nan)
    columns = {"mean": [0, mean], "sd": [1, sd], "mcse": [0.05, mcse], "ess_bulk": [400, ess]}
    return {"sampling s": 1.0}, pd.DataFrame(columns, ["beta", "clusters"]).assign(r_hat=1.0)


@pytest.mark.parametrize(
    ("ours", "theirs", "column"),
    [
        ((5, 1), (5.1, 1), "ratio"),
        ((5, 1), (6, 1), "rough ratio"),
        ((5, 0), (5, 0), "ratio"),
        ((5, 0), (5.1, 1), "ratio"),
        ((5, 0), (6, 1), "rough ratio"),
        ((5, 1), (6, 0), "rough ratio"),
        ((5, 0), (6, 0), "rough ratio"),
    ],
)
def test_rows_are_compared_even_if_they_never_changed(ours, theirs, column):
    assert speeds({"ours": run(*ours), "theirs": run(*theirs)}).columns[-1] == column


@pytest.mark.parametrize("fault", [{"ess_bulk": 7}, {"r_hat": 1.5}])
def test_a_baseline_that_has_not_converged_gives_no_ratio(fault):
    paid, summary = run(5, 1)
    table = speeds({"ours": run(5, 1), "theirs": (paid, summary.assign(**fault))})
    assert list(table.columns) == ["ours", "theirs"]
