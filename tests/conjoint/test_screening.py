"""The screening rules' likelihoods, against loops in NumPy and quadrature."""

import conjoint_reference as reference
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import assert_distribution, assert_gradients

import jaxchoice as jc
from jaxchoice._xla import reductions
from jaxchoice.data.padding import in_blocks
from jaxchoice.models.conjoint import predict
from jaxchoice.models.conjoint.density import grouping, scores, screening, thresholds
from jaxchoice.models.logit import density

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
MODEL = jc.EconomicScreening(
    "brand + price", attributes=["brand", "price"], ordinal={"price": "low"}
)
MEAN, SD = jnp.array(-2.5), jnp.array(1.2)


@pytest.fixture(scope="module", params=[False, True], ids=["forced", "with none"])
def survey(request):
    """Unequal tasks and histories. Some subjects never see some brands."""
    data = MODEL.simulate(
        subjects=6,
        occasions=[3, 1],
        alternatives=[2, 9],
        levels={"brand": 5, "price": 3},
        outside=request.param,
    ).data
    problem = MODEL.bind(data.take((data.turn <= data.subject) | (data.subject == 2)))
    tasks = grouping.make_tasks(problem.source, problem.utility.matrix, problem.has)
    assert len(tasks.groups) == 2
    assert not tasks.seen.all()
    with jax.enable_x64(True):  # the module's fixtures are made before each test turns it on
        arrays = jax.device_put((tasks, grouping.make_candidates(tasks)))
    return problem, *arrays, np.random.default_rng(0).normal(size=(6, len(problem.names)))


steps_of = jax.jit(thresholds.steps_of)


def on_a_grid(problem, coefficients, subject):
    """Equally likely log thresholds, and the likelihood at each."""
    grid = scipy.stats.norm(float(MEAN), float(SD)).ppf((np.arange(200_000) + 0.5) / 200_000)
    x, has, chosen = reference.subject_tasks(problem, subject)
    screens = reference.losses(x, has, coefficients[subject]) < np.exp(grid)[:, None]
    return grid, reference.screened_likelihood(x, has, chosen, coefficients[subject], screens)


@pytest.mark.parametrize("most", [48, 1], ids=["written out", "reduced"])
def test_losses_and_the_likelihood_given_screens(survey, most, monkeypatch):
    monkeypatch.setattr(reductions, "MOST_UNROLLED", most)
    problem, tasks, _, coefficients = survey
    screens = np.random.default_rng(1).random(tasks.seen.shape) < 0.6
    screens[:, :5] &= ~np.asarray(tasks.chosen)[:, :5]
    screens[:, 5] = True

    @jax.jit
    def both(coefficients):
        losses = screening.log_losses(tasks, screening.relative_odds(tasks, coefficients))
        return losses, screening.log_likelihood(tasks, coefficients, jnp.array(screens))

    (losses, found), data = both(coefficients), problem.source
    for subject, own in enumerate(coefficients):
        x, has, chosen = reference.subject_tasks(problem, subject)
        np.testing.assert_allclose(
            np.exp(losses[:, subject]), reference.losses(x, has, own).clip(0, 1e300), 1e-9
        )
        expected = reference.screened_likelihood(x, has, chosen, own, screens[:, subject])
        assert np.exp(found[subject]) == pytest.approx(expected, rel=1e-12, abs=0)
    utility = (problem.utility.matrix * coefficients[data.subject[data.occasion]]).sum(1)
    np.testing.assert_allclose(predict.log_losses(data, problem.has, utility), losses.T, 1e-9)


def test_the_threshold_sums_out(survey):
    problem, tasks, candidates, coefficients = survey

    def marginal(coefficients):
        return thresholds.marginal_log_likelihood(
            steps_of(tasks, candidates, coefficients), MEAN, SD
        )

    expected = [on_a_grid(problem, coefficients, subject)[1].mean() for subject in range(6)]
    np.testing.assert_allclose(np.exp(marginal(jnp.array(coefficients))), expected, 1e-3)
    assert_gradients(lambda at: marginal(at).sum(), jnp.array(coefficients))


def test_the_gradients_that_are_written_out(survey):
    _, tasks, candidates, coefficients = survey

    def economic(coefficients):
        steps = thresholds.steps_of(tasks, candidates, coefficients)
        return thresholds.marginal_log_likelihood(steps, MEAN, SD)

    @jax.jit
    def both(coefficients):
        masks = scores.with_numeric_masks(tasks, candidates)
        found = (
            scores.of_economic_rule(tasks, candidates, masks, MEAN, SD, coefficients)[:2],
            scores.of_logit(tasks, coefficients)[:2],
        )
        expected = []
        for likelihood in (economic, lambda at: screening.log_likelihood(tasks, at)):
            value, pull_back = jax.vjp(likelihood, coefficients)
            expected.append((value, *pull_back(jnp.ones(6))))
        return found, expected

    for found, expected in zip(*map(jax.tree.leaves, both(coefficients)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_thresholds_are_drawn_from_their_posterior(survey):
    problem, tasks, candidates, coefficients = survey
    steps = steps_of(tasks, candidates, jnp.array(coefficients))
    draw = jax.jit(jax.vmap(lambda key: thresholds.draw_thresholds(key, steps, MEAN, SD)))
    own, screens = draw(jax.random.split(jax.random.key(0), 20_000))
    np.testing.assert_array_equal(screens, steps.log_losses < own[:, None])
    for subject in range(6):
        grid, weight = on_a_grid(problem, coefficients, subject)
        assert_distribution(
            own[:, subject], lambda x, g=grid, w=weight: np.interp(x, g, w.cumsum() / w.sum())
        )


def test_a_vanishing_threshold_gives_the_hierarchical_logit(survey):
    problem, tasks, candidates, coefficients = survey
    coefficients, data = jnp.array(coefficients), problem.source
    panel = density.make_panel(*map(jnp.array, in_blocks(data, problem.utility.matrix)), subjects=6)
    logit = density.log_likelihood(panel, coefficients, jnp.zeros(len(data.alternatives)))
    steps = steps_of(tasks, candidates, coefficients)
    gaps = [
        np.abs(thresholds.marginal_log_likelihood(steps, jnp.array(mean), SD) - logit).max()
        for mean in (-2.0, -6.0, -25.0)
    ]
    assert gaps[0] > 0.1 > gaps[1] > 1e-12 > gaps[2]
