"""Settings, priors, the simulator and room for clusters. Nothing here samples."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_frequencies, assert_mean

import jaxchoice as jc
from jaxchoice.models.logit import starting
from jaxchoice.random import splitmix_key


@pytest.fixture(scope="module")
def data():
    return jc.Logit("price + size").simulate(subjects=20, occasions=3, alternatives=5).data


def test_default_priors_scale_with_the_regressor(data):
    model = jc.Logit("I(100 * price) + size", random=True)
    cents, dollars = (
        model.bind(data).model.prior,
        jc.Logit("price", random=True).bind(data).model.prior,
    )
    for key in ("beta_variance", "sd_scale"):
        in_cents, in_dollars = getattr(cents, key)["I(100 * price)"], getattr(dollars, key)["price"]
        assert in_cents * 100 ** (1 + (key == "beta_variance")) == pytest.approx(in_dollars)


def test_hyperparameters_are_set_by_term_and_resolve_to_a_fixed_point(data):
    prior = {"beta_mean": {"size": 2}, "beta_variance": 3, "attention_mean": {2: 0.9}}
    problem = jc.ConsiderationLogit("price + size", random="size", base=2, prior=prior).bind(data)
    assert problem.taste_prior.beta_mean.tolist() == [2, 0]  # random terms come first
    assert problem.taste_prior.free.tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(problem.set_prior.shapes[0], [2, 4.5, 2, 2, 2])
    assert problem.model.bind(data).model == problem.model


@pytest.mark.parametrize(("alternatives", "size"), [(4, 1.6), (73, 29.2), (200, 30)])
def test_default_set_size(alternatives, size):
    prior = jc.ConsiderationLogit().prior.for_alternatives(range(alternatives))
    assert prior.set_size == pytest.approx(size)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"randon": "price"}, "no key 'randon'. Did you mean 'random'"),
        ({"random": "prize"}, "'prize', which is not in the utility.*Did you mean 'price'"),
        ({"base": 9}, "'9' is not an alternative"),
        ({"max_clusters": 0}, "max_clusters cannot be 0"),
        ({"prior": {"beta_varience": 1}}, r"\[prior\].*Did you mean 'beta_variance'"),
        ({"prior": {"beta_variance": -1}}, "beta_variance cannot be -1"),
        ({"prior": {"beta_variance": {"prise": 1}}}, "Did you mean 'price'"),
        ({"prior": {"set_size": 5}}, "only 5 alternatives"),
        ({"prior": {"set_size": 2, "attention_mean": 0.3}}, "Keep one"),
        ({"random": True, "prior": {"covariance_df": 1}}, "improper"),
        (
            {"random": True, "prior": {"correlation_df": 1}},
            "correlation_df is 1, which is improper",
        ),
        ({"prior": {"covariance_df": 5, "sd_scale": 1}}, "two priors on the covariance"),
        ({"prior": {"centred": ["constant"]}}, "Did you mean 'constants'"),
    ],
)
def test_bad_settings(data, settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.ConsiderationLogit("price + size", **settings).bind(data)


def test_simulated_sets_follow_the_mixture_given_that_they_are_not_empty():
    attention = np.array([[0.7, 0.1], [0.2, 0.3]])
    segments = [{"weight": w, "attention": list(q)} for w, q in zip([1, 3], attention, strict=True)]
    simulation = jc.ConsiderationLogit("x").simulate(
        subjects=20_000, occasions=1, alternatives=2, segments=segments
    )
    distribution = [
        [0.25, 0.75] @ np.where([c & 1, c & 2], attention, 1 - attention).prod(1) for c in range(4)
    ]
    distribution = np.array([0, *distribution[1:]]) / sum(distribution[1:])
    sets = simulation.latent["inclusion"].values
    assert_frequencies(sets @ [1, 2], distribution)
    assert simulation.truth["attention[1]"] == pytest.approx(distribution[1] + distribution[3])
    assert sets[simulation.data.subject, simulation.data.choice].all()


def test_simulated_choices_are_logit_in_each_subjects_own_coefficients():
    simulation = jc.Logit("a + b", random=True).simulate(
        subjects=20_000, occasions=1, alternatives=3, beta=0.5, sd={"a": 1, "b": 2}, correlation=0.6
    )
    own, data = simulation.latent["coefficient"].values, simulation.data
    assert_mean((own - 0.5)[:, :, None] * (own - 0.5)[:, None], [[1, 1.2], [1.2, 4]])
    x = data.attributes[["a", "b"]].to_numpy().reshape(-1, 3, 2)
    constants = [*simulation.truth[["constant[1]", "constant[2]"]], 0]
    odds = np.exp(np.einsum("ijk,ik->ij", x, own) + constants)
    surprise = np.eye(3)[data.choice] - odds / odds.sum(1, keepdims=True)
    assert_mean(np.hstack([surprise, np.einsum("ij,ijk->ik", surprise, x * own[:, None])]), 0)


def test_simulation_is_repeatable_and_refuses_impossible_sets():
    model = jc.ConsiderationLogit("x")
    pd.testing.assert_frame_equal(*(model.simulate(seed=4).data.to_long() for _ in range(2)))
    with pytest.raises(jc.InputError, match="nearly all empty"):
        model.simulate(segments=[{"attention": 0}])


def test_prior_over_sets():
    model = jc.ConsiderationLogit(prior={"attention_mean": 0.25, "attention_strength": 1})
    raw = model.prior_set_probabilities("abcd", given_non_empty=False)
    sizes = np.array([name.count(",") + 1 for name in raw])
    assert_mean(raw, 0.25**sizes * 0.75 ** (4 - sizes))
    np.testing.assert_allclose(model.prior_set_probabilities("abcd", draws=600).sum(axis=1), 1)


def test_capacity_grows_only_when_it_binds(data):
    problem = jc.ConsiderationLogit("price").bind(data)
    _, states = problem.start("default", 2, np.random.default_rng(0))
    calm = {"concentration": np.full((2, 9), 0.5), "at_capacity": np.zeros((2, 9), bool)}
    assert starting.with_more_clusters(states, calm) is states
    assert problem.warnings(calm) == []
    for crowded in (
        calm | {"concentration": calm["concentration"] + 9},
        calm | {"at_capacity": ~calm["at_capacity"]},
    ):
        before, after = states[1].mixture, starting.with_more_clusters(states, crowded)[1].mixture
        assert (
            len(after.attention_logits)
            == after.stick_logits.size + 1
            > len(before.attention_logits)
        )
    assert "max_clusters" in problem.warnings(crowded)[0]


@pytest.mark.standard
@pytest.mark.usefixtures("x64")
def test_the_sweep_lowers_for_cuda_without_calling_the_host(data):
    problem = jc.ConsiderationLogit("price", random=True, prior={"set_size": 0.2}).bind(data)
    sampler, (state,) = problem.start("default", 1, np.random.default_rng(0))
    assert sampler.collapsed_gibbs
    sampler, state = jax.device_put((sampler, state))

    def sweep(seed):
        return jax.tree.leaves(sampler.step(splitmix_key(seed), state, jax.numpy.array(0.0)))

    module = jax.export.export(jax.jit(sweep), platforms=["cuda"])(1).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
