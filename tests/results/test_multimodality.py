"""Separate modes are found and compared, and slow or drifting chains are not taken for them."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr

from jaxchoice.results import multimodality, targets
from jaxchoice.results.diagnostics import separate_modes, summarise, verdicts
from jaxchoice.results.warning_kinds import kinds_of


def autoregression(rho, rows=1, chains=4, length=1000, seed=0):
    """Stationary chains, of variance one."""
    noise = np.random.default_rng(seed).normal(size=(rows, chains, length))
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise)


def posterior(**variables):
    return xr.Dataset(
        {name: ([f"{name}_row", "chain", "draw"][-x.ndim :], x) for name, x in variables.items()}
    )


def offsets(*by_chain):
    return np.array(by_chain, float)[:, None]


def test_planted_modes_are_named_with_what_differs_and_what_does_not():
    x = autoregression(0.3, 8)
    draws = posterior(
        far=x[0] + offsets(0, 8, 0, 0),
        near=x[1] + offsets(0, 0.8, 0, 0),
        beta=x[2:5],
        spread=x[5] * offsets(1, 3, 1, 1),
        slow=autoregression(0.998)[0],
        count=np.full((4, 1000), 3),
    )
    modes = separate_modes(draws)
    assert (modes.chains, modes.unsettled) == ([[0, 2, 3], [1]], [])
    assert list(modes.table.index[:2]) == ["far", "near"]
    np.testing.assert_allclose(modes.table.loc["far", "mode_1":"sd"].tolist(), [0, 8, 1], atol=0.2)
    assert modes.table["verdict"].to_dict() == {
        **dict.fromkeys(["far", "near"], "differs"),
        **dict.fromkeys(["beta[0]", "beta[1]", "beta[2]", "count"], "same"),
        **dict.fromkeys(["spread", "slow"], "unclear"),
    }
    messages = verdicts(summarise(draws), {}, modes=modes)
    assert kinds_of(messages) == ["several modes", "high R-hat"]
    assert "Mode 1 has chains 0, 2, 3; mode 2 has chain 1. They differ most in far (" in messages[0]
    assert "4 of 8 rows: every beta, count." in messages[0]
    assert "Raise" not in " ".join(messages)


def test_the_remedy_suits_what_the_modes_share_and_whether_there_are_segments():
    apart, alike = autoregression(0.3, 2) + offsets(0, 8, 0, 0), autoregression(0.3, seed=1)
    plain = multimodality.warning(separate_modes(posterior(far=apart, beta=alike)))
    assert "Rely only on what the modes share" in plain
    assert "segment" not in plain
    mixture = multimodality.warning(separate_modes(posterior(size=apart)))
    assert "Rely" not in mixture
    assert "Too few segments can cause modes" in mixture


def test_modes_that_differ_in_different_rows_are_told_apart():
    x = autoregression(0.7, 2)
    draws = posterior(a=x[0] + offsets(0, 6, 0, 0), b=x[1] + offsets(0, 0, 6, 0))
    assert separate_modes(draws).chains == [[0, 3], [1], [2]]


def test_a_chain_that_changes_mode_is_set_aside():
    x = autoregression(0.3)[0] + offsets(0, 8, 0, 0)
    x[3, :400] += 8
    modes = separate_modes(posterior(x=x))
    assert (modes.chains, modes.unsettled) == ([[0, 2], [1]], [3])


def test_many_short_chains():
    upper = np.arange(256) % 5 == 0
    x = autoregression(0.3, 2, 256, 100)
    modes = separate_modes(posterior(a=x[0] + 8 * upper[:, None], b=x[1]))
    assert modes.chains[1] == np.flatnonzero(upper).tolist()
    assert modes.table["verdict"].tolist() == ["differs", "same"]


@pytest.mark.parametrize("rho", [0, 0.9, 0.99, 0.999, 0.99999])
@pytest.mark.parametrize(("chains", "length"), [(2, 100), (4, 1000), (64, 100)])
def test_slow_chains_are_not_modes(rho, chains, length):
    rows = autoregression(rho, 100, chains, length)
    assert separate_modes(posterior(x=rows)) is None
    assert not any(separate_modes(posterior(x=row)) for row in rows[:20])


def test_rows_that_follow_a_slow_one_are_not_modes():
    slow = autoregression(0.99999)[0]
    assert separate_modes(posterior(slow=slow, fast=5 * slow + autoregression(0, 30))) is None


@pytest.mark.parametrize("time_scale", [300, 1000, 5000])
def test_drifting_chains_are_not_modes(time_scale):
    path = offsets(-8, 0, 0, 8) * np.exp(-np.arange(1000) / time_scale)
    assert separate_modes(posterior(x=path + autoregression(0, 20))) is None


def test_a_stuck_chain_or_a_briefly_constant_count_is_not_a_mode():
    x = autoregression(0, 2)
    x[0, 0], x[1, 0] = 5.3, x[1, 0] + 5
    assert separate_modes(posterior(x=x)) is None
    assert separate_modes(posterior(count=offsets(3, 3, 4, 3) + np.zeros(100))) is None


def test_a_row_is_seldom_called_the_same_or_different_wrongly():
    side, x = offsets(0, 0, 1, 1), autoregression(0.9, 601)
    draws = posterior(far=x[0] + 9 * side, alike=x[1:301], unlike=x[301:] + 0.5 * side)
    verdict = separate_modes(draws).table["verdict"]
    assert not (verdict.filter(like="alike") == "differs").any()
    assert (verdict.filter(like="unlike") == "same").mean() < 0.01


def test_a_drift_is_told_from_slowness():
    time = np.arange(1000)
    shared, late = 2 * time / 1000, offsets(0, 0, 0, 10) * (time < 300)
    assert targets.drifts(autoregression(0.5, 20) + shared).mean() > 0.7
    assert targets.drifts(autoregression(0.5, 20) + late).mean() > 0.9
    brief = offsets(0, 0, 0, 20) * np.exp(-time / 20)
    assert targets.drifts(autoregression(0.98, 20) + brief).mean() > 0.9
    assert targets.drifts(np.exp(autoregression(0.98, 300))).mean() < 0.03
    for rho in 0.9, 0.99, 0.9999:
        assert targets.drifts(autoregression(rho, 300)).mean() < 0.03
