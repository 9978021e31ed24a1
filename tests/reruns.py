"""Checks that repeat a fit another way. Each family's tests call them while it is compiled."""

from unittest import mock

import pytest
from checks import assert_same_posterior

import jaxchoice as jc
from jaxchoice.engine.checkpoints import Checkpoint
from jaxchoice.engine.chunks import Chains
from jaxchoice.results.fitting import fit_problem


def interrupted(when, error=KeyboardInterrupt):
    """Raise an error in the first chunk whose plan meets a condition, once it has run."""
    advance = Chains.advance

    def failing(self, plan, pool):
        output = advance(self, plan, pool)
        if when(plan):
            raise error
        return output

    return mock.patch.object(Chains, "advance", failing)


def assert_identical(first, second):
    for group in ("posterior", "subject_draws", "sample_stats"):
        assert getattr(first, group).identical(getattr(second, group)), group


def assert_resumes(fit, folder):
    """Stopped in warm-up, stopped in sampling and then extended, it is the run made in one go."""
    problem = fit.model.bind(fit.data)

    def run(draws, saving=True):
        checkpoint = Checkpoint(folder, {}) if saving else None
        if saving:
            checkpoint.open()
        options = fit.options.model_copy(update={"warmup": 30, "draws": draws, "thin": 1})
        return fit_problem(problem, options, False, None, checkpoint)

    for sweep in (15, 40):
        with interrupted(lambda p, s=sweep: p.first[0] >= s), pytest.raises(KeyboardInterrupt):
            run(20)
    with interrupted(lambda plan: plan.first[0] < 40, AssertionError("it started again")):
        extended = run(30)
    assert_identical(extended, run(30, saving=False))


def assert_float32_agrees(fit):
    options = fit.options.table() | {"precision": "float32"}
    single = jc.sample(fit.model, fit.data, progress=False, **options)
    assert single.posterior["beta"].dtype == float
    assert (single.posterior["beta"] == single.posterior["beta"].astype("float32")).all()
    varying = fit.summary()["mcse"].notna() & single.summary()["mcse"].notna()
    assert_same_posterior(fit.summary()[varying], single.summary()[varying])
