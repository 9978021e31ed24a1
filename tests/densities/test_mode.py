"""`jc.find_mode` against maximum likelihood, quadrature and the posterior itself."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from smooth_models import smooth

import jaxchoice as jc
from jaxchoice.results.mode import estimate


@pytest.mark.standard
def test_the_plain_logit_under_a_flat_prior_is_maximum_likelihood():
    model = jc.Logit("price + size", prior={"beta_variance": 1e12, "constant_variance": 1e12})
    table = smooth("logit")[1].to_long()
    table["size"] = 2000 + 100 * table["size"]
    keys = {key: key for key in ("subject", "occasion", "alternative", "chosen")}
    data = jc.ChoiceData.from_long(table, **keys)
    dummies = np.eye(3)[data.alternative][:, :2]
    x = np.hstack([data.attributes[["price", "size"]], dummies]).reshape(-1, 3, 4)
    beta = np.zeros(4)
    for _ in range(20):
        p = scipy.special.softmax(x @ beta, 1)
        centred = x - (p[..., None] * x).sum(1, keepdims=True)
        covariance = np.linalg.inv(np.einsum("ij,ijk,ijl->kl", p, centred, centred))
        beta += covariance @ centred[np.arange(len(x)), data.choices()].sum(0)
    mode = jc.find_mode(model, data)
    assert (mode.converged, mode.notes) == (True, [])
    np.testing.assert_allclose(mode.table["estimate"], beta, 1e-5)
    np.testing.assert_allclose(mode.table["std_error"], np.sqrt(np.diag(covariance)), 1e-3)


@pytest.mark.standard
@pytest.mark.parametrize("occasions", [4, pytest.param(150, marks=pytest.mark.slow)])
def test_random_coefficients_are_integrated_out_as_quadrature_would(occasions):
    """With many occasions, each subject's own coefficient is far surer than their mean is."""
    prior = {"beta_variance": 100.0, "sd_scale": 5.0}
    model = jc.Logit("price", random="price", constants=False, prior=prior)
    data = model.simulate(subjects=80, occasions=occasions, beta=-1.0, sd=1.0).data
    grid = np.linspace(-9, 7, 801)
    logs = data.attributes["price"].to_numpy().reshape(data.subject.size, -1, 1) * grid
    logs = scipy.special.log_softmax(logs, 1)[np.arange(len(logs)), data.choices()]
    logs = logs.reshape(80, occasions, -1).sum(1)

    def loss(values):
        mean, sd = values[0], np.exp(values[1])
        each = scipy.special.logsumexp(logs - ((grid - mean) / sd) ** 2 / 2, 1) - np.log(sd)
        return mean**2 / 200 + sd**2 / 50 - np.log(sd) - each.sum()

    best = scipy.optimize.minimize(loss, [-1, 0], method="Nelder-Mead", tol=1e-8).x
    steps = 1e-3 * np.eye(2)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b)]
        for a in steps
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.reshape(hessian, (2, 2)) / 4e-6)))
    errors[1] *= np.exp(best[1])
    table = jc.find_mode(model, data).table
    assert (abs(table["estimate"] - [best[0], np.exp(best[1])]) < 0.05 * errors).all()
    np.testing.assert_allclose(table["std_error"], errors, 0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
@pytest.mark.parametrize("name", ["blp with absorbed effects", "probit", "unclustered", "eba"])
def test_the_mode_lies_within_the_posterior(name):
    mode = jc.find_mode(*smooth(name))
    posterior = jc.sample(*smooth(name), chains=2, warmup=300, draws=500, progress=False).summary()
    assert mode.converged
    assert list(mode.table.index) == list(posterior.index)
    assert mode.table["estimate"].between(posterior["q2.5"], posterior["q97.5"]).all()
    assert 0.7 < (mode.table["std_error"] / posterior["sd"]).median() < 1.4
    importance = mode.table.index.str.contains("importance")
    assert list(mode.table["std_error"].isna()) == list(importance)


@pytest.mark.slow
def test_a_mixture_has_no_standard_errors():
    mode = jc.find_mode(*smooth("consideration"))
    assert mode.table["std_error"].isna().all()
    assert "many modes" in " ".join(mode.notes)


def test_a_search_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(estimate, "MOST_ITERATIONS", 1)
    with pytest.warns(jc.SamplingWarning, match="did not reach a mode"):
        mode = jc.find_mode(*smooth("logit"))
    assert not mode.converged
    assert mode.table["std_error"].isna().all()
