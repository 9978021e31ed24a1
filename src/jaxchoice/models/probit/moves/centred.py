"""Moves given the latent utilities.

They mix well where the answers are nearly as informative as the utilities would be.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import uniform_correlation
from jaxchoice.kernels.ghk import own, redraw_latents
from jaxchoice.models.probit.state import Answers, MixturePrior, State
from jaxchoice.random import categorical, log_gamma


def draw_latents(
    key: PRNGKeyArray, answers: Answers, state: State
) -> tuple[State, Float[Array, "segment item item"]]:
    """The utilities, item by item. It also gives the correlations' inverse Cholesky factors."""
    member, inverse = state.member, inverse_root(state.roots @ state.roots.mT)
    means, precisions = answers.means(state.beta, member), inverse.mT @ inverse
    latents = redraw_latents(key, state.latents, means, precisions, member, answers.signs)
    return state._replace(latents=latents), inverse


def segment_log_densities(
    answers: Answers, state: State, inverse_roots: Float[Array, "segment item item"]
) -> Float[Array, "segment subject"]:
    """The latent utilities' density in each segment, with the determinant that the paper omits."""
    shocks = inverse_roots @ (state.latents - answers.means_in_each(state.beta))
    return jnp.log(inverse_roots.diagonal(0, 1, 2)).sum(1)[:, None] - (shocks**2).sum(1) / 2


def draw_segments(key: PRNGKeyArray, answers: Answers, state: State, inverse_roots: Array) -> State:
    """Each subject's segment."""
    weights = state.log_sizes[:, None] + segment_log_densities(answers, state, inverse_roots)
    return state._replace(segment=categorical(key, weights.T))


def regressions(
    answers: Answers, state: State, precisions: Float[Array, "segment item item"]
) -> tuple[Float[Array, "segment term term"], Float[Array, "segment term"]]:
    """Each segment's sums of X'R⁻¹X and of X'R⁻¹Y."""
    x, member = answers.x, state.member
    cross = answers.gather(own(member, precisions @ state.latents), member)
    if answers.shared:
        return state.counts[:, None, None] * (x[0].T @ precisions @ x[0]), cross
    return jnp.tensordot(member, x.mT @ (precisions[state.segment] @ x), 1), cross


def move_correlations(
    key: PRNGKeyArray, answers: Answers, state: State, uniform_margins: bool
) -> tuple[State, Float[Array, " segment"]]:
    """Each segment's correlations, and the acceptance probabilities."""
    errors = state.latents - answers.means(state.beta, state.member)
    scatters = jnp.where(state.member[:, None], errors, 0) @ errors.T
    roots, info = jax.vmap(partial(uniform_correlation.step, uniform_margins=uniform_margins))(
        jax.random.split(key, len(scatters)),
        *(state.roots, scatters, state.counts, state.tuning.correlation_step),
    )
    return state._replace(roots=roots), info.acceptance


def pooling_shapes(prior: MixturePrior) -> Float[Array, "2"]:
    """The shapes of two gamma conditionals: of the slab factor's rate, and of the factor itself.

    The factor is exponential, with a rate that is standard exponential. That gives it a median of
    one and a heavy tail, and keeps both conjugate.
    """
    return jnp.stack([2, 1 + prior.slab_shape * prior.pooled.sum()])


def draw_hyperparameters(key: PRNGKeyArray, prior: MixturePrior, state: State) -> State:
    """The segments' sizes, the slabs' variances and factor, and the rate of inclusion."""
    inside, outside = (x & prior.selectable for x in (state.included, ~state.included))
    shapes = [
        prior.size_concentration + state.counts,
        prior.slab_shape + state.included.sum(0) / 2,
        prior.inclusion_shapes + jnp.stack([inside.sum(), outside.sum()]),
        pooling_shapes(prior),
    ]
    sizes, slabs, rate, pooling = jax.lax.split(
        log_gamma(key, jnp.concatenate(shapes)), [part.size for part in shapes]
    )
    scale = prior.slab_scale * jnp.where(prior.pooled, state.slab_factor, 1)
    variance = (scale + (state.beta**2).sum(0) / 2) * jnp.exp(-slabs)
    factor_rate = jnp.exp(pooling[0]) / (1 + state.slab_factor)
    factor_rate += jnp.where(prior.pooled, prior.slab_scale / variance, 0).sum()
    return state._replace(
        log_sizes=jax.nn.log_softmax(sizes),
        slab_variance=variance,
        slab_factor=jnp.exp(pooling[1]) / factor_rate,
        inclusion_log_odds=rate[0] - rate[1],
    )
