"""Covariates and signs in the hierarchy, from the simulator to predictions for new subjects."""

import numpy as np
import pytest
import scipy.special
from checks import LARGEST_Z
from unsampled import fit_of

import jaxchoice as jc

KEYS = {"covariates": "age", "signs": {"price": "negative"}}
MODEL = jc.Logit("size + price", random=True, constants=False, **KEYS)
TRUTH = {"beta": {"size": 0.5, "price": 0.0}, "sd": 0.5, "correlation": 0.0}
TRUTH["covariate"] = {"size,age": -0.6, "price,age": 0.4}


def read(table, **keys):
    return jc.ChoiceData.from_long(table, occasion="occasion", alternative="alternative", **keys)


def test_the_summary_has_the_coefficients_own_mean_and_sd():
    made = MODEL.simulate(subjects=40_000, occasions=1, alternatives=2, **TRUTH)
    own, truth = made.latent["coefficient"].sel(random_term="price").values, made.truth
    assert abs(own.mean() - truth["beta[price]"]) < LARGEST_Z * own.std() / 200
    age = made.data.attributes["age"].to_numpy()[::2]
    assert (own / np.exp(0.4 * (age - age.mean()))).std() == pytest.approx(truth["sd[price]"], 0.03)
    assert truth[["log_mean[price]", "log_sd[price]", "beta[size]"]].tolist() == [0, 0.5, 0.5]


@pytest.mark.standard
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
@pytest.mark.filterwarnings("error::jaxchoice.PredictionWarning")
def test_the_truth_is_recovered(tmp_path):
    made = MODEL.simulate(subjects=300, **TRUTH)
    jc.sample(MODEL, made.data, chains=2, warmup=200, draws=600, progress=False).save(tmp_path)
    fit = jc.load(tmp_path)
    summary = fit.summary()
    assert list(summary.index) == list(made.truth.index)
    assert ((summary["mean"] - made.truth).abs() < LARGEST_Z * summary["sd"]).all()
    assert summary["r_hat"].max() < 1.05
    assert (fit.subject_draws["coefficient"].sel(random_term="price") < 0).all()
    assert fit.willingness_to_pay().loc["size", "q2.5"] > 0
    with pytest.raises(jc.InputError, match="cannot change a covariate"):
        fit.counterfactual(shift={"age": 1})


@pytest.mark.standard
@pytest.mark.parametrize("screening", [False, True])
def test_a_new_subject_is_predicted_from_its_traits(screening):
    model, data = MODEL, MODEL.simulate(subjects=5, alternatives=3).data
    mean, sd, covariate_effects = (
        np.array([0.5, 0.2]),
        np.array([1e-6, 0.8]),
        np.array([[-0.6], [0.4]]),
    )
    draw = {"beta": mean * [1, 9], "sd": sd * [1, 9], "log_mean": mean, "log_sd": sd}
    draw |= {"covariate": covariate_effects, "coefficient": np.zeros((5, 2))}
    if screening:
        model = jc.ConjunctiveScreening("size + price", attributes=["alternative"], **KEYS)
        draw |= {"population_mean": mean, "population_root": np.diag(sd)}
        draw |= {"screens": np.zeros((5, 3), bool), "switch_chance": np.zeros(3)}
    fit = fit_of(model, data, [draw])
    task = data.to_long()[:3].assign(age=data.attributes["age"].mean() + 1.5)
    nodes, weights = scipy.special.roots_hermitenorm(60)
    utility = -0.4 * task["size"].values - np.outer(np.exp(0.8 + 0.8 * nodes), task["price"])
    expected = weights @ scipy.special.softmax(utility, 1) / weights.sum()
    for found in (
        fit.predict(read(task))["probability"],
        fit.counterfactual(data=read(task))["mean"],
    ):
        np.testing.assert_allclose(found, expected, atol=LARGEST_Z * 0.5 / 2000**0.5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"covariates": "size"}, "changes within a subject"),
        ({"covariates": "age + I(2 * age)"}, "cannot be told"),
        ({"covariates": "age", "random": False, "signs": {}}, "Name terms in random"),
        ({"random": "size"}, "'price' is not a random term"),
        ({"utility": "size + price + size:age", "random": "size + price"}, "collinear"),
        ({"signs": {"price": "minus"}}, "signs cannot be"),
        ({"prior": {"beta_variance": 0}}, "zero for a signed term"),
    ],
)
def test_bad_settings(keys, message):
    data = MODEL.simulate(subjects=5).data
    with pytest.raises(jc.InputError, match=message):
        jc.Logit(**MODEL.table() | keys).bind(data)


def test_default_priors_follow_the_units():
    table = MODEL.simulate(subjects=5).data.to_long()
    old, new = (
        MODEL.bind(read(own, subject="subject", chosen="chosen")).model.prior
        for own in (table, table.assign(price=100 * table["price"], age=12 * table["age"] + 3))
    )
    assert new.beta_mean["price"] == pytest.approx(old.beta_mean["price"] - np.log(100))
    assert new.sd_scale == pytest.approx(old.sd_scale)
    assert new.covariate_variance == pytest.approx(
        {k: v / 144 for k, v in old.covariate_variance.items()}
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxchoice.SamplingWarning")
def test_elimination_takes_covariates():
    model = jc.EliminationByAspects(["a", "b"], covariates="age")
    made = model.simulate(subjects=60, covariate={"a=a1,age": 2.0})
    summary = jc.sample(model, made.data, chains=2, warmup=100, draws=200, progress=False).summary(
        "covariate"
    )
    assert summary["mean"].sum() == pytest.approx(0, abs=1e-9)
    assert ((summary["mean"] - made.truth[summary.index]).abs() < LARGEST_Z * summary["sd"]).all()
