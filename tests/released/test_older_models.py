"""Models and calls that were written for version 0.1, with that version's names."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from jaxchoice.models.crowds import Crowd
from jaxchoice.models.lineup import Lineup

import jaxchoice as jc
from jaxchoice.models.protocol import Choosing, Model, Question

SAVED = Path(__file__).parents[1] / "saved/format_1"
RELEASED = {
    "logit": "crowds prior_draw log_predictive",
    "probit_mixture": "prior_odds log_likelihoods within_segments",
    "clustered_logit": "concentrations control_means check_new",
    "economic_screening": "considered",
    "blp": "nodes integration_moves",
}


@dataclass
class OlderModel:
    """It names no results class, and its problem has only the released parts of a family's."""

    inner: Model
    results_class: ClassVar = Model.results_class

    @property
    def kind(self):
        return "older"

    def bind(self, data):
        problem = self.inner.bind(data)
        names = f"data describe start label warnings predict {RELEASED[self.inner.kind]}".split()
        parts = {name: getattr(problem, name) for name in names} | {"model": self}
        return type("OlderProblem", (), parts)()


def both(kind):
    fit = jc.load(SAVED / kind)
    return fit, replace(fit, model=OlderModel(fit.model))


@pytest.mark.standard
@pytest.mark.parametrize(
    ("kind", "result"),
    [
        ("logit", lambda fit: fit.elasticities("price")),
        ("logit", lambda fit: fit.predictive_check().table),
        ("logit", lambda fit: fit.subject_coefficients()),
        ("logit", lambda fit: fit.correlations()),
        ("probit_mixture", lambda fit: fit.segments.coefficients()),
        ("clustered_logit", lambda fit: fit.clusters.counts()),
        ("economic_screening", lambda fit: fit.considered()),
        ("blp", lambda fit: fit.factor_paths()),
    ],
)
def test_an_older_model_keeps_its_results(kind, result):
    pd.testing.assert_frame_equal(*map(result, both(kind)))


@pytest.mark.standard
def test_an_older_model_keeps_its_figures_and_its_check():
    fit, older = both("blp")
    assert set(fit.figures()) - set(older.figures()) == {"elasticities"}
    assert "integration_error" in dir(older)


def test_a_familys_problem_answers_to_the_older_names():
    fit = jc.load(SAVED / "logit")
    problem, draws = fit.model.bind(fit.data), fit.posterior.merge(fit.subject_draws)
    assert isinstance(problem, Choosing)
    each = problem.crowds(draws=draws, lineups=[Lineup.of(fit.data)], question=Question())
    (crowd,) = next(each)
    assert isinstance(crowd, Crowd)
    np.testing.assert_allclose(crowd.probability.sum(1), 1)


def test_a_name_that_never_was_is_still_missing():
    with pytest.raises(ImportError):
        from jaxchoice.models.crowds import Mob  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        import jaxchoice.models.mobs  # noqa: F401
