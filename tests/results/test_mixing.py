"""The vectorised diagnostics are those of arviz-stats."""

import numpy as np
import pytest
import scipy.signal
from arviz_stats.base import array_stats

from jaxchoice.results import mixing


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("chains", "length"), [(4, 400), (3, 101), (1, 203), (2, 8), (32, 11)])
def test_they_agree_with_arviz(chains, length):
    noise = np.random.default_rng(0).normal(size=(3, chains, length))
    series = [scipy.signal.lfilter([1], [1, -rho], noise) for rho in (-0.9, 0, 0.7, 0.999)]
    counts, rare = np.round(series[2]), 1.0 * (series[2] > 1.5)
    apart, broken = noise + 3 * np.arange(chains)[:, None], noise.copy()
    broken[:, 0, 0] = np.nan
    draws = np.concatenate([*series, counts, rare, apart, np.exp(3 * noise), broken])
    draws = draws[np.ptp(draws, axis=(1, 2)) != 0]
    compared = draws if chains > 1 else draws[:, 0, : length - 1].reshape(len(draws), 2, -1)
    expected = {
        "mcse": array_stats.mcse(draws, method="mean"),
        "ess_bulk": array_stats.ess(draws, method="bulk"),
        "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": array_stats.rhat(compared),
    }
    for name, values in mixing.diagnose(draws).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-8, err_msg=name)
