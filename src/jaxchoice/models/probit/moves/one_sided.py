"""The coefficients of dummies that the answers bound on one side only.

If no member of a segment says yes to a brand, that brand's coefficient can be as low as its slab
allows. The posterior is then a wall beside a long tail, which no one step size suits.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import truncated_normal

# About the curvature of the log likelihood at such a wall, whatever the number of answers.
WALL_CURVATURE = 4.0


def dummy_groups(answers: Answers) -> Bool[np.ndarray, "group term"]:
    """The terms that are dummies, in groups within which no answer has two of them."""
    x, answered = np.asarray(answers.x), np.asarray(answers.signs).T != 0
    rows = x[0, answered.any(0)] if answers.shared else x[answered]
    groups: list[np.ndarray] = []
    for term in np.flatnonzero(((rows == 0) | (rows == 1)).all(0) & (rows == 0).any(0)):
        overlapping, alone = rows[:, term] @ rows > 0, np.arange(rows.shape[1]) == term
        if apart := [group for group in groups if not (group & overlapping).any()]:
            apart[0] |= alone
        else:
            groups.append(alone)
    return np.array(groups, bool).reshape(-1, rows.shape[1])


def wall_precisions(groups: Bool[Array, "group term"], state: State) -> Float[Array, "term term"]:
    """What HMC adds to its masses, since the curvature in a tail gives no warning of the wall."""
    return jnp.diag(WALL_CURVATURE * groups.any(0).astype(state.beta.dtype))


def _slack(answers: Answers, state: State, sign: int) -> Float[Array, "segment term"]:
    """How far each dummy's coefficient can move before an answer of this sign would change."""
    margins = jnp.where(answers.signs == sign, sign * state.latents, jnp.inf)
    if answers.shared:
        by_item = jnp.where(state.member[:, None], margins, jnp.inf).min(2)
        return jnp.where(answers.x != 0, by_item[..., None], jnp.inf).min(1)
    by_subject = jnp.where(answers.x != 0, margins.T[..., None], jnp.inf).min(1)
    return jnp.where(state.member[..., None], by_subject, jnp.inf).min(1)


def draw_coefficients(
    key: PRNGKeyArray, answers: Answers, groups: Bool[Array, "group term"], state: State
) -> State:
    """Draw one group's one-sided coefficients given the utilities' errors (Yu and Meng 2011).

    Given the errors, such a coefficient has its slab's distribution, cut off where an answer would
    change. So one draw can cross the whole tail.
    """
    if not len(groups):
        return state
    key_group, key_values = jax.random.split(key)
    group = groups[jax.random.randint(key_group, (), 0, len(groups))]
    down, up = _slack(answers, state, 1), _slack(answers, state, -1)
    tail, sd = jnp.where(jnp.isinf(down), -1, 1), jnp.sqrt(state.slab_variance)
    wall = tail * state.beta - jnp.where(jnp.isinf(down), up, down)
    moving = group & state.included & (jnp.isinf(down) | jnp.isinf(up))
    beta = jnp.where(moving, tail * sd * truncated_normal(key_values, wall / sd), state.beta)
    latents = state.latents + answers.means(beta - state.beta, state.member)
    return state._replace(beta=beta, latents=latents)
