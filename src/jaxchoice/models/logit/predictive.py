"""Pure one-draw estimates of predictive probabilities.

Memberships are independent given a draw, with known probabilities. A simulated set that happened
to omit an alternative would score it zero, so each estimate forces the alternative of interest
into the set and weights by the probability that it is there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.models.tastes.state import Link
from jaxchoice.random import categorical


class Occasions(NamedTuple):
    """New occasions, sorted by subject."""

    x: Float[Array, "occasion term alt"]
    available: Bool[Array, "occasion alt"]
    subject: Int[Array, " occasion"]
    fitted: Int[Array, " subject"]  # each subject's place in the fit, or -1 for a new one
    traits: Float[Array, "subject trait"]
    signs: Float[Array, " random"]


class Draw(NamedTuple):
    """One posterior draw. A plain logit has `None` for the last four."""

    beta: Float[Array, " term"]
    constants: Float[Array, " alt"]
    cholesky: Float[Array, "random random"]
    coefficients: Float[Array, "fitted random"]
    trends: Float[Array, "trait random"]
    inclusion: Float[Array, "fitted alt"] | None = None
    weights: Float[Array, " cluster"] | None = None
    attention: Float[Array, "cluster alt"] | None = None
    cluster: Int[Array, " fitted"] | None = None


def _utility(key: PRNGKeyArray, new: Occasions, draw: Draw) -> Float[Array, "occasion alt"]:
    subjects, random = new.fitted.size, len(draw.cholesky)
    fresh = draw.beta[:random] + jax.random.normal(key, (subjects, random)) @ draw.cholesky.T
    fresh = Link(draw.trends, new.traits, new.signs).signed(fresh + new.traits @ draw.trends)
    own = jnp.where(new.fitted[:, None] < 0, fresh, draw.coefficients[new.fitted])
    coefficients = jnp.tile(draw.beta, (subjects, 1)).at[:, :random].set(own)
    utility = jnp.einsum("tk,tkj->tj", coefficients[new.subject], new.x) + draw.constants
    return jnp.where(new.available, utility, -jnp.inf)


def _sets(
    key: PRNGKeyArray, new: Occasions, draw: Draw, forced: Bool[Array, "subject alt"]
) -> tuple[Bool[Array, "subject alt"], Float[Array, "subject alt"], Float[Array, " subject"]]:
    """Sets given that they hold `forced`, inclusion probabilities, and log P(they hold it)."""
    if draw.inclusion is None or draw.weights is None or draw.attention is None:
        return jnp.ones_like(forced), jnp.ones(forced.shape), jnp.zeros(len(forced))
    key_cluster, key_sets = jax.random.split(key)
    tiny = jnp.finfo(draw.attention.dtype).tiny
    by_cluster = jnp.log(draw.weights) + forced @ jnp.log(draw.attention + tiny).T
    fresh = draw.attention[categorical(key_cluster, by_cluster)]
    inclusion = jnp.where(new.fitted[:, None] < 0, fresh, draw.inclusion[new.fitted])
    if_known = jnp.log(jnp.where(forced, inclusion, 1) + tiny).sum(1)
    log_weight = jnp.where(new.fitted < 0, logsumexp(by_cluster, axis=1), if_known)
    return forced | (jax.random.uniform(key_sets, forced.shape) < inclusion), inclusion, log_weight


def choice_probabilities(
    key: PRNGKeyArray, new: Occasions, draw: Draw
) -> Float[Array, "occasion alt"]:
    """An unbiased estimate of each choice's probability.

    In expectation a row sums to the probability that something considered is available.
    """
    key_utility, key_sets = jax.random.split(key)
    utility = _utility(key_utility, new, draw)
    nothing = jnp.zeros((new.fitted.size, utility.shape[1]), bool)
    sets, inclusion, _ = _sets(key_sets, new, draw, nothing)
    sets = sets[new.subject]
    gap = utility - logsumexp(utility, axis=1, keepdims=True, where=sets)
    if_considered = jnp.where(sets, jnp.exp(gap), jax.nn.sigmoid(gap))
    return jnp.where(new.available, inclusion[new.subject] * if_considered, 0)


def sequence_log_probabilities(
    key: PRNGKeyArray, new: Occasions, draw: Draw, chosen: Int[Array, " occasion"]
) -> Float[Array, "2 subject"]:
    """Logs of unbiased estimates of P(a subject's choices), and of P(it can choose each time)."""
    key_utility, key_forced, key_free = jax.random.split(key, 3)
    utility = _utility(key_utility, new, draw)
    subjects = new.fitted.size
    nothing = jnp.zeros((subjects, utility.shape[1]), bool)
    forced = nothing.at[new.subject, chosen].set(True)
    sets, _, log_weight = _sets(key_forced, new, draw, forced)
    each = utility[jnp.arange(chosen.size), chosen]
    each -= logsumexp(utility, axis=1, where=sets[new.subject])
    joint = log_weight + jax.ops.segment_sum(each, new.subject, subjects)

    def covers(members: Array) -> Array:
        stuck = ~(members[new.subject] & new.available).any(1)
        return jax.ops.segment_sum(stuck.astype(int), new.subject, subjects) == 0

    # A set that holds all the choices surely lets the subject choose; simulate only the others.
    sets, inclusion, _ = _sets(key_free, new, draw, nothing)
    others = covers(sets) & (forced & ~sets).any(1)
    able = jnp.logaddexp(log_weight, jnp.where(others, 0, -jnp.inf))
    certain = covers(inclusion == 1) & ((new.fitted >= 0) | (draw.inclusion is None))
    return jnp.stack([joint, jnp.where(certain, 0, able)])
