import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr

from jaxchoice.results import diagnostics
from jaxchoice.results.diagnostics import geweke, summarise, verdicts

NOISE = np.random.default_rng(0).normal(size=(4, 1000))


def judge(values, **stats):
    return verdicts(summarise(xr.Dataset({"x": (("chain", "draw"), values)})), stats)


def test_independent_draws_pass_and_so_does_a_count_that_stays_put():
    assert judge(NOISE, accept_x=np.full((4, 9), 0.7)) == []
    assert judge(np.full((4, 1000), 2)) == []


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (NOISE + np.arange(4)[:, None], "do not agree"),
        (NOISE[:1] + np.linspace(0, 2, 1000), "do not agree"),
        (np.repeat(np.arange(4)[:, None], 1000, axis=1), "do not agree"),
        (NOISE[:, :50], "Too few effective draws"),
        (np.where(NOISE > 3, np.nan, NOISE), "Numerical trouble"),
        (np.full((4, 1000), 0.37), "stuck"),
    ],
)
def test_troubles_are_named(values, message):
    assert any(message in verdict for verdict in judge(values))


def test_one_stuck_chain_is_named():
    acceptance = np.array([[0.7], [0.7], [0.0], [0.7]])
    assert "never moved population" in judge(NOISE, accept_population=acceptance)[0]


def sticky_tail():
    """Independent draws, but for the lowest 5% of each chain, which come in a few long visits."""
    rng, chains = np.random.default_rng(1), []
    for own in np.sort(NOISE):
        pieces = np.split(rng.permutation(own[50:]), 10)
        for place, visit in zip((2, 8), np.split(rng.permutation(own[:50]), 2), strict=True):
            pieces.insert(place, visit)
        chains.append(np.concatenate(pieces))
    return np.array(chains)


def test_a_tail_that_mixes_slowly_is_named():
    summary = summarise(xr.Dataset({"x": (("chain", "draw"), sticky_tail())}))
    assert summary["ess_tail"].item() < 400 < summary["ess_bulk"].item()
    assert diagnostics.smallest_ess(summary) == summary["ess_tail"].item()
    assert "ESS is under 400 for x (tail " in verdicts(summary, {})[-1]


def test_the_tails_of_counts_and_indicators_raise_no_alarm():
    count = 3.0 + (NOISE > 0)
    count[sticky_tail() < -1.75] = 5
    summary = summarise(xr.Dataset({"x": (("chain", "draw"), count)}))
    assert summary["ess_tail"].item() < 400
    assert diagnostics.smallest_ess(summary) == summary["ess_bulk"].item()
    assert judge(count) == judge(1.0 * (NOISE > -2)) == judge(1.0 * (NOISE > 2.5)) == []


def test_divergences_are_counted_for_each_move():
    rare, common = np.zeros((2, 4, 1000))
    rare[0, :7], common[1, :400] = 1, 0.1
    assert judge(NOISE, diverged_constants=rare) == []
    (verdict,) = judge(NOISE, diverged_constants=rare, diverged_random_slopes=common)
    assert "diverged (1.0% for the move 'random slopes')" in verdict


def test_gewekes_test_and_the_inefficiency_factor():
    noise = np.random.default_rng(0).normal(size=(2, 200, 2000))
    values = scipy.signal.lfilter([1], [1, -0.5], noise)
    values[1] += np.linspace(0, 2, 2000)
    table = geweke(xr.Dataset({"x": (["k", "chain", "draw"], values)}, {"k": [0, 1]}))
    steady, drifting = table.loc["x[0]"], table.loc["x[1]"]
    x = values[0, 0] - values[0, 0].mean()
    terms = [(1 - lag / 81) * x[lag:] @ x[:-lag] / (x @ x) for lag in range(1, 81)]
    assert steady["inefficiency"][0] == pytest.approx(1 + 2 * sum(terms))
    assert steady["inefficiency"].mean() == pytest.approx(3, rel=0.1)
    assert scipy.stats.binomtest((steady["p_value"] < 0.1).sum(), 200, 0.1).pvalue > 1e-4
    assert (drifting["p_value"] < 0.001).all()


def test_a_summary_made_in_parts_is_the_same(monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 50, 7, 3))
    draws = xr.Dataset({"x": (["chain", "draw", "a", "b"], values)})
    whole = summarise(draws)
    monkeypatch.setattr(diagnostics, "PART_SIZE", 600)
    assert summarise(draws).index.equals(whole.index)
    np.testing.assert_allclose(summarise(draws), whole)


@pytest.mark.parametrize("length", [150, 300, 450])
def test_chains_that_never_moved_from_different_points_have_an_infinite_r_hat(length):
    frozen = np.array([[0.1], [0.7], [0.3], [1.9]]) + np.zeros(length)
    assert summarise(xr.Dataset({"x": (("chain", "draw"), frozen)})).at["x", "r_hat"] == np.inf
