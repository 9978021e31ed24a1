"""NUTS shares no move with the default samplers, so each is a check on the other."""

import jax
import numpy as np
import pytest
from checks import assert_same_posterior
from reruns import assert_resumes
from smooth_models import SMOOTH, smooth

import jaxchoice as jc
from jaxchoice.kernels import separation

pytestmark = pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
LENGTHS = {"chains": 2, "warmup": 400, "draws": 1500, "progress": False}
# One alternative is either seldom considered or much disliked, and NUTS seldom crosses between the
# two. With short chains, the fit warns of that.
THIN = {"independent consideration": 40}
IN_CI = ["mixed logit"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=pytest.mark.ci if k in IN_CI else pytest.mark.slow) for k in SMOOTH],
)
def test_nuts_agrees_with_the_default_sampler(name, x64):
    model, data = smooth(name)
    lengths = LENGTHS | {"thin": THIN.get(name, 1)}
    default, nuts = (jc.sample(model, data, method=own, **lengths) for own in ("default", "nuts"))
    assert nuts.summary()["ess_bulk"].min() > 100
    assert_same_posterior(default.summary(), nuts.summary())
    assert list(nuts.subject_draws) == list(default.subject_draws)
    column = "mean" if name.startswith("blp") else "probability"
    np.testing.assert_allclose(nuts.predict()[column], default.predict()[column], atol=0.05)

    target = jc.log_density(model, data)
    values = jax.jit(target.parameters)(target.initial_position(jax.random.key(0)))
    shapes = [(name, variable.shape[2:]) for name, variable in default.posterior.items()]
    assert [(name, value.shape) for name, value in values.items()] == shapes


@pytest.mark.slow
def test_a_wrong_jacobian_is_caught(monkeypatch):
    model = jc.Logit("price", random="price")
    data = model.simulate(subjects=13, occasions=4, beta=-1.0, sd=0.8).data
    default, right = jc.sample(model, data, **LENGTHS), separation.log_sds_log_prior

    def with_it_twice(cholesky, prior):
        return right(cholesky, prior) + jax.numpy.log(cholesky[0, 0])

    monkeypatch.setattr(separation, "log_sds_log_prior", with_it_twice)
    with pytest.raises(AssertionError):
        assert_same_posterior(
            default.summary(), jc.sample(model, data, method="nuts", **LENGTHS).summary()
        )


@pytest.mark.ci
def test_a_run_resumes_and_reopens(tmp_path):
    fit = jc.sample(*smooth("mixed logit"), method="nuts", **LENGTHS | {"draws": 50})
    assert_resumes(fit, tmp_path / "resumed")
    fit.save(tmp_path / "saved", report=False)
    assert jc.load(tmp_path / "saved").options.method == "nuts"
