"""A small version of the recovery study. Only the chains are shorter than by default."""

import pytest

from experiments.recovery.logit import random_terms
from experiments.recovery.study import estimates, misses

pytestmark = pytest.mark.ci

SHORT = {"chains": 2, "warmup": 150, "draws": 250}


def test_the_default_prior_recovers_ordinary_truths():
    assert misses(estimates(random_terms(12, 4), **SHORT)) == []


@pytest.mark.slow
def test_the_inverse_wishart_that_was_the_default_does_not():
    found = misses(estimates(random_terms(12, 4, covariance_df=14), **SHORT))
    assert any("intervals of sd hold" in miss for miss in found)
    assert any("mean sd is off by -" in miss for miss in found)
