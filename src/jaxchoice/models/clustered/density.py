"""The likelihood, at a cost of cases times occupied clusters.

Outcome 0 is the base and level 0 the reference. Cases are sorted by level into equal blocks, so
that a level's effect is a broadcast, and a sum over its cases needs no scatter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxchoice._xla.fast_log import log
from jaxchoice.kernels.reversible_jump import occupied

# Clusters are worked on this many at a time, for as long as occupied ones remain.
ROWS = 8


class Cases(NamedTuple):
    """The data, and their sums by outcome. Build one with `make_cases`."""

    controls: Float[Array, "control case"]
    level: Int[Array, " block"]
    outcome: Int[Array, " case"]  # -1 in the padding
    counts: Float[Array, "outcome level"]
    totals: Float[Array, "outcome level control"]
    scatter: Float[Array, "outcome control control"]

    @property
    def present(self) -> Bool[Array, " case"]:
        return self.outcome >= 0

    def by_block(self, values: Float[Array, "*row case"]) -> Float[Array, "*row block"]:
        """Sums over the cases of each block."""
        blocks = values.reshape(*values.shape[:-1], self.level.size, -1)
        return blocks @ jnp.ones(blocks.shape[-1], values.dtype)

    def by_level(self, values: Float[Array, "row case"]) -> Float[Array, "row level"]:
        """Sums over the cases of each level."""
        return jax.ops.segment_sum(self.by_block(values).T, self.level, self.counts.shape[1]).T

    def linear(
        self, slopes: Float[Array, "row control"], offsets: Float[Array, "row level"]
    ) -> Float[Array, "row case"]:
        """Each case's linear predictor under each row of coefficients."""
        products = (slopes @ self.controls).reshape(len(slopes), self.level.size, -1)
        return (products + offsets[:, self.level, None]).reshape(len(slopes), -1)


class Coefficients(NamedTuple):
    """The first constant, the first row of both tables and the first column of effects are zero."""

    constants: Float[Array, " outcome"]
    slopes: Float[Array, "cluster control"]
    effects: Float[Array, "cluster level_cluster"]
    outcome_labels: Int[Array, " outcome"]
    level_labels: Int[Array, " level"]

    @property
    def used(self) -> tuple[Bool[Array, " cluster"], Bool[Array, " level_cluster"]]:
        """The occupied clusters of outcomes and of levels."""
        rows, columns = self.effects.shape
        return occupied(self.outcome_labels, rows), occupied(self.level_labels, columns)

    def by_outcome(self) -> tuple[Float[Array, "outcome control"], Float[Array, "outcome level"]]:
        """Each outcome's slopes, and its constant plus its effect of each level."""
        effects = self.effects[:, self.level_labels][self.outcome_labels]
        return self.slopes[self.outcome_labels], self.constants[:, None] + effects

    def by_cluster(self) -> tuple[Float[Array, "cluster control"], Float[Array, "cluster level"]]:
        """The same for whole clusters, with the log of the sum of their members' weights."""
        weights = jax.ops.segment_sum(
            jnp.exp(self.constants), self.outcome_labels, len(self.slopes)
        )
        offsets = jnp.log(jnp.where(self.used[0], weights, 1))
        return self.slopes, offsets[:, None] + self.effects[:, self.level_labels]

    def normalised(self) -> "Coefficients":
        """The same probabilities, with the zeros back in place."""
        effects = self.effects - self.effects[0]
        return self._replace(
            constants=self.constants - self.constants[0] + effects[self.outcome_labels, 0],
            slopes=self.slopes - self.slopes[0],
            effects=effects - effects[:, :1],
        )


def _block_width(level: np.ndarray) -> int:
    """From 8 to 64, so that padding adds little."""
    return 8 * 2 ** int(np.clip(np.log2(level.size / (level.max() + 1) / 32), 0, 3))


def places(level: Int[np.ndarray, " row"]) -> Int[np.ndarray, " case"]:
    """The row that `make_cases` puts in each place, or -1 for padding."""
    padding = -np.bincount(level) % _block_width(level)
    rows = np.full(level.size + padding.sum(), -1)
    order = np.argsort(level, kind="stable")
    rows[np.arange(level.size) + (padding.cumsum() - padding)[level[order]]] = order
    return rows


def make_cases(
    controls: Float[np.ndarray, "row control"],
    level: Int[np.ndarray, " row"],
    outcome: Int[np.ndarray, " row"],
    outcomes: int,
) -> Cases:
    """Pack data on the host. Levels are numbered from zero, and the last must have a case."""
    rows, width = places(level), _block_width(level)
    counts, dim = np.zeros((outcomes, level.max() + 1)), controls.shape[1]
    totals, scatter = np.zeros((*counts.shape, dim)), np.zeros((outcomes, dim, dim))
    np.add.at(counts, (outcome, level), 1)
    np.add.at(totals, (outcome, level), controls)
    for k in range(dim):
        np.add.at(scatter[:, k], outcome, controls * controls[:, k, None])
    padded = np.where(rows >= 0, controls[rows].T, 0), level[rows[::width]]
    arrays = *padded, np.where(rows >= 0, outcome[rows], -1), counts, totals, scatter
    return Cases(*map(jnp.asarray, arrays))


def _over_rows(
    work: Callable[[Array, Array, Any], Any],
    cases: Cases,
    slopes: Array,
    offsets: Array,
    wanted: Array,
    total: Any,
) -> Any:
    """Fold `work(rows, their exponentials, total)` over the wanted rows, and a few of zeros."""
    size = min(ROWS, wanted.size)
    (order,) = jnp.nonzero(wanted, size=wanted.size + size, fill_value=wanted.size)
    slopes = jnp.pad(slopes, ((0, 1), (0, 0)))
    offsets = jnp.pad(offsets, ((0, 1), (0, 0)), constant_values=-jnp.inf)

    def add(turn: Array, total: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(order, turn * size, size)
        return work(rows, jnp.exp(cases.linear(slopes[rows], offsets[rows])), total)

    return jax.lax.fori_loop(0, -(-wanted.sum() // size), add, total)


def denominators(
    cases: Cases,
    slopes: Float[Array, "row control"],
    offsets: Float[Array, "row level"],
    wanted: Bool[Array, " row"],
) -> Float[Array, " case"]:
    """Each case's sum of exponentials over the wanted rows."""
    zeros = jnp.zeros_like(cases.controls[0])
    # XLA would fuse a plain sum with the exponentials, and then vectorise neither.
    ones = jnp.ones(min(ROWS, wanted.size), zeros.dtype)
    return _over_rows(
        lambda _, terms, total: total + ones @ terms, cases, slopes, offsets, wanted, zeros
    )


def weighted_sums(
    cases: Cases,
    slopes: Float[Array, "row control"],
    offsets: Float[Array, "row level"],
    wanted: Bool[Array, " row"],
    weights: Float[Array, " case"],
) -> tuple[Float[Array, "row control"], Float[Array, "row level"]]:
    """Each wanted row's weighted exponentials, summed against the controls and within levels."""

    def add(rows: Array, terms: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        terms *= weights
        return (
            total[0].at[rows].set(terms @ cases.controls.T, mode="drop"),
            total[1].at[rows].set(cases.by_level(terms), mode="drop"),
        )

    zeros = jnp.zeros_like(slopes), jnp.zeros_like(offsets)
    return _over_rows(add, cases, slopes, offsets, wanted, zeros)


@jax.custom_vjp
def _log_normaliser(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> Array:
    return _forward(cases, slopes, offsets, wanted)[0]


def _forward(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> tuple[Array, Any]:
    sums = denominators(cases, slopes, offsets, wanted)
    return _total_log(cases, sums), (cases, slopes, offsets, wanted, cases.present / sums)


def _backward(saved: Any, cotangent: Array) -> tuple:
    cases, slopes, offsets, wanted, weights = saved

    def add(rows: Array, terms: Array, total: Array) -> Array:
        return total + slopes.at[rows].get(mode="fill", fill_value=0).T @ terms

    # The compiler drops this pass unless the controls are differentiated, as no sampler does.
    sums = _over_rows(add, cases, slopes, offsets, wanted, jnp.zeros_like(cases.controls))
    in_cases = Cases._make([cotangent * weights * sums, *[None] * (len(cases) - 1)])
    return in_cases, *(cotangent * part for part in weighted_sums(*saved)), None


_log_normaliser.defvjp(_forward, _backward)


def _total_log(cases: Cases, sums: Array) -> Array:
    """An overflow gives infinity, so that the proposal that caused it is rejected."""
    logs = jnp.where(sums < jnp.inf, log(sums), jnp.inf)
    return jnp.where(cases.present, logs, 0).sum()


def utilities(cases: Cases, coefficients: Coefficients) -> Float[Array, "case outcome"]:
    """Every outcome's linear predictor."""
    slopes, offsets = coefficients.by_outcome()
    products = (cases.controls.T @ slopes.T).reshape(cases.level.size, -1, len(slopes))
    return (products + offsets.T[cases.level, None]).reshape(-1, len(slopes))


def log_likelihood(
    cases: Cases, coefficients: Coefficients, extra: Float[Array, "case outcome"] | None = None
) -> Float[Array, ""]:
    """The total over cases, which has gradients in the cases, the coefficients and `extra`.

    `extra` is added to the utilities, and raises the cost to cases times outcomes.
    """
    slopes, offsets = coefficients.by_outcome()
    chosen = (slopes * cases.totals.sum(1)).sum() + (offsets * cases.counts).sum()
    if extra is None:
        return chosen - _log_normaliser(cases, *coefficients.by_cluster(), coefficients.used[0])
    chosen += jnp.where(cases.outcome[:, None] == jnp.arange(len(slopes)), extra, 0).sum()
    sums = jnp.exp(utilities(cases, coefficients) + extra) @ jnp.ones_like(slopes[:, 0])
    return chosen - jnp.where(cases.present, jnp.log(sums), 0).sum()
