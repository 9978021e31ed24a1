"""Variable selection by a spike-and-slab prior, under which a coefficient is zero or normal.

A `Table` is the posterior precision after the sweep operator of linear regression (Goodnight 1979)
has been applied to the included terms. It tells what adding or dropping any one term would do, and
a rank-one update keeps it current after such a change.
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
    """A spike-and-slab prior, under which each coefficient is either zero or normal about zero.

    Attributes:
        variance: The prior variance of each term's coefficient, if the term is included.
        log_odds: The prior log odds that each term is included. With infinity, it always is.
    """

    variance: Float[Array, " term"]
    log_odds: Float[Array, " term"]


class Selection(NamedTuple):
    """The terms that a regression includes, and their coefficients.

    Attributes:
        coefficients: Each term's coefficient, which is zero if the term is left out.
        included: Whether each term is included.
    """

    coefficients: Float[Array, " term"]
    included: Bool[Array, " term"]


class Table(NamedTuple):
    """The posterior precision, with the sweep operator applied to the included terms."""

    swept: Float[Array, "term term"]
    included: Bool[Array, " term"]

    @classmethod
    def of(cls, precision: Float[Array, "term term"], included: Bool[Array, " term"]) -> "Table":
        """Apply the sweep operator to all the included terms at once."""
        inverse_factor = root_among(precision, included)
        slopes = inverse_factor.T @ (inverse_factor @ precision)
        left_out = jnp.where(included, 0, precision - precision @ slopes)
        across = jnp.where(included, 0, slopes)
        swept = (
            jnp.where(included[:, None], 0, left_out)
            + across
            + across.T
            - inverse_factor.T @ inverse_factor
        )
        return cls(swept, included)

    def flip(self, term: Int[Array, ""]) -> "Table":
        """The table with one term added or dropped."""
        column, is_term = self.swept[term], jnp.arange(self.included.size) == term
        pivot = column[term]
        edge = jnp.where(is_term, -1 / pivot, column / jnp.abs(pivot))
        swept = jnp.where(is_term, edge[:, None], self.swept - jnp.outer(column, column) / pivot)
        return Table(jnp.where(is_term[:, None], edge, swept), self.included ^ is_term)

    def line(self, term: Int[Array, ""]) -> tuple[Float[Array, " term"], Float[Array, ""]]:
        """The direction of a unit change in one coefficient, and the precision along it.

        The other included coefficients change with it, so as to stay at their conditional mode.
        """
        column, is_included = self.swept[term], self.included[term]
        precision = jnp.where(is_included, -1 / column[term], column[term])
        direction = jnp.where(self.included, -column * jnp.where(is_included, precision, 1), 0)
        return direction.at[term].set(1), precision


def root_among(
    precision: Float[Array, "term term"], included: Bool[Array, " term"]
) -> Float[Array, "term term"]:
    """The inverse Cholesky factor of the included terms' block, padded with zeros.

    If the result is R, then `R.T @ R` inverts that block and is zero elsewhere.
    """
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
    """Update which terms a regression includes, and their coefficients.

    The log likelihood of the coefficients b is `cross @ b - b @ gram @ b / 2`. With all the
    coefficients integrated out, each term's inclusion gets a Gibbs draw, followed by a proposal to
    swap it with a correlated term. The coefficients are then drawn as one block.

    Args:
        key: A JAX random key.
        state: The current selection. Only its `included` is used.
        gram: The likelihood's precision matrix. In a linear regression of y on X, it is `X.T @ X`
            divided by the error variance.
        cross: The likelihood's linear term. In that regression, it is `X.T @ y` divided by the
            error variance.
        slab: The prior.

    Returns:
        The new `Selection`, and a `MoveInfo` whose acceptance is the share of the terms for which a
            swap was accepted.

    Examples:
        ```python
        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import spike_slab

        slab = spike_slab.Slab(variance=jnp.ones(2), log_odds=jnp.zeros(2))
        key, state = jax.random.key(0), spike_slab.Selection(jnp.zeros(2), jnp.zeros(2, bool))
        state, info = spike_slab.step(key, state, 20 * jnp.eye(2), jnp.array([30.0, 0.5]), slab)
        ```
    """
    key_uniforms, key_partners = jax.random.split(key)
    precision, terms = gram + jnp.diag(1 / slab.variance), jnp.arange(cross.size)
    uniforms = open_uniform(key_uniforms, (3, cross.size), cross.dtype)
    similarity = precision**2 / precision.diagonal() / precision.diagonal()[:, None]
    partners = categorical(key_partners, jnp.log((similarity + 1e-4).at[terms, terms].set(1e-30)))

    def log_ratio(table: Table, term: Array) -> Array:
        """The change in the log posterior from flipping a term."""
        direction, term_precision = table.line(term)
        inclusion_log_odds = log_odds(
            slab, term, direction @ cross / term_precision, term_precision
        )
        return jnp.where(table.included[term], -inclusion_log_odds, inclusion_log_odds)

    def move(table: Table, turn: tuple[Array, ...]) -> tuple[Table, Array]:
        # If these slices are fused with the lookups that they index, XLA can fail to compile them.
        term, partner, gibbs_uniform, swap_uniform = jax.lax.optimization_barrier(turn)
        table = where_all(
            gibbs_uniform < jax.nn.sigmoid(log_ratio(table, term)), table.flip(term), table
        )
        halfway = table.flip(term)
        accepted = jnp.log(swap_uniform) < log_ratio(table, term) + log_ratio(halfway, partner)
        accepted &= table.included[term] != table.included[partner]
        return where_all(accepted, halfway.flip(partner), table), accepted

    turns = terms, partners, uniforms[0], uniforms[1]
    (_, included), swaps = jax.lax.scan(move, Table.of(precision, state.included), turns)
    inverse_factor = root_among(precision, included)
    coefficients = (inverse_factor @ cross + normal_quantile(uniforms[2])) @ inverse_factor
    return Selection(coefficients, included), MoveInfo(swaps.mean(dtype=cross.dtype))


def block_step(
    key: PRNGKeyArray,
    state: Selection,
    gram: Float[Array, "term term"],
    cross: Float[Array, " term"],
    slab: Slab,
) -> tuple[Selection, MoveInfo]:
    """As `step`, but the included terms stay as they are."""
    inverse_factor = root_among(gram + jnp.diag(1 / slab.variance), state.included)
    normals = normal_quantile(open_uniform(key, cross.shape, cross.dtype))
    coefficients = (inverse_factor @ cross + normals) @ inverse_factor
    return Selection(coefficients, state.included), MoveInfo(jnp.ones((), cross.dtype))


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
        included = uniform[0] < jax.nn.sigmoid(log_odds(slab, term, mode, precision))
        value = mode + normal_quantile(uniform[1]) / jnp.sqrt(precision)
        return others.at[term].set(jnp.where(included, value, 0)), included

    uniforms = open_uniform(key, (cross.size, 2), cross.dtype)
    drawn = jax.lax.scan(move, state.coefficients, (jnp.arange(cross.size), uniforms))
    return Selection(*drawn), MoveInfo(jnp.ones((), cross.dtype))


__getattr__ = _compat.released_names(__name__)
