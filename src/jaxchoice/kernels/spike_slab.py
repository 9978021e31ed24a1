"""Regression coefficients that are each either zero or normal.

A *table* is the posterior precision after the sweep operator (Goodnight 1979) has been applied to
the included terms. It tells what adding or dropping any one term would do, and follows such a
change in a rank-one update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice import _compat
from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.kernels.trees import where_all
from jaxchoice.random import categorical, normal_quantile, open_uniform


class Slab(NamedTuple):
    """The prior. A term with infinite odds is always included."""

    variance: Float[Array, " term"]
    log_odds: Float[Array, " term"]


class Selection(NamedTuple):
    """A regression's coefficients, which are zero for the terms that are left out."""

    coefficients: Float[Array, " term"]
    included: Bool[Array, " term"]


class Table(NamedTuple):
    """See the module's description."""

    swept: Float[Array, "term term"]
    included: Bool[Array, " term"]

    @classmethod
    def of(cls, precision: Float[Array, "term term"], included: Bool[Array, " term"]) -> "Table":
        root = root_among(precision, included)
        slopes = root.T @ (root @ precision)
        left_out = jnp.where(included, 0, precision - precision @ slopes)
        across = jnp.where(included, 0, slopes)
        swept = jnp.where(included[:, None], 0, left_out) + across + across.T - root.T @ root
        return cls(swept, included)

    def flip(self, term: Int[Array, ""]) -> "Table":
        """The table with one term added or dropped."""
        column, here = self.swept[term], jnp.arange(self.included.size) == term
        pivot = column[term]
        edge = jnp.where(here, -1 / pivot, column / jnp.abs(pivot))
        swept = jnp.where(here, edge[:, None], self.swept - jnp.outer(column, column) / pivot)
        return Table(jnp.where(here[:, None], edge, swept), self.included ^ here)

    def line(self, term: Int[Array, ""]) -> tuple[Float[Array, " term"], Float[Array, ""]]:
        """The direction in which the included terms follow one term, and the precision along it."""
        column, inside = self.swept[term], self.included[term]
        precision = jnp.where(inside, -1 / column[term], column[term])
        direction = jnp.where(self.included, -column * jnp.where(inside, precision, 1), 0)
        return direction.at[term].set(1), precision


def root_among(
    precision: Float[Array, "term term"], included: Bool[Array, " term"]
) -> Float[Array, "term term"]:
    """A matrix whose `root.T @ root` inverts the included terms' block, and is zero elsewhere."""
    both = included[:, None] & included
    return both * inverse_root(
        jnp.where(both, precision, jnp.eye(len(both), dtype=precision.dtype))
    )


def log_odds(slab: Slab, term: Int[Array, "*which"], mode: Array, precision: Array) -> Array:
    """The posterior log odds of including a term that would have this mode and precision."""
    return (
        slab.log_odds[term] + (precision * mode**2 - jnp.log(precision * slab.variance[term])) / 2
    )


def step(
    key: PRNGKeyArray,
    state: Selection,
    gram: Float[Array, "term term"],
    cross: Float[Array, " term"],
    slab: Slab,
) -> tuple[Selection, MoveInfo]:
    """New coefficients and indicators, for the log likelihood `cross @ b - b @ gram @ b / 2`.

    With all coefficients integrated out, each indicator gets a Gibbs draw, and then a chance to
    swap with a term that resembles it. The coefficients are then drawn as one block.
    """
    key_uniforms, key_partners = jax.random.split(key)
    precision, terms = gram + jnp.diag(1 / slab.variance), jnp.arange(cross.size)
    uniforms = open_uniform(key_uniforms, (3, cross.size), cross.dtype)
    likeness = precision**2 / precision.diagonal() / precision.diagonal()[:, None]
    partners = categorical(key_partners, jnp.log((likeness + 1e-4).at[terms, terms].set(1e-30)))

    def gain(table: Table, term: Array) -> Array:
        """The change in the log posterior from flipping a term."""
        direction, own = table.line(term)
        odds = log_odds(slab, term, direction @ cross / own, own)
        return jnp.where(table.included[term], -odds, odds)

    def move(table: Table, turn: tuple[Array, ...]) -> tuple[Table, Array]:
        # Fused with the lookups that they index, these slices can trip XLA's emitter.
        term, partner, gibbs, swap = jax.lax.optimization_barrier(turn)
        table = where_all(gibbs < jax.nn.sigmoid(gain(table, term)), table.flip(term), table)
        halfway = table.flip(term)
        accepted = jnp.log(swap) < gain(table, term) + gain(halfway, partner)
        accepted &= table.included[term] != table.included[partner]
        return where_all(accepted, halfway.flip(partner), table), accepted

    turns = terms, partners, uniforms[0], uniforms[1]
    (_, included), swaps = jax.lax.scan(move, Table.of(precision, state.included), turns)
    root = root_among(precision, included)
    coefficients = (root @ cross + normal_quantile(uniforms[2])) @ root
    return Selection(coefficients, included), MoveInfo(swaps.mean(dtype=cross.dtype))


def single_site_step(
    key: PRNGKeyArray,
    state: Selection,
    gram: Float[Array, "term term"],
    cross: Float[Array, " term"],
    slab: Slab,
) -> tuple[Selection, MoveInfo]:
    """As `step`, but each indicator and coefficient is drawn given all the others."""

    def move(beta: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        (term, uniform), others = turn, beta.at[turn[0]].set(0)
        precision = gram[term, term] + 1 / slab.variance[term]
        mode = (cross[term] - gram[term] @ others) / precision
        inside = uniform[0] < jax.nn.sigmoid(log_odds(slab, term, mode, precision))
        value = mode + normal_quantile(uniform[1]) / jnp.sqrt(precision)
        return others.at[term].set(jnp.where(inside, value, 0)), inside

    uniforms = open_uniform(key, (cross.size, 2), cross.dtype)
    drawn = jax.lax.scan(move, state.coefficients, (jnp.arange(cross.size), uniforms))
    return Selection(*drawn), MoveInfo(jnp.ones((), cross.dtype))


__getattr__ = _compat.released_names(__name__)
