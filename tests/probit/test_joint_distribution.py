"""Whole sweeps must keep the joint law of parameters and data.

Each replicate draws parameters from the prior and answers from the model, in NumPy. The parameters
are then an exact posterior draw, so after some sweeps no function of both may change its mean.
Segments' correlations differ, and most replicates have an empty segment.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from checks import LARGEST_Z, z_scores

from jaxchoice.kernels import ghk
from jaxchoice.models.probit.independent import IndependentSampler
from jaxchoice.models.probit.latent_class import LatentClassSampler
from jaxchoice.models.probit.moves import (
    centred,
    joint,
    last_item,
    marginal,
    one_sided,
    tallied,
    uncentred,
)
from jaxchoice.models.probit.published import PublishedSampler
from jaxchoice.models.probit.sampler import MixtureSampler
from jaxchoice.models.probit.state import Answers, MixturePrior, State, Tuning
from jaxchoice.models.records import on_host
from jaxchoice.random import splitmix_key

pytestmark = [pytest.mark.standard, pytest.mark.usefixtures("x64")]
REPLICATES, SWEEPS, SEGMENTS, ITEMS, SUBJECTS, TERMS = 10_000, 5, 3, 3, 5, 3
SELECTABLE, SLAB_SCALE = np.array([False, True, True]), np.array([2.0, 6, 3])
POOLED = np.array([True, True, False])
SAMPLERS = {
    "default": MixtureSampler,
    "published": PublishedSampler,
    "independent": IndependentSampler,
    "latent class": LatentClassSampler,
}


@cache
def joint_draws(shared, correlated, uniform_margins, dummies):
    rng, each = np.random.default_rng(0), np.arange(REPLICATES)[:, None]
    x = rng.normal(size=(1 if shared else SUBJECTS, ITEMS, TERMS))
    x[..., 0], x[..., 2] = 1, x[..., 1] + x[..., 2] / 2
    if dummies == "overlapping":
        x[..., :2] = [[1, 1], [0, 1], [1, 0]] if shared else rng.integers(2, size=(*x.shape[:2], 2))
    elif dummies == "exclusive":
        x = np.eye(TERMS + 1, TERMS)[rng.integers(TERMS + 1, size=x.shape[:2])]
    sizes, rate = rng.dirichlet([0.8] * SEGMENTS, REPLICATES), rng.beta(2, 3, REPLICATES)
    factor = scipy.stats.betaprime(1, 1).rvs(REPLICATES, rng)
    variance = SLAB_SCALE * factor[:, None] ** POOLED / rng.gamma(4, size=(REPLICATES, TERMS))
    included = (rng.random((REPLICATES, SEGMENTS, TERMS)) < rate[:, None, None]) | ~SELECTABLE
    beta = included * rng.normal(0, variance[:, None] ** 0.5, included.shape)
    upper = np.triu(rng.uniform(-1, 1, (2 * REPLICATES * SEGMENTS, ITEMS, ITEMS)), 1)
    matrices = correlated * (upper + upper.mT) + np.eye(ITEMS)
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0][: REPLICATES * SEGMENTS]
    if uniform_margins:
        matrices = scipy.stats.invwishart(ITEMS + 1, np.eye(ITEMS)).rvs(len(matrices), rng)
        sd = np.sqrt(matrices.diagonal(0, 1, 2))
        matrices /= sd[:, None] * sd[..., None]
    roots = np.linalg.cholesky(matrices).reshape(REPLICATES, SEGMENTS, ITEMS, ITEMS)
    segment = (rng.random((REPLICATES, SUBJECTS, 1)) > sizes.cumsum(1)[:, None]).sum(2)
    errors = np.matvec(roots[each, segment], rng.normal(size=(REPLICATES, SUBJECTS, ITEMS)))
    latents = (np.matvec(x, beta[each, segment]) + errors).mT
    signs = np.sign(latents)
    signs[:, 0, 0] = signs[:, 1, 3] = 0
    odds = np.log(rate / (1 - rate))
    hyperparameters = np.log(sizes), variance, factor, odds
    return x, signs, State(latents, segment, beta, included, roots, *hyperparameters, None)


def features(x, signs, state):
    each, pairs = np.arange(REPLICATES)[:, None], np.triu_indices(ITEMS, 1)
    beta, roots = state.beta[each, state.segment], state.roots[each, state.segment]
    means, own = np.matvec(x, beta), (roots @ roots.mT)[..., *pairs]
    errors = state.latents.mT - means
    empty = (state.segment[:, None] != np.arange(SEGMENTS)[:, None]).all(2)
    logs = np.log(state.roots.diagonal(0, 2, 3))
    # The slab's factor has no mean, so the coefficients are judged on a scale that has.
    tamed, log_factor = np.arcsinh(state.beta), np.log(state.slab_factor)
    parts = [
        *(log_factor, log_factor**2, state.slab_factor[:, None] / state.slab_variance[:, POOLED]),
        *(tamed, tamed**2, state.included, state.included.prod(2), logs),
        *(np.log(state.slab_variance), state.inclusion_log_odds, state.log_sizes),
        state.beta**2 / state.slab_variance[:, None],
        state.included.sum((1, 2)) * state.inclusion_log_odds,
        *(empty.sum(1), (empty * logs.sum(2)).sum(1), (empty * state.included.sum(2)).sum(1)),
        *(state.log_sizes[each, state.segment].sum(1), logs[each, state.segment].sum(1)),
        *(errors**2, np.arcsinh(means) * signs.mT, (own**2).sum(1), (beta != 0).sum(1)),
        (own * (signs[:, pairs[0]] * signs[:, pairs[1]]).mT).sum(1),
        (np.linalg.solve(roots, errors[..., None]) ** 2).sum(1),
    ]
    return np.column_stack([np.reshape(part, (REPLICATES, -1)) for part in parts])


def largest_z(method, shared=False, correlated=True, move=None, uniform_margins=True, dummies=None):
    uniform_margins &= correlated
    x, signs, before = joint_draws(shared, correlated, uniform_margins, dummies)
    groups = one_sided.dummy_groups(on_host(Answers, x, signs[0]))
    assert len(groups) == {None: 0, "exclusive": 1, "overlapping": 2}[dummies]

    def chain(key, signs, state):
        prior = MixturePrior(
            *map(jnp.asarray, (0.8, [2.0, 3], 4.0, SLAB_SCALE, SELECTABLE, POOLED))
        )
        sampler = SAMPLERS[method](
            Answers(jnp.asarray(x), signs),
            prior,
            jnp.array(4),
            correlated,
            True,
            0,
            uniform_margins,
            jnp.arange(ITEMS),
            jnp.asarray(groups),
        )
        ones, sizes = jnp.ones((SEGMENTS, ITEMS)), jnp.full(SEGMENTS, 0.35)
        information = jnp.tile(jnp.eye(TERMS) + 0.5, (SEGMENTS, 1, 1))

        def sweep(number, state):
            own = jax.random.fold_in(key, number)
            return (
                move(own, sampler, state) if move else sampler.step(own, state, jnp.array(0.0))[0]
            )

        state = state._replace(tuning=Tuning(information, ones, ones, sizes, sizes))
        return jax.lax.fori_loop(0, SWEEPS, sweep, state)

    keys = jax.random.split(splitmix_key(7), REPLICATES)
    after = jax.jit(lambda *x: jax.lax.map(lambda y: chain(*y), x))(keys, signs, before)
    after = jax.device_get(after)
    assert (after.latents * signs >= 0).all()
    moving = ["segment", "included", "beta", *["roots"] * correlated]
    alone = {
        hyperparameters_alone: "slab_factor",
        one_sided_alone: "beta",
        last_item_alone: "roots",
    }
    for name in [alone[move]] if move in alone else moving:
        moved = getattr(after, name) != getattr(before, name)
        assert moved.reshape(REPLICATES, -1).any(1).mean() > 0.4, name
    return np.abs(z_scores(features(x, signs, after) - features(x, signs, before))).max()


def uncentred_alone(key, sampler, state):
    """The centred moves that follow in a sweep would hide a small error in these."""
    inverse = jax.lax.map(jnp.linalg.inv, state.roots)
    return sampler.move_uncentred(key, state, inverse, sampler.steps)[0]


def last_item_alone(key, sampler, state):
    answers, member = sampler.answers, state.member
    means, inverse = answers.means(state.beta, member), jax.lax.map(jnp.linalg.inv, state.roots)
    uniforms = ghk.uniforms_of(state.latents, means, inverse, member, answers.signs)
    path = ghk.trace(means, state.roots, member, answers.signs, uniforms)
    state, paths = last_item.draw_residual_sd(key, answers, state, uncentred.Paths(uniforms, path))
    return state._replace(latents=means + ghk.own(member, state.roots @ paths.path.shocks))


def hyperparameters_alone(key, sampler, state):
    return centred.draw_hyperparameters(key, sampler.prior, state)


def one_sided_alone(key, sampler, state):
    return one_sided.draw_coefficients(key, sampler.answers, sampler.dummies, state)


def marginal_alone(key, sampler, state):
    return sampler.move_segments(key, state)[0]


def with_fresh_utilities(key, sampler, state):
    """The latent class sampler leaves the utilities behind, and the features need them."""
    key_sweep, key_latents = jax.random.split(key)
    state, answers = sampler.step(key_sweep, state, jnp.array(0.0))[0], sampler.answers
    means = answers.means(state.beta, state.member)
    arguments = state.latents, means, state.roots, state.member, answers.signs
    return state._replace(latents=ghk.redraw_latents(key_latents, *arguments))


def largest_latent_class_z(monkeypatch):
    monkeypatch.setattr("jaxchoice.models.probit.latent_class.ROUNDS", 2)
    return largest_z(
        "latent class", correlated=False, move=with_fresh_utilities, dummies="exclusive"
    )


def test_the_latent_class_sweep_keeps_the_joint_law(monkeypatch):
    assert largest_latent_class_z(monkeypatch) < LARGEST_Z


@pytest.mark.slow
def test_candidates_weighted_as_if_none_came_from_the_slab_are_caught(monkeypatch):
    monkeypatch.setattr(tallied, "log_proposal", lambda near_estimate, from_slab: near_estimate)
    assert largest_latent_class_z(monkeypatch) > LARGEST_Z


@pytest.mark.parametrize(
    ("method", "shared", "correlated"),
    [
        ("default", False, True),
        pytest.param("independent", False, False, marks=pytest.mark.slow),
        ("published", True, True),
    ],
)
def test_a_sweep_keeps_the_joint_law(method, shared, correlated):
    assert largest_z(method, shared, correlated) < LARGEST_Z


@pytest.mark.parametrize("shared", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_moves_for_independent_items_keep_it_on_their_own(shared):
    assert (
        largest_z("independent", shared, False, marginal_alone, dummies="overlapping") < LARGEST_Z
    )


@pytest.mark.slow
def test_a_likelihood_that_counts_every_subject_in_every_segment_is_caught(monkeypatch):
    right = marginal.likelihood_given
    monkeypatch.setattr(marginal, "likelihood_given", lambda x, member: right(x, member | True))
    assert largest_z("independent", True, False, marginal_alone, dummies="overlapping") > LARGEST_Z


@pytest.mark.slow
def test_one_sided_draws_keep_it_and_one_that_stops_short_of_the_wall_is_caught(monkeypatch):
    assert largest_z("default", move=one_sided_alone, dummies="overlapping") < LARGEST_Z
    right = one_sided._slack
    monkeypatch.setattr(one_sided, "_slack", lambda *arguments: right(*arguments) / 2)
    assert largest_z("default", move=one_sided_alone, dummies="overlapping") > LARGEST_Z


@pytest.mark.slow
def test_the_uncentred_moves_keep_it_on_their_own():
    assert largest_z("default", move=uncentred_alone) < LARGEST_Z


@pytest.mark.slow
def test_a_sweep_keeps_it_with_jointly_uniform_correlations():
    assert largest_z("default", uniform_margins=False) < LARGEST_Z


def test_the_last_items_residual_sd_keeps_it_on_its_own():
    assert largest_z("default", move=last_item_alone, uniform_margins=False) < LARGEST_Z


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("explained_share", lambda uniform, items: uniform ** (2 / items)),
        ("log_cdf", jnp.zeros_like),
    ],
)
def test_a_residual_sd_with_the_wrong_prior_or_no_likelihood_is_caught(monkeypatch, name, wrong):
    monkeypatch.setattr(last_item, name, wrong)
    assert largest_z("default", move=last_item_alone, uniform_margins=False) > LARGEST_Z


@pytest.mark.slow
def test_a_joint_move_that_forgets_the_uniform_margins_is_caught(monkeypatch):
    monkeypatch.setattr(joint, "margins_log_prior", lambda inverse: 0.0)
    monkeypatch.setattr(joint, "margins_gradient", jnp.zeros_like)
    assert largest_z("default", move=uncentred_alone) > LARGEST_Z


@pytest.mark.slow
def test_a_joint_move_whose_scores_give_the_wrong_uniforms_is_caught(monkeypatch):
    right = joint._uniforms_at
    monkeypatch.setattr(joint, "_uniforms_at", lambda scores: right(0.9 * scores))
    assert largest_z("default", move=uncentred_alone) > LARGEST_Z


def test_a_slab_factor_with_the_wrong_prior_is_caught(monkeypatch):
    assert largest_z("default", move=hyperparameters_alone) < LARGEST_Z
    right = centred.pooling_shapes
    monkeypatch.setattr(centred, "pooling_shapes", lambda prior: right(prior).at[0].set(1))
    assert largest_z("default", move=hyperparameters_alone) > LARGEST_Z


@pytest.mark.slow
def test_a_wrong_degree_of_freedom_is_caught(monkeypatch):
    monkeypatch.setattr(joint, "diagonal_df", lambda dim: dim - np.arange(dim))
    assert largest_z("default") > LARGEST_Z


def test_the_papers_segment_draw_without_the_determinant_is_caught(monkeypatch):
    right = centred.segment_log_densities

    def wrong(answers, state, inverse):
        return right(answers, state, inverse) - jnp.log(inverse.diagonal(0, 1, 2)).sum(1)[:, None]

    monkeypatch.setattr(centred, "segment_log_densities", wrong)
    assert largest_z("published") > LARGEST_Z
