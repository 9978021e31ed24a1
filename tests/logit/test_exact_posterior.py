"""Whole fits against a posterior found by enumeration and quadrature.

Three subjects, four alternatives and one coefficient: 15 sets each, 27 labellings, a grid over
beta and another over the concentration, with the attention integrated by quadrature.
"""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from arviz_stats.base import array_stats
from checks import LARGEST_Z, assert_mean
from scipy.special import betaln
from tiers import first_only

import jaxchoice as jc

pytestmark = pytest.mark.ci

A, B, CAPACITY = 0.8, 1.2, 3
MODEL = jc.ConsiderationLogit(
    "x",
    constants=False,
    max_clusters=CAPACITY,
    prior={"beta_variance": 2, "attention_mean": A / (A + B), "attention_strength": A + B},
)
SETS = np.array(
    [np.isin(range(4), c) for size in (1, 2, 3, 4) for c in itertools.combinations(range(4), size)]
)
BETA = np.linspace(-7, 7, 141)
RNG = np.random.default_rng(3)
HISTORIES = {"ann": [1, 1], "bob": [0, 1, 0], "cat": [2]}
X = {name: RNG.normal(size=(len(choices), 4)) for name, choices in HISTORIES.items()}
NEW_X = RNG.normal(size=(2, 4))


def as_data(histories, x, offered=True):
    rows = [
        (name, t, j, x[name][t, j], j == y, np.broadcast_to(offered, x[name].shape)[t, j])
        for name, choices in histories.items()
        for t, y in enumerate(choices)
        for j in range(4)
    ]
    table = pd.DataFrame(rows, columns=["i", "t", "j", "x", "y", "on"])
    keys = {"subject": "i", "occasion": "t", "alternative": "j", "chosen": "y", "available": "on"}
    return jc.ChoiceData.from_long(table, **keys)


def likelihood(x, choices, offered=True):
    """Of a sequence of choices, for each beta and set."""
    odds = np.exp(BETA[:, None, None, None] * x) * SETS[:, None] * offered
    shares = odds / np.maximum(odds.sum(-1, keepdims=True), 1e-300)
    return shares[:, :, np.arange(len(choices)), choices].prod(-1)


@cache
def cluster_evidence(size, given_non_empty):
    """P(a cluster's sets), by how many of them hold each of the four alternatives."""
    nodes, weights = scipy.special.roots_jacobi(24, B - 1, A - 1)
    q, ones = (nodes + 1) / 2, np.arange(size + 1)[:, None]
    each = weights / weights.sum() * q**ones * (1 - q) ** (size - ones)
    non_empty = 1 - np.einsum("a,b,c,d->abcd", *[1 - q] * 4)
    scale = non_empty ** -float(size * given_non_empty)
    return np.einsum("ia,jb,kc,ld,abcd->ijkl", *[each] * 4, scale, optimize=True)


@cache
def prior_over_sets(subjects, given_non_empty):
    """P(each subject's set), with one axis for each subject."""
    alpha = np.linspace(1e-4, 8, 4000)
    weight = scipy.stats.gamma.pdf(alpha, 2, scale=1 / 4) * (alpha[1] - alpha[0])
    own = [SETS.reshape(*[1] * i, 15, *[1] * (subjects - 1 - i), 4) for i in range(subjects)]
    total = 0
    for labels in map(np.array, itertools.product(range(CAPACITY), repeat=subjects)):
        log_labels, log_sets = 0, 0
        for h in range(CAPACITY):
            size = (labels == h).sum()
            if h < CAPACITY - 1:
                log_labels += betaln(1 + size, alpha + (labels > h).sum()) - betaln(1, alpha)
            ones = sum((own[i] for i in np.flatnonzero(labels == h)), np.zeros(4, int))
            evidence = cluster_evidence(size, given_non_empty)[*np.moveaxis(ones, -1, 0)]
            log_sets = log_sets + np.log(evidence)
        total = total + weight @ np.exp(log_labels) * np.exp(log_sets)
    return total


def exact(given_non_empty, newcomer=False):
    """The posterior over (beta, the three sets), and a fourth subject's set if asked."""
    terms = [likelihood(X[name], choices) for name, choices in HISTORIES.items()]
    joint = np.einsum("g,ga,gb,gc->gabc", scipy.stats.norm.pdf(BETA, 0, 2**0.5), *terms)
    joint = joint[..., None] if newcomer else joint
    joint = joint * prior_over_sets(3 + newcomer, given_non_empty)
    return joint / joint.sum()


@cache
def fitted(method, given_non_empty):
    model = MODEL.model_copy(update={"given_non_empty": given_non_empty})
    options = {"chains": 2, "warmup": 300, "draws": 12_000, "subject_draws": 12_000}
    # The enumeration is of the truncated model, so the truncation may bind; nothing else may warn.
    with pytest.warns(jc.SamplingWarning, match="last available cluster"):
        fit = jc.sample(model, as_data(HISTORIES, X), method=method, progress=False, **options)
    assert len(fit.warnings) == 1
    return fit


LIKELIHOODS = [
    pytest.param(True, id="not empty"),
    pytest.param(False, id="paper", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("given_non_empty", LIKELIHOODS)
@pytest.mark.parametrize("method", ["default", "published"])
def test_each_subjects_posterior_over_all_15_sets(method, given_non_empty):
    fit, posterior = fitted(method, given_non_empty), exact(given_non_empty)
    for axis, name in enumerate(HISTORIES, 1):
        expected = posterior.sum(tuple({0, 1, 2, 3} - {axis}))
        got = fit.consideration.subject_set_probabilities(name).to_numpy()
        inclusion = fit.subject_draws["inclusion"].sel(subject=name).values.astype(float)
        draws = np.where(SETS[:, None, None], inclusion, 1 - inclusion).prod(-1)
        possible = expected > 0
        assert (got[~possible] == 0).all()
        error = array_stats.mcse(draws[possible], method="mean")
        assert error.max() < 0.01
        assert np.abs((got - expected)[possible] / error).max() < LARGEST_Z
    beta = fit.summary().loc["beta[x]"]
    assert abs(beta["mean"] - BETA @ posterior.sum((1, 2, 3))) < LARGEST_Z * beta["mcse"]


@pytest.mark.parametrize(
    "offered", first_only([True, np.array([[0, 0, 1, 1], [1, 1, 0, 1]], bool)])
)
@pytest.mark.parametrize("name", ["ann", "newcomer"])
@pytest.mark.parametrize("given_non_empty", LIKELIHOODS)
def test_predictions_for_known_and_new_subjects(name, offered, given_non_empty):
    """The first new choice is one that Ann never made. With limits, she may be unable to choose."""
    fit, choices = fitted("default", given_non_empty), [3, 1]
    new = as_data({name: choices}, {name: NEW_X}, offered)
    distribution = exact(given_non_empty, name == "newcomer").sum(
        (1, 2, 3) if name == "newcomer" else (2, 3)
    )
    offered = np.broadcast_to(offered, NEW_X.shape)
    able = (SETS[:, None] & offered).any(-1).all(-1)
    joint = (distribution * likelihood(NEW_X, choices, offered)).sum() / (distribution * able).sum()
    first = np.array(
        [(distribution * likelihood(NEW_X[:1], [j], offered[:1])).sum() for j in range(4)]
    )
    expected = np.append(np.log(joint), (first / first.sum())[offered[0]])

    def estimates(fit, seed):
        predicted = fit.predict(new, seed=seed).query("occasion == 0")["probability"]
        return np.append(fit.log_predictive(new, seed=seed), predicted)

    # Batches of draws, each with its own simulation, give the Monte Carlo error.
    batches = [
        estimates(replace(fit, subject_draws=fit.subject_draws.isel(draw=slice(s, s + 300))), s)
        for s in range(0, 6000, 300)
    ]
    assert np.std(batches, axis=0).max() < 0.3
    assert_mean(batches, expected)
