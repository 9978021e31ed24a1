"""Least squares on the dummies of absorbed effects, with no column for any of them.

The term with the most levels is taken out by its levels' means. The others are solved for through
their Schur complement, which is inverted once for each market. The methods take NumPy arrays or
JAX's, whose rows may be padded with zeros.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxchoice.kernels.metric import Values

# An eigenvalue of a Schur complement counts as zero if it is under this share of the largest number
# of rows that any of its effects has.
SINGULAR = 1e-10


def _totals(slot: Any, values: Any, size: int) -> Any:
    shape = size, values.shape[-1]
    if not isinstance(values, np.ndarray):
        return jnp.zeros(shape, values.dtype).at[slot].add(values)
    totals = np.zeros(shape)
    np.add.at(totals, slot, values)
    return totals


class Projection(NamedTuple):
    """The projection onto the absorbed effects.

    Effects are stored in *slots*: first one for padding, then the largest term's, and then an equal
    number for each market's other effects, of which some may be spare.
    """

    slot: Int[Values, "*row term"]  # the largest term comes first
    weight: Float[Values, " largest"]  # one over the count of rows, for the padding and that term
    inverse: Float[Values, "market other other"]

    def _solved(self, values: Any) -> tuple[Any, Any]:
        """The largest term's effects and the others'."""
        first, (markets, width, _) = self.slot[..., 0], self.inverse.shape
        size, columns = self.weight.size, values.shape[-1]
        means = _totals(first, values, size) * self.weight[:, None]
        if not width:
            return means, means[:0]
        xp, other_slots = values.__array_namespace__(), self.slot[..., 1:]
        totals = _totals(other_slots, (values - means[first])[..., None, :], size + markets * width)
        others = self.inverse @ totals[size:].reshape(markets, width, columns)
        others = others.reshape(markets * width, columns)
        fitted = xp.concat([xp.zeros_like(means), others])[other_slots].sum(-2)
        return means - _totals(first, fitted, size) * self.weight[:, None], others

    def effects(self, values: Float[Values, "*row column"]) -> Float[Values, "slot column"]:
        """The effects that fit each column best. Where several sets do, this is one of them."""
        return values.__array_namespace__().concat(self._solved(values))

    def residuals(self, values: Float[Values, "*row column"]) -> Float[Values, "*row column"]:
        """What the effects leave of each column."""
        return values - self.effects(values)[self.slot].sum(-2)


def make_projection(
    effect: Int[np.ndarray, "row term"], market: Int[np.ndarray, " effect"]
) -> tuple[Projection, Int[np.ndarray, " effect"], Int[np.ndarray, " market"]]:
    """The projection, each effect's slot, and how many effects each market's rows can tell apart.

    `effect` numbers the effects of all terms together, and has the largest term first.
    """
    counts, markets = np.bincount(effect.ravel()), market.max() + 1
    largest = np.unique(effect[:, 0])
    others = np.setdiff1d(np.arange(market.size), largest)
    others = others[np.argsort(market[others], kind="stable")]
    edges = np.searchsorted(market[others], np.arange(markets + 1))
    width, slot = np.diff(edges).max(), np.zeros(market.size, int)
    slot[largest] = 1 + np.arange(largest.size)
    within = np.arange(others.size) - edges[market[others]]
    slot[others] = 1 + largest.size + market[others] * width + within
    rank = np.bincount(market[largest], minlength=markets)
    inverse = np.zeros((markets, width, width))
    if width:
        rows = np.repeat(np.arange(len(effect)), effect.shape[1])
        dummies = scipy.sparse.csc_array((np.ones(effect.size), (rows, effect.ravel())))
        other_dummies = dummies[:, others]
        cross = (dummies[:, largest] * counts[largest] ** -0.5).T @ other_dummies
        schur = (other_dummies.T @ other_dummies - cross.T @ cross).tocsr()
        for number, in_market in enumerate(map(slice, edges, edges[1:])):
            values, vectors = np.linalg.eigh(schur[in_market, in_market].toarray())
            kept = values > SINGULAR * counts[others[in_market]].max()
            vectors, size = vectors[:, kept], values.size
            inverse[number, :size, :size] = vectors / values[kept] @ vectors.T
            rank[number] += kept.sum()
    return Projection(slot[effect], np.append(0, 1 / counts[largest]), inverse), slot, rank
