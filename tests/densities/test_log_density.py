"""`jc.log_density` against SciPy's densities and enumeration, and under the user's transforms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from families import tiny
from smooth_models import SMOOTH, smooth

import jaxchoice as jc

IN_CI = "consideration", "eba", "probit", "random slopes", "blp"
TIERS = {"covariates and a sign": []} | {name: [pytest.mark.ci] for name in IN_CI}


def positions(target, count=4):
    return jax.vmap(target.initial_position)(jax.random.split(jax.random.key(0), count))


def choice_logs(data, utility, considered=True):
    """Each subject's log likelihood, from each row's utility."""
    odds = np.exp(utility) * considered
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.log(odds[data.chosen_rows()] / np.bincount(data.occasion, odds))
    return np.bincount(data.subject, np.nan_to_num(each, nan=-np.inf, neginf=-np.inf))


@pytest.mark.standard
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=TIERS.get(k, pytest.mark.slow)) for k in SMOOTH]
)
def test_it_works_under_jit_vmap_and_grad(name, x64):
    target = jc.log_density(*smooth(name))
    here, direction = jax.jit(lambda: positions(target, 2))()
    steps = jnp.array([0, 1e-5, -1e-5])[:, None]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(target)))(here + steps * direction)
    np.testing.assert_allclose(gradients[0] @ direction, (values[1] - values[2]) / 2e-5, 1e-4)
    parameters = jax.jit(jax.vmap(target.parameters))(jnp.stack([here, direction]))
    assert list(parameters) == list(target.coords)
    for variable, axes in target.coords.items():
        assert parameters[variable].shape == (2, *map(len, axes.values()))
        assert np.isfinite(parameters[variable]).all()


def test_it_is_an_argument_of_a_jitted_function_in_float32():
    target = jc.log_density(*smooth("logit"))
    position = target.initial_position(jax.random.key(1))
    single = jax.jit(lambda target, x: target(x))(target, position)
    assert single.dtype == jnp.float32
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(target)(position), single, 1e-5)


@pytest.mark.standard
@pytest.mark.parametrize("covariance", ["inverse Wishart", "separated"])
def test_the_mixed_logit_against_scipy(covariance, x64):
    """The density is SciPy's for the reported parameters, times their Jacobian by autodiff."""
    own = {"covariance_df": 6, "covariance_scale": 2.0}
    own = own if covariance == "inverse Wishart" else {"correlation_df": 6, "sd_scale": 2.0}
    prior = {"beta_mean": 0.3, "beta_variance": 4.0} | own
    model = jc.Logit("a + b + c", random=True, constants=False, prior=prior)
    data = model.simulate(subjects=5, occasions=3).data
    target, upper = jc.log_density(model, data), np.triu_indices(3, 1)

    def reported(shared):
        values = target.parameters(jnp.pad(shared, (0, 15)))
        return jnp.concatenate([values["beta"], values["sd"], values["corr"]])

    def expected(position):
        (beta, sd, corr), scores = np.split(reported(position[:9]), 3), position[9:].reshape(5, 3)
        matrix = np.eye(3)
        matrix[upper] = matrix.T[upper] = corr
        sigma = matrix * np.outer(sd, sd)
        if covariance == "inverse Wishart":
            total = scipy.stats.invwishart(6, 2 * np.eye(3)).logpdf(sigma) + 3 * np.log(sd).sum()
        else:  # equation 8 of Barnard, McCulloch and Meng (2000)
            minors = np.linalg.det(matrix) * np.diag(np.linalg.inv(matrix))
            total = 4 * np.log(np.linalg.det(matrix)) - 3 * np.log(minors).sum()
            total += scipy.stats.halfnorm(scale=2).logpdf(sd).sum()
        total += scipy.stats.norm(0.3, 2).logpdf(beta).sum() + scipy.stats.norm.logpdf(scores).sum()
        coefficients = (beta + scores @ np.linalg.cholesky(sigma).T)[data.subject[data.occasion]]
        utility = (data.attributes[["a", "b", "c"]].to_numpy() * coefficients).sum(1)
        jacobian = np.linalg.slogdet(jax.jacfwd(reported)(position[:9]))[1]
        return total + choice_logs(data, np.asarray(utility)).sum() + jacobian

    gaps = [target(position) - expected(position) for position in positions(target)]
    assert np.ptp(gaps) < 1e-8


@pytest.mark.standard
def test_consideration_sets_against_enumeration(x64):
    prior = {"beta_variance": 4.0, "attention_mean": 0.4, "attention_strength": 5.0}
    model = jc.ConsiderationLogit("price", constants=False, max_clusters=1, prior=prior)
    data = model.simulate(subjects=6, occasions=3, alternatives=3).data
    target = jc.log_density(model, data)

    def expected(position):
        (beta,), attention = target.parameters(position)["beta"], scipy.special.expit(position[1:])
        utility, each = float(beta) * data.attributes["price"].to_numpy(), []
        for members in map(np.array, itertools.product([False, True], repeat=3)):
            if members.any():
                chance = np.where(members, attention, 1 - attention).prod()
                chance /= 1 - (1 - attention).prod()
                each.append(np.log(chance) + choice_logs(data, utility, members[data.alternative]))
        total = scipy.stats.norm(0, 2).logpdf(beta) + scipy.stats.beta(2, 3).logpdf(attention).sum()
        total += np.log(attention * (1 - attention)).sum()
        return total + scipy.special.logsumexp(each, 0).sum()

    gaps = [target(position) - expected(position) for position in np.array(positions(target))]
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("economic_screening", "kink"),
        ("conjunctive_screening", "sets of unacceptable levels"),
        ("probit_mixture", "Set segments = 1 and selection = false"),
        ("clustered_logit", 'Set cluster = "none"'),
    ],
)
def test_a_model_with_no_density_says_why(kind, reason):
    for ask in (jc.log_density, jc.find_mode, lambda *x: jc.sample(*x, method="nuts")):
        with pytest.raises(jc.InputError, match=reason):
            ask(*tiny(kind))


def test_too_many_sets_are_refused():
    model = jc.ConsiderationLogit("price")
    with pytest.raises(jc.InputError, match=r"2\^30 consideration sets"):
        jc.log_density(model, model.simulate(subjects=3, alternatives=30).data)


def test_a_wrong_shape_or_precision_is_refused():
    target = jc.log_density(*smooth("logit"))
    with pytest.raises(jc.InputError, match=r"use jax\.vmap"):
        target(np.zeros((2, target.size)))
    target = jc.log_density(*smooth("eba"))
    with pytest.raises(jc.InputError, match="jax_enable_x64"):
        target(np.zeros(target.size))
