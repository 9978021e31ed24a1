"""Reversible jumps that add or drop a term, with no latent utilities held fixed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxchoice.kernels.move import acceptance_probability
from jaxchoice.kernels.spike_slab import Slab, Table, log_odds
from jaxchoice.kernels.trees import where_units
from jaxchoice.models.probit.moves.uncentred import beta_precisions, where_members
from jaxchoice.models.probit.state import State
from jaxchoice.random import normal_quantile, open_uniform
from jaxchoice.random.categorical import pick_index

FLIPS = 2


class _Flips(NamedTuple):
    """One segment's coefficients, and what a quadratic log posterior says of flipping each."""

    beta: Float[Array, " term"]
    table: Table
    log_posterior: Float[Array, ""]
    directions: Float[Array, "term term"]
    modes: Float[Array, " term"]
    precisions: Float[Array, " term"]
    log_appeal: Float[Array, " term"]

    @classmethod
    def at(cls, slab: Slab, beta: Array, table: Table, value: Array, gradient: Array) -> "_Flips":
        terms = jnp.arange(beta.size)
        directions, precisions = jax.vmap(table.line)(terms)
        modes = beta + directions @ (gradient - beta / slab.variance) / precisions
        odds = log_odds(slab, terms, modes, precisions)
        appeal = jax.nn.log_sigmoid(jnp.where(table.included, -odds, odds))
        slabs = slab.log_odds - jnp.log(slab.variance) / 2
        value += jnp.where(table.included & jnp.isfinite(slabs), slabs, 0).sum()
        value -= (beta**2 / slab.variance).sum() / 2
        return cls(beta, table, value, directions, modes, precisions, appeal)

    def propose(self, term: Array, normal: Array) -> tuple[Array, Table]:
        born = self.modes[term] + normal / jnp.sqrt(self.precisions[term])
        value = jnp.where(self.table.included[term], 0, born)
        beta = self.beta + (value - self.beta[term]) * self.directions[term]
        return beta.at[term].set(value), self.table.flip(term)

    def log_flow(self, other: "_Flips", term: Array) -> Array:
        """The log density of being in this state and proposing the `other`.

        The forward and reverse moves omit the same factor of √2π.
        """
        precision = self.precisions[term]
        birth = (jnp.log(precision) - precision * (other.beta[term] - self.modes[term]) ** 2) / 2
        choice = jax.nn.log_softmax(self.log_appeal)[term]
        return self.log_posterior + choice + jnp.where(self.table.included[term], 0, birth)


def flip_terms(
    key: PRNGKeyArray,
    likelihood: Callable[[Array], tuple[Array, Array, PyTree]],
    slab: Slab,
    state: State,
    path: PyTree,
) -> tuple[State, PyTree]:
    """Reversible jumps that add or drop a term, picked by an informed proposal (Zanella 2020).

    `likelihood(beta)` gives each segment's log likelihood, its gradient, and any GHK path.
    """
    member, segments = state.member, len(state.beta)

    def survey(beta: Array, tables: Table) -> tuple[_Flips, PyTree]:
        value, gradient, path = likelihood(beta)
        return jax.vmap(_Flips.at, (None, 0, 0, 0, 0))(slab, beta, tables, value, gradient), path

    def jump(
        carry: tuple[_Flips, PyTree], turn: tuple[Array, ...]
    ) -> tuple[tuple[_Flips, PyTree], None]:
        (current, path), (first, pick, normal, level) = carry, turn
        term = pick_index(current.log_appeal, pick)
        proposal = jax.vmap(_Flips.propose)(current, term, normal)
        proposed, new = survey(*where_units(first, (current.beta, current.table), proposal))
        flow = jax.vmap(_Flips.log_flow)
        ratio = flow(proposed, current, term) - flow(current, proposed, term)
        accepted = first | (level < acceptance_probability(ratio))
        return (
            where_units(accepted, proposed, current),
            where_members(accepted, member, new, path),
        ), None

    # The first turn only surveys the start, which spares compiling `survey` twice.
    tables = jax.vmap(Table.of)(beta_precisions(state), state.included)
    zeros = jnp.zeros_like(state.beta)
    blank = _Flips(state.beta, tables, zeros[:, 0], tables.swept, zeros, zeros, zeros)
    pick, normal, level = open_uniform(key, (3, 1 + FLIPS, segments), zeros.dtype)
    first = np.indices(pick.shape)[0] == 0
    turns = first, pick, normal_quantile(normal), level
    (end, path), _ = jax.lax.scan(jump, (blank, path), turns)
    return state._replace(beta=end.beta, included=end.table.included), path
