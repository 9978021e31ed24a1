"""Verdicts on many short chains, from series whose faults are known because they were planted."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from arviz_stats.base import array_stats

from jaxchoice.results.diagnostics import short_chain_faults, summarise, verdicts

CHAINS, DRAWS, SUPERCHAINS = 256, 100, 8
GROUP = np.arange(CHAINS) % SUPERCHAINS


def stationary(inefficiency, rows=1, chains=CHAINS, seed=0):
    """Standard normal autoregressions, of which this many draws are worth one independent draw."""
    slope = (inefficiency - 1) / (inefficiency + 1)
    noise = np.random.default_rng(seed).normal(size=(rows, chains, DRAWS))
    noise[..., 1:] *= np.sqrt(1 - slope**2)
    return scipy.signal.lfilter([1], [1, -slope], noise)


def posterior_of(values):
    groups = np.arange(values.shape[1]) % SUPERCHAINS
    return xr.Dataset({"x": (("row", "chain", "draw"), values)}, {"superchain": ("chain", groups)})


def judge(values, **stats):
    posterior = posterior_of(values)
    return " ".join(verdicts(summarise(posterior), stats, short_chain_faults(posterior)))


def shifted(chains, by, inefficiency=5):
    values = stationary(inefficiency)
    values[:, chains] += by
    return values


def test_nested_r_hat_is_that_of_arviz():
    values = stationary(5, rows=3)[..., :99]
    values[1] += 0.1 * GROUP[:, None]
    values[2] *= 1 + 0.2 * GROUP[:, None]
    expected = [array_stats.rhat_nested(row, GROUP) for row in values]
    np.testing.assert_allclose(summarise(posterior_of(values))["r_hat"], expected, rtol=1e-9)


def test_sound_short_chains_pass_where_split_r_hat_fails_them():
    values = stationary(10)
    assert judge(values) == judge(np.exp(2 * values)) == judge(1.0 * (values > 2)) == ""
    assert judge(stationary(3, chains=100)) == judge(np.full((1, CHAINS, DRAWS), 2.0)) == ""
    assert summarise(posterior_of(values).drop_vars("superchain"))["r_hat"].item() > 1.05


@pytest.mark.standard
def test_a_hundred_sound_rows_raise_no_alarm():
    assert judge(np.concatenate([stationary(k, rows=25, seed=k) for k in (1, 3, 6, 12)])) == ""


@pytest.mark.parametrize("inefficiency", [1, 5, 15])
@pytest.mark.parametrize("count", [1, 4, 12, 16, 64, 128])
def test_a_second_mode_within_every_superchain_is_seen(count, inefficiency):
    assert "keep apart" in judge(shifted(slice(count), 6, inefficiency))


def test_nested_r_hat_alone_would_miss_that():
    assert summarise(posterior_of(shifted(slice(128), 6)))["r_hat"].item() < 1.001


def test_modes_that_differ_only_in_their_spread_are_seen():
    values = stationary(5)
    values[:, :128] *= 5
    assert "keep apart" in judge(values)


@pytest.mark.parametrize(("superchains", "by"), [(1, 6), (4, 6), (4, 0.4)])
def test_superchains_that_disagree_are_seen(superchains, by):
    assert "nested R-hat is 1.01 or more" in judge(shifted(superchains > GROUP, by))


def test_a_drift_that_all_chains_share_is_seen():
    values, fading = stationary(5), np.exp(-np.arange(DRAWS) / 30)
    assert judge(values + 0.4 * fading).startswith("The chains are still drifting")
    assert judge(values * (1 - 0.4 * fading)).startswith("The chains are still drifting")


def test_the_error_allows_for_starts_that_are_faintly_remembered():
    rng, errors = np.random.default_rng(1), []
    values = stationary(2, rows=20) + rng.normal(0, 0.08, (20, SUPERCHAINS, 1))[:, GROUP]
    for posterior in (posterior_of(values), posterior_of(values).drop_vars("superchain")):
        summary = summarise(posterior)
        errors.append(np.sqrt(np.mean((summary["mean"] / summary["mcse"]) ** 2)))
    assert errors[0] < 1.8 < errors[1]


@pytest.mark.parametrize("draws", [30, 99, 100])
def test_superchains_that_never_leave_their_starts_have_an_infinite_r_hat(draws):
    values = np.broadcast_to(0.1 * GROUP[:, None], (1, CHAINS, draws))
    assert summarise(posterior_of(values))["r_hat"].item() == np.inf


def test_chains_that_keep_apart_are_told_to_draw_more_only_if_they_do_not_drift():
    assert "raise draws" in judge(shifted(slice(64), 6))
    drifting = judge(shifted(slice(64), 6) + np.linspace(2, 0, DRAWS))
    assert "keep apart" in drifting
    assert "Raise warmup" in drifting
    assert "raise draws" not in drifting


def test_chains_that_all_stay_at_their_own_values_are_stuck():
    message = judge(np.repeat(stationary(1)[..., :1], DRAWS, axis=2))
    assert "never moved x[0]" in message
    assert "draws (or thin)" not in message


def test_one_stuck_chain_is_told_from_an_unlucky_one():
    values, rng = stationary(5), np.random.default_rng(2)
    rare, usual = (1.0 * (rng.random((CHAINS, DRAWS)) < rate) for rate in (0.04, 0.3))
    assert not rare.any(1).all()
    assert judge(values, accept_rare=rare, accept_usual=usual) == ""
    assert "never moved never" in judge(values, accept_never=0 * rare)
    usual[77] = 0
    assert "never moved usual" in judge(values, accept_usual=usual)
    values[0, 77] = 0.3
    assert "never moved x[0]" in judge(values)


@pytest.mark.parametrize(
    ("chains", "draws", "by"),
    [(8, slice(70), 50), (2, slice(85), 50), (16, slice(30), 10), (1, slice(20, None), 50)],
)
def test_a_few_chains_that_are_far_out_for_part_of_the_run_are_seen(chains, draws, by):
    values = stationary(3)
    values[:, :chains, draws] += by
    assert "inflates the sd" in judge(values)
    assert "inflates the sd" in judge(values + 10)


def test_a_start_that_is_soon_forgotten_is_seen():
    values = stationary(10) + 0.8 * 0.8 ** np.arange(DRAWS)
    assert judge(values).startswith("The chains are still drifting")


@pytest.mark.parametrize("chains", [1, 25])
def test_chains_whose_step_size_has_collapsed_are_seen(chains):
    values = stationary(3)
    values[:, :chains] = 0.7 + 1e-4 * values[:, :chains]
    assert "never moved x[0]" in judge(values)


@pytest.mark.standard
def test_slow_skewed_and_very_short_chains_are_not_taken_for_strays():
    slow, short = stationary(60, rows=20), stationary(4, rows=20, chains=1024)[..., :10]
    skewed = np.exp(2 * stationary(20, rows=20)), np.exp(stationary(9, rows=100, chains=64))
    for values in (slow, 1.0 * (slow > 1.9), short, *skewed):
        assert not short_chain_faults(posterior_of(values)).any(axis=None)


def test_the_error_of_very_short_chains_is_their_means_true_spread():
    summary = summarise(posterior_of(stationary(3, rows=60, chains=512)[..., :8]))
    assert summary["mcse"].mean() == pytest.approx(summary["mean"].std(), rel=0.3)
