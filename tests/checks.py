"""Statistical assertions whose tolerances come from Monte Carlo error."""

import jax
import numpy as np
import scipy.stats

# A correct sampler exceeds this once in 150,000 comparisons.
LARGEST_Z = 4.5
SMALLEST_P = 2 * scipy.stats.norm.sf(LARGEST_Z)


def z_scores(draws, expected=0.0):
    """How many standard errors the mean of independent draws (first axis) is from `expected`."""
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    return (draws.mean(0) - expected) / np.maximum(error, 1e-12)


def assert_mean(draws, expected):
    z = z_scores(draws, expected)
    assert np.abs(z).max() < LARGEST_Z, z


def assert_distribution(draws, cdf):
    assert scipy.stats.kstest(np.asarray(draws, float), cdf).pvalue > SMALLEST_P


def assert_frequencies(draws, probabilities):
    """Independent draws of indices against their exact law, with rare outcomes pooled."""
    counts = np.bincount(np.asarray(draws), minlength=len(probabilities))
    expected = np.asarray(probabilities) * counts.sum()
    assert not counts[expected == 0].any()
    rare = expected < 10
    if expected[rare].sum() > 0:
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], expected[rare].sum())
    possible = expected > 0
    assert scipy.stats.chisquare(counts[possible], expected[possible]).pvalue > SMALLEST_P


def assert_same_posterior(first, second):
    """Two summaries' means agree within their combined Monte Carlo error."""
    z = (first["mean"] - second["mean"]) / np.hypot(first["mcse"], second["mcse"])
    assert z.notna().all(), z
    assert z.abs().max() < LARGEST_Z, z


def assert_gradients(function, *arguments, tolerance=1e-6):
    """A scalar function's gradient in each array, against central differences."""
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(jax.value_and_grad(lambda leaves: function(*tree.unflatten(leaves))))
    rng, gradients = np.random.default_rng(0), flat(leaves)[1]
    for k, leaf in enumerate(leaves):
        for direction in rng.normal(size=(3, *leaf.shape)):
            up, down = (
                flat([*leaves[:k], leaf + h * direction, *leaves[k + 1 :]])[0]
                for h in (1e-5, -1e-5)
            )
            slope = (gradients[k] * direction).sum()
            np.testing.assert_allclose(slope, (up - down) / 2e-5, tolerance, tolerance)
