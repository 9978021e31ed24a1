"""The documented functions that claim `grad`, and whose gradients no other test checks.

A gradient that is silently zero raises no error, so each is set against differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients

from jaxchoice.kernels import correlation, hierarchy, kalman, sticks
from jaxchoice.models.blp import shares
from jaxchoice.models.logit import density

pytestmark = [pytest.mark.ci, pytest.mark.usefixtures("x64")]
PRESENT = np.array([True, False, True])
CHOSEN = np.array([[True, False, False], [False, False, True]])


def market_shares(utility, deviations, slopes):
    at, present = (utility, deviations), jnp.asarray(PRESENT)
    plain = shares.probabilities, shares.market_shares, shares.share_jacobian
    return [own(*at, present) for own in plain], shares.elasticities(*at, slopes, present)


def priors(free, log_df, logs):
    root, df = correlation.correlation_root(free, 3), 4 + jnp.exp(log_df)
    return (
        correlation.correlation_coordinates(root + jnp.eye(3)),
        correlation.correlation_log_prior(free, 3, df),
        hierarchy.cholesky_log_prior(root, hierarchy.CovariancePrior(df, jnp.exp(logs))),
        sticks.labels_log_prior(jnp.array([3.0, 0, 2]), df),
    )


def logit(x, coefficients, constants, logits, log_exposure):
    panel = density.make_panel(
        x, jnp.ones((2, 2, 3), bool), jnp.eye(2, dtype=int), jnp.arange(2), 2
    )
    at = jnp.exp(log_exposure), logits, jnp.asarray(CHOSEN)
    return (
        density.log_likelihood(panel, coefficients, constants),
        density.score(panel, coefficients, constants),
        density.inclusion_probability(*at),
        density.cluster_log_likelihood(*at),
    )


def states(mean, logs, transition, values, loadings):
    dynamics = kalman.Dynamics(mean, jnp.exp(logs[0]), transition, jnp.exp(logs))
    readings = kalman.Readings(values, loadings, jnp.array(0.5), jnp.tile(PRESENT, (3, 1)))
    return kalman.kalman_filter(dynamics, readings), kalman.kalman_smoother(dynamics, readings)


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (market_shares, [(3,), (3, 4), (3, 4)]),
        (priors, [(3,), (), (3,)]),
        (logit, [(2, 2, 3, 2), (2, 2), (3,), (2, 3), (2, 3)]),
        (states, [(2,), (3, 2), (3, 2), (3, 3), (3, 3, 2)]),
    ],
)
def test_gradients_match_differences(function, shapes):
    def total(*arguments):
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(function(*arguments)))

    rng = np.random.default_rng(0)
    assert_gradients(total, *(jnp.asarray(rng.normal(0, 0.5, shape)) for shape in shapes))
