"""What a model's author gets wrong is said before sampling, and never answered wrongly."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from nested_logit import NestedDensity, NestedLogit, NestedProblem
from unsampled import fit_of

import jaxchoice as jc
from jaxchoice import extend

MODEL = NestedLogit(utility="price + time", nests={"public": ["bus", "train"]})
KEYS = {key: key for key in ("subject", "occasion", "alternative", "chosen")}


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(cases=20).data


def dropping(self, draws):
    return extend.labelled_draws(draws, {"beta": ["term"]}, {})


@pytest.mark.parametrize(
    ("owner", "name", "mistake", "message"),
    [
        (NestedDensity, "log_prior", extend.Density.log_prior, "has no `log_prior` method"),
        (NestedDensity, "log_prior", lambda _, x: x["standardised_beta"], "Sum it to one number"),
        (NestedDensity, "log_likelihood", lambda *_: jnp.ones((20, 20)), r"shape \(20, 20\)"),
        (NestedDensity, "population", lambda _, unknowns: unknowns, "must also take a `key`"),
        (NestedDensity, "population", lambda _, x, key: {"beta": jnp.ones(3)}, r"beta \(3,\)"),
        (NestedProblem, "label", dropping, "leaves out dissimilarity"),
        (NestedProblem, "density", extend.ChoiceProblem.density, "has no `density` method"),
        (NestedProblem, "member", lambda *_: "public", r"\.member is neither.*static=True"),
    ],
)
def test_a_mistake_is_named_before_any_work(data, owner, name, mistake, message, monkeypatch):
    monkeypatch.setattr(owner, name, mistake)
    for work in (jc.sample, jc.find_mode):
        with pytest.raises(jc.InputError, match=message):
            work(MODEL, data)


@dataclass(frozen=True, eq=False)
class Scaled(extend.RandomUtility):
    scale: np.ndarray

    @property
    def probability(self):
        return scipy.special.softmax(np.where(self.considered, self.utility / self.scale, -1e9), 1)


@pytest.fixture
def heteroscedastic(data, monkeypatch):
    """Its constants go by position, and its scale depends on the times."""

    def choice_probabilities(self, draws, scenarios, request):
        for _ in extend.one_by_one(draws):
            yield [
                Scaled(sets.source - x[..., 0], sets.available, None, np.exp(x[:, :, 1:].sum(1)))
                for sets, x in zip(scenarios, map(self.regressors, scenarios), strict=True)
            ]

    monkeypatch.setattr(NestedProblem, "choice_probabilities", choice_probabilities)
    return fit_of(MODEL, data, [{"beta": np.ones(2), "dissimilarity": np.ones(1)}])


def test_new_data_may_list_the_alternatives_in_any_order(heteroscedastic, data):
    fit, table = heteroscedastic, data.to_long()
    order = list(data.alternatives[::-1])
    new = jc.ChoiceData.from_long(
        table.assign(alternative=pd.Categorical(table["alternative"], order)), **KEYS
    )
    assert list(new.alternatives) == order
    assert fit.log_score(new) == pytest.approx(fit.log_score(data))
    pd.testing.assert_series_equal(fit.log_predictive(new), fit.log_predictive(data))
    pd.testing.assert_frame_equal(fit.elasticities("price", data=new), fit.elasticities("price"))
    with pytest.raises(jc.InputError, match="'tram' was not in the fitted data"):
        fit.predict(replace(data, alternatives=pd.Index(["bus", "other", "tram"])))


def test_an_elasticity_that_would_miss_a_channel_is_refused(heteroscedastic):
    with pytest.raises(jc.InputError, match="otherwise than through `utility`"):
        heteroscedastic.elasticities("time")
