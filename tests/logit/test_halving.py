"""Early in warm-up, large clusters of consideration sets are halved, in case each hides two."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxchoice as jc
from jaxchoice.kernels import sticks
from jaxchoice.models.logit.starting import with_large_clusters_halved


def started(method="default", alternatives=14):
    model = jc.ConsiderationLogit("a + b", random=True, max_clusters=6)
    data = model.simulate(subjects=400, occasions=6, alternatives=alternatives).data
    return model.bind(data).start(method, 1, np.random.default_rng(0))


def with_sizes(state, sizes):
    labels = np.random.default_rng(1).permutation(np.repeat(np.arange(6), sizes))
    return state._replace(mixture=state.mixture._replace(labels=labels))


def sizes_of(state):
    return np.bincount(state.mixture.labels, minlength=6).tolist()


@pytest.fixture(scope="module")
def start():
    return started()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([0, 100, 280, 20, 0, 0], [140, 50, 140, 20, 50, 0]),
        ([100, 200, 80, 20, 0, 0], [100, 100, 80, 20, 100, 0]),
        ([80, 80, 80, 80, 80, 0], [80, 80, 80, 80, 80, 0]),
    ],
    ids=["the small stay whole", "the largest first", "the last label stays empty"],
)
def test_halves_take_the_spare_labels(start, before, after):
    assert sizes_of(with_large_clusters_halved(with_sizes(start[1][0], before))) == after


def test_halving_keeps_each_subjects_attention_and_gives_the_halves_their_weight(start):
    state = with_sizes(start[1][0], [0, 100, 280, 20, 0, 0])
    old, new = state.mixture, with_large_clusters_halved(state).mixture
    assert (new.attention_logits[new.labels] == old.attention_logits[old.labels]).all()
    weights = np.exp(sticks.log_weights_of(jnp.asarray(new.stick_logits)))
    np.testing.assert_allclose(weights, [0.35, 0.125, 0.35, 0.05, 0.125, 0], atol=0.01)
    assert sizes_of(state) == [0, 100, 280, 20, 0, 0]


def is_halved(sampler, states, progress):
    state = with_sizes(states[0], [400, 0, 0, 0, 0, 0])
    return sizes_of(sampler.adapt([state], {}, progress)[1][0])[0] == 200


def test_clusters_are_halved_only_early_in_warm_up(start):
    assert [is_halved(*start, x) for x in (0.05, 0.15, 0.5, 1.0)] == [False, True, False, False]


@pytest.mark.parametrize("settings", [{"method": "published"}, {"alternatives": 4}])
def test_a_sampler_that_would_be_slow_to_lose_the_halves_makes_none(settings):
    sampler, states = started(**settings)
    assert sampler.mixture_rounds == 2
    assert not is_halved(sampler, states, 0.15)
