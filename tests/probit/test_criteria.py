"""BIC against maximum-likelihood fits that share no code with it, and what `seed` varies."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.special import expit, log_ndtr, ndtr
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice.models.probit import maximum, predict

SUBJECTS, ITEMS = 400, 4


def read(said, **regressors):
    subject, item = np.indices(said.shape).reshape(2, -1)
    table = pd.DataFrame({name: values.ravel() for name, values in regressors.items()})
    table = table.assign(id=subject, item=item, yes=said.ravel())
    return jc.PickAnyData.from_long(table, subject="id", alternative="item", chosen="yes")


def draw(beta, **others):
    beta = np.array(beta, float)
    return {"beta": beta, "inclusion": beta != 0, **others}


@pytest.fixture(scope="module")
def ratings():
    """Taste drives the first segment, and quality nearly repeats it. Price drives the second."""
    rng = np.random.default_rng(0)
    taste, price = rng.integers(1, 6, (2, SUBJECTS, ITEMS)).astype(float)
    quality = np.where(rng.random(taste.shape) < 0.02, 3, taste)
    utility = np.where(rng.random((SUBJECTS, 1)) < 0.6, taste - 3, 1.5 - 0.8 * price)
    said = utility + rng.normal(size=utility.shape) > 0
    model = jc.ProbitMixture("taste + quality + price", correlations="identity")
    second, size = [1.2, 0, 0, -0.7], np.array([0.55, 0.45])
    draws = [
        draw([first, second], size=size)
        for slope in np.linspace(0.8, 1.0, 10)
        for first in 3 * [[-2.7, slope, 0, 0]] + 2 * [[-2.7, 0, slope, 0]]
    ]
    fit = fit_of(model, read(said, taste=taste, quality=quality, price=price), draws)
    return fit, 2 * said - 1, taste, price


def test_bic_refits_with_one_of_two_terms_that_stand_in_for_each_other(ratings):
    fit, signs, taste, price = ratings

    def loss(p):
        first = np.log(expit(p[0])) + log_ndtr(signs * (p[1] + p[2] * taste)).sum(1)
        second = np.log(expit(-p[0])) + log_ndtr(signs * (p[3] + p[4] * price)).sum(1)
        return -np.logaddexp(first, second).sum()

    best = scipy.optimize.minimize(loss, [0.4, -3, 1, 1.5, -0.8])
    assert not fit.segments.coefficients().loc[1, "selected"][["taste", "quality"]].any()
    assert fit.segments.likeliest_terms().to_numpy().tolist() == [[1, 1, 0, 0], [1, 0, 0, 1]]
    found = fit.segments.criteria()
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=0.02)
    assert found["bic"] == pytest.approx(2 * best.fun + best.x.size * np.log(SUBJECTS), abs=0.04)


def test_a_search_that_is_cut_short_says_so(ratings, monkeypatch):
    monkeypatch.setattr(maximum, "MOST_ITERATIONS", 1)
    with pytest.warns(jc.SamplingWarning, match="BIC is too large"):
        ratings[0].segments.criteria()


@pytest.mark.standard
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_a_maximum_at_a_singular_matrix_is_approached():
    """Everyone answers all items alike, so at best each subject's answers have probability 1/2."""
    said = np.tile(np.arange(40)[:, None] % 2, ITEMS)
    start = draw([[0.1]], corr=np.full((1, 6), 0.5))
    fit = fit_of(jc.ProbitMixture(segments=1), read(said), [start])
    assert fit.segments.criteria()["log_likelihood"] == pytest.approx(40 * np.log(0.5), abs=0.5)


def both_positive(a, b, correlation):
    """Plackett's integral of the bivariate normal density over the correlation."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    r = correlation * (nodes[:, None] + 1) / 2
    density = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 - 2 * r**2)) / np.sqrt(1 - r**2)
    return ndtr(a) * ndtr(b) + correlation * (weights @ density) / (4 * np.pi)


@pytest.mark.standard
def test_bic_refits_the_correlations():
    """Each subject answers two of the items, so the reference needs only bivariate integrals."""
    rng, subjects = np.random.default_rng(0), 1200
    year, loadings = rng.integers(2015, 2025, (subjects, ITEMS)), np.array([0.8, 0.7, -0.5, 0.1])
    errors = rng.normal(size=(subjects, 1)) * loadings
    errors += rng.normal(size=year.shape) * np.sqrt(1 - loadings**2)
    pair = np.arange(subjects) % 6
    asked = np.arange(subjects)[:, None], np.array([*itertools.combinations(range(ITEMS), 2)])[pair]
    said = np.full(year.shape, np.nan)
    said[asked] = (0.2 * (year - 2019) + errors > 0)[asked]
    signs = 2 * said[asked] - 1

    def loss(p):
        means = signs * (p[0] + p[1] * (year[asked] - 2020))
        return -np.log(both_positive(*means.T, np.tanh(p[2:])[pair] * signs.prod(1))).sum()

    best = scipy.optimize.minimize(loss, np.zeros(8))
    start = draw([[-202, 0.1]], corr=np.zeros((1, 6)))
    fit = fit_of(jc.ProbitMixture("year", segments=1), read(said, year=year), [start])
    found = fit.segments.criteria()
    assert found["parameters"] == best.x.size
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=0.2)


MEASURES = {
    "dic": lambda fit, seed: fit.segments.criteria(seed=seed)["dic"],
    "prediction": lambda fit, seed: fit.log_score(fit.data, seed=seed),
    "log predictive": lambda fit, seed: fit.log_predictive(fit.data, seed=seed).sum(),
}


@pytest.mark.standard
@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
def test_seeds_show_the_error_of_thinning(ratings, monkeypatch, measure):
    """The items are independent, so thinning is the only source of error."""
    fit = ratings[0]
    exact = measure(fit, 1)
    assert measure(fit, 2) == pytest.approx(exact)
    monkeypatch.setattr(predict, "WORK", 0)
    thinned = np.array([measure(fit, seed) for seed in range(6)])
    assert measure(fit, 0) == thinned[0]
    assert abs(thinned.mean() - exact) < 2 * thinned.std()
