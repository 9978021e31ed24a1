"""A draw of the last item's residual sd: its error's sd given the errors of all the other items.

That is the last item in the sampler's order, which need not be the user's. Under the jointly
uniform prior, a correlation matrix is often nearly singular where the data say little, and this sd
is then tiny. The likelihood of the last item's answers is then almost a step function, on which the
joint move's trajectories diverge. Without this draw, a chain can stay there for dozens of sweeps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import ghk
from jaxchoice.kernels.ghk import own
from jaxchoice.models.probit.moves.uncentred import Paths, by_segment
from jaxchoice.models.probit.state import Answers, State
from jaxchoice.random import categorical, open_uniform
from jaxchoice.random.tails import log_cdf

CANDIDATES = 4


def explained_share(uniform: Float[Array, "*shape"], items: int) -> Float[Array, "*shape"]:
    """The prior's quantile of the share of the last item's variance that the others explain.

    That share is Beta((items - 1) / 2, 1). It is independent of the other rows of the Cholesky
    factor, and of the direction of its own.
    """
    return uniform ** (2 / (items - 1))


def draw_residual_sd(
    key: PRNGKeyArray, answers: Answers, state: State, paths: Paths
) -> tuple[State, Paths]:
    """Each segment's current value competes with draws from the prior, by their GHK weights."""
    member, (segments, items, _) = state.member, state.roots.shape
    key_candidates, key_choice = jax.random.split(key)
    uniform = open_uniform(key_candidates, (CANDIDATES, segments, 1), state.roots.dtype)
    explained, row = explained_share(uniform, items), state.roots[:, -1]
    length = jnp.linalg.norm(row[:, :-1], axis=1, keepdims=True)
    others = jnp.concatenate([explained**0.5 * row[:, :-1] / length, (1 - explained) ** 0.5], 2)
    rows, means = jnp.concatenate([row[None], others]), answers.means(state.beta, member)

    def log_weight(row: Float[Array, "segment item"]) -> Float[Array, " segment"]:
        centres = means[-1] + own(member, row[:, :-1] @ paths.path.shocks[:-1])
        return by_segment(member, log_cdf(answers.signs[-1] * centres / own(member, row[:, -1:])))

    # A row of the identity has no direction, and rounding can leave a candidate with no sd.
    usable = (jnp.isfinite(rows).all(2) & (rows[..., -1] > 0)).at[0].set(True)
    chosen = categorical(key_choice, jnp.where(usable, jax.vmap(log_weight)(rows), -jnp.inf).T)
    roots = state.roots.at[:, -1].set(rows[chosen, jnp.arange(segments)])
    path = ghk.trace(means, roots, member, answers.signs, paths.uniforms)
    return state._replace(roots=roots), Paths(paths.uniforms, path)
