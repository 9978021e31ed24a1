from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from checks import assert_gradients

from jaxchoice.models.clustered import density
from jaxchoice.models.clustered.density import Coefficients, log_likelihood, make_cases, places
from jaxchoice.models.clustered.moves.compaction import compact_levels, compact_outcomes
from jaxchoice.models.clustered.moves.trajectory import expected_sums

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]


def example(outcomes, clusters):
    rng = np.random.default_rng(0)
    controls, level = rng.normal(size=(90, 3)), np.append(rng.integers(4, size=89), 4)
    outcome = rng.integers(outcomes - 1, size=90)
    tables = rng.normal(size=outcomes), *rng.normal(size=(2, clusters, 3))
    labels = np.append(0, rng.integers(clusters, size=outcomes - 1)), np.array([0, 2, 1, 2, 0])
    return controls, level, outcome, Coefficients(*map(jnp.asarray, (*tables, *labels)))


# The second has more occupied clusters than one pass of the loop takes.
@pytest.mark.parametrize(("outcomes", "clusters"), [(4, 6), (30, 21)])
@pytest.mark.parametrize("mixed", [False, True])
def test_against_a_dense_softmax(outcomes, clusters, mixed):
    controls, level, outcome, coefficients = example(outcomes, clusters)
    constants, slopes, effects, rows, columns = map(np.asarray, coefficients)
    extra = np.random.default_rng(1).normal(size=(90, outcomes)) * mixed
    utilities = constants + controls @ slopes[rows].T + effects[rows].T[columns[level]] + extra
    expected = scipy.special.log_softmax(utilities, 1)[np.arange(90), outcome].sum()
    cases = make_cases(controls, level, outcome, outcomes)
    packed = jnp.asarray(extra[places(level)]) if mixed else None
    for form in (coefficients, coefficients.normalised()):
        assert jax.jit(log_likelihood)(cases, form, packed) == pytest.approx(expected, 1e-12)
    assert_gradients(
        lambda controls, tables, extra: log_likelihood(
            cases._replace(controls=controls), Coefficients(*tables, *coefficients[3:]), extra
        ),
        *(cases.controls, coefficients[:3], packed),
    )


def test_tabulated_cases_give_the_same_likelihood_gradient_and_moments():
    controls, level, outcome, coefficients = example(30, 21)
    pattern, rows = np.arange(90) % 7, places(level)
    cases = make_cases(controls[pattern], level, outcome, 30)
    table = density.tabulated(cases, np.where(rows >= 0, pattern[rows], -1))
    assert {0, 1, 2} <= set(table.repeats.ravel().tolist())

    @jax.jit
    def results(cases):
        at = jax.value_and_grad(
            lambda x: log_likelihood(cases, Coefficients(*x, *coefficients[3:]))
        )
        weights = 1.0 * cases.frequency
        return at(coefficients[:3]), density.weighted_moments(
            cases, *coefficients.by_cluster(), weights
        )

    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-9), results(cases), results(table))
    shares = scipy.special.softmax(density.utilities(cases, coefficients), 1)[rows >= 0].T
    x, indicators = controls[pattern][rows[rows >= 0]], np.eye(5)[level[rows[rows >= 0]]]
    for form in (cases, table):
        expected = expected_sums(form, coefficients)
        np.testing.assert_allclose(expected.counts, shares @ indicators)
        np.testing.assert_allclose(expected.totals, shares[:, None] * indicators.T @ x, atol=1e-12)
        np.testing.assert_allclose(expected.scatter, shares[:, None] * x.T @ x, atol=1e-12)


@pytest.mark.parametrize("compact", [compact_outcomes, compact_levels])
def test_leaving_out_empty_clusters_changes_no_coefficient(compact):
    tables = jnp.arange(3.0), jnp.arange(14.0).reshape(7, 2), jnp.arange(42.0).reshape(7, 6)
    whole = Coefficients(*tables, jnp.array([0, 6, 2]), jnp.array([0, 4, 4, 0]))
    small, restore = compact(whole)
    assert small.effects.size < whole.effects.size
    jax.tree.map(np.testing.assert_array_equal, small.by_outcome(), whole.by_outcome())
    jax.tree.map(np.testing.assert_array_equal, restore(small), whole)


def test_an_overflow_cannot_be_accepted():
    controls, level, outcome, coefficients = example(4, 6)
    huge = coefficients._replace(slopes=coefficients.slopes * 1e3)
    assert not log_likelihood(make_cases(controls, level, outcome, 4), huge) > -np.inf
