"""Moves with the latent utilities integrated out, which is exact if the items are independent."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels import hmc
from jaxchoice.kernels.spike_slab import root_among
from jaxchoice.kernels.trees import single
from jaxchoice.models.probit.moves.uncentred import by_segment
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import categorical, truncated_normal
from jaxchoice.random.tails import UNBOUNDED, hazard, log_cdf

# From all the segments' coefficients to each one's log likelihood and its gradient.
Likelihood = Callable[[Array], tuple[Float[Array, " segment"], Float[Array, "segment term"]]]


def _signed(answers: Answers, means: Array) -> Array:
    """Mean utilities whose normal distribution function is the probability of the answer."""
    return jnp.where(answers.signs == 0, UNBOUNDED, answers.signs * means)


def _signed_if_shared(answers: Answers, beta: Array) -> Float[Array, "segment 2 item"]:
    """`_signed` for a yes and for a no, where all subjects have the same regressors."""
    means = beta @ answers.x[0].T
    return jnp.stack([means, -means], 1)


def draw_segments(key: PRNGKeyArray, answers: Answers, state: State) -> State:
    """Each subject's segment, given its answers alone."""
    if answers.shared:
        logs = jnp.tensordot(log_cdf(_signed_if_shared(answers, state.beta)), answers.said, 2)
    else:
        logs = log_cdf(_signed(answers, answers.means_in_each(state.beta))).sum(1)
    return state._replace(segment=categorical(key, logs.T + state.log_sizes))


def likelihood_given(answers: Answers, member: Bool[Array, "segment subject"]) -> Likelihood:
    """The likelihood of these members' answers. Its gradient may be in single precision."""
    if answers.shared:
        counts = jnp.einsum("ki,ami->kam", member.astype(answers.x.dtype), answers.said)

        def from_counts(beta: Array) -> tuple[Array, Array]:
            signed = _signed_if_shared(answers, beta)
            pulls = counts * hazard(signed)
            return (counts * log_cdf(signed)).sum((1, 2)), (pulls[:, 0] - pulls[:, 1]) @ answers.x[
                0
            ]

        return from_counts
    rounded = single(answers)

    def from_answers(beta: Array) -> tuple[Array, Array]:
        logs = log_cdf(_signed(answers, answers.means(beta, member))).sum(0)
        pulls = rounded.signs * hazard(_signed(rounded, rounded.means(single(beta), member)))
        return by_segment(member, logs), rounded.gather(pulls, member)

    return from_answers


def move_coefficients(
    key: PRNGKeyArray,
    likelihood: Likelihood,
    precisions: Float[Array, "segment term term"],
    state: State,
    steps: Int[Array, ""],
) -> tuple[State, Float[Array, " segment"]]:
    """HMC on each segment's included coefficients, and the acceptance probabilities."""
    whiteners = jax.vmap(root_among)(precisions, state.included)

    def beta_at(shift: Array) -> Array:
        return state.beta + jnp.einsum("kp,kpq->kq", shift, whiteners)

    def log_density(shift: Array) -> Array:
        beta = beta_at(shift)
        return likelihood(beta)[0] - (beta**2 / state.slab_variance).sum(1) / 2

    def gradient(shift: Array) -> Array:
        beta = beta_at(shift)
        return jnp.matvec(whiteners, likelihood(beta)[1] - beta / state.slab_variance)

    start, step_size = jnp.zeros_like(state.beta), state.tuning.joint_step
    shift, info = hmc.gradient_step(key, start, log_density, gradient, step_size, steps)
    return state._replace(beta=beta_at(shift)), info.acceptance


def draw_latents(key: PRNGKeyArray, answers: Answers, state: State) -> State:
    """All the utilities at once. That of a missing answer is not truncated."""
    means = answers.means(state.beta, state.member)
    errors = truncated_normal(key, -_signed(answers, means))
    return state._replace(latents=means + jnp.where(answers.signs < 0, -errors, errors))
