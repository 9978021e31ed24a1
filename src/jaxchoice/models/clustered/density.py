"""The clustered logit's likelihood, at a cost of cases times occupied clusters.

Outcome 0 is the base and level 0 the reference. Cases are sorted by level into equal blocks, so
that a level's effect is a broadcast, and a sum over its cases needs no scatter.

Where the controls take few distinct values, the cases are cross-tabulated instead: each level's
block has one place for each pattern of the controls. An exponential is then a pattern's factor
times a level's, and the cost does not grow with the number of cases.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxchoice._xla import by_label
from jaxchoice._xla.by_label import columns_of, rows_of
from jaxchoice._xla.fast_log import log
from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.reductions import fold
from jaxchoice.kernels.reversible_jump import occupied

# A CPU works on this many clusters at a time, for as long as occupied ones remain. A GPU takes all
# the rows that it is given at once, since the host would have to test such a loop.
ROWS = 8
# Up to this many controls, a GPU writes out their sum, which it fuses with the exponential.
MOST_UNROLLED_CONTROLS = 8


class Cases(NamedTuple):
    """The data, and their sums by outcome. Build one with `make_cases`."""

    controls: Float[Array, "control case"]
    level: Int[Array, " block"]
    outcome: Int[Array, " case"]  # -1 in the padding
    counts: Float[Array, "outcome level"]
    totals: Float[Array, "outcome level control"]
    scatter: Float[Array, "outcome control control"]
    repeats: Float[Array, "level pattern"] | None = None  # the cases in each place, if tabulated

    @property
    def patterns(self) -> Float[Array, "control pattern"]:
        """The first block's controls, which in tabulated cases are those of every block."""
        return self.controls[:, : self.outcome.size // self.level.size]

    @property
    def frequency(self) -> Bool[Array, " case"] | Float[Array, " case"]:
        """How many cases each place stands for."""
        return self.present if self.repeats is None else self.repeats.ravel()

    @property
    def present(self) -> Bool[Array, " case"]:
        return self.outcome >= 0

    def by_block(self, values: Float[Array, "*row case"]) -> Float[Array, "*row block"]:
        """Sums over the cases of each block."""
        blocks = values.reshape(*values.shape[:-1], self.level.size, -1)
        return blocks.sum(-1) if on_gpu() else blocks @ jnp.ones(blocks.shape[-1], values.dtype)

    def by_level(self, values: Float[Array, "row case"]) -> Float[Array, "row level"]:
        """Sums over the cases of each level."""
        return by_label.totals(self.by_block(values).T, self.level, self.counts.shape[1]).T

    def times_controls(self, slopes: Float[Array, "row control"]) -> Float[Array, "row case"]:
        """The controls' part of each case's linear predictor, under each row of slopes."""
        if not on_gpu():
            return slopes @ self.controls
        if 0 < len(self.controls) <= MOST_UNROLLED_CONTROLS:
            return fold(jnp.add, slopes[:, :, None] * self.controls, 1)
        # XLA's own matrix product may fail to compile if the levels' offsets are fused into it.
        return jax.lax.optimization_barrier(slopes @ self.controls)

    def linear(
        self, slopes: Float[Array, "row control"], offsets: Float[Array, "row level"]
    ) -> Float[Array, "row case"]:
        """Each case's linear predictor under each row of coefficients."""
        products = self.times_controls(slopes).reshape(len(slopes), self.level.size, -1)
        return (products + offsets[:, self.level, None]).reshape(len(slopes), -1)


class Coefficients(NamedTuple):
    """The clustered logit's coefficients, and the clusters that share them.

    Outcome 0 is the base and level 0 is the reference, and both are in cluster 0 of their side. The
    model is identified by zeros in the first constant, the first row of `slopes` and of `effects`,
    and the first column of `effects`.

    Attributes:
        constants: Each outcome's alternative-specific constant.
        slopes: The controls' coefficients, with a row for each cluster of outcomes.
        effects: The categorical variable's effects, with a row for each cluster of outcomes and a
            column for each cluster of levels.
        outcome_labels: The cluster of each outcome.
        level_labels: The cluster of each level.
    """

    constants: Float[Array, " outcome"]
    slopes: Float[Array, "cluster control"]
    effects: Float[Array, "cluster level_cluster"]
    outcome_labels: Int[Array, " outcome"]
    level_labels: Int[Array, " level"]

    @property
    def used(self) -> tuple[Bool[Array, " cluster"], Bool[Array, " level_cluster"]]:
        """Which clusters of outcomes, and which clusters of levels, have any members."""
        rows, columns = self.effects.shape
        return occupied(self.outcome_labels, rows), occupied(self.level_labels, columns)

    def by_outcome(self) -> tuple[Float[Array, "outcome control"], Float[Array, "outcome level"]]:
        """Look up each outcome's coefficients from those of its cluster.

        Returns:
            The slopes, with shape (outcome, control), and the offsets, with shape (outcome, level).
            An offset is the outcome's constant plus the level's effect on it.
        """
        effects = rows_of(columns_of(self.effects, self.level_labels), self.outcome_labels)
        return rows_of(self.slopes, self.outcome_labels), self.constants[:, None] + effects

    def by_cluster(self) -> tuple[Float[Array, "cluster control"], Float[Array, "cluster level"]]:
        """The coefficients that treat each cluster of outcomes as a single alternative.

        Returns:
            The slopes, with shape (cluster, control), and the offsets, with shape (cluster, level).
            An offset is the log of the sum of the members' exponentiated constants, plus the
            level's effect on the cluster.
        """
        weights = by_label.totals(jnp.exp(self.constants), self.outcome_labels, len(self.slopes))
        offsets = jnp.log(jnp.where(self.used[0], weights, 1))
        return self.slopes, offsets[:, None] + columns_of(self.effects, self.level_labels)

    def normalised(self) -> "Coefficients":
        """Subtract the base's and the reference's coefficients, to restore the identifying zeros.

        Returns:
            Coefficients that give the same choice probabilities.
        """
        effects = self.effects - self.effects[0]
        constants, labels = self.constants - self.constants[0], self.outcome_labels
        return self._replace(
            constants=constants
            + (rows_of(effects[:, 0], labels) if on_gpu() else effects[labels, 0]),
            slopes=self.slopes - self.slopes[0],
            effects=effects - effects[:, :1],
        )


def _block_width(level: np.ndarray) -> int:
    """The number of cases in a block: from 8 to 64, and small enough that padding adds little."""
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
    """Pack NumPy data into the form that `log_likelihood` takes.

    This runs on the host, so call it outside `jit`. It sorts the cases by level, and pads each
    level's cases to a whole number of equal blocks.

    Args:
        controls: The regressors, with shape (row, control) and no column for a constant.
        level: Each row's level of the categorical variable, numbered from zero. The largest number
            that occurs decides how many levels there are.
        outcome: Each row's chosen outcome, numbered from zero.
        outcomes: The number of outcomes.

    Returns:
        A `Cases` record, which holds the sorted and padded data and their sums by outcome.

    Examples:
        ```python
        import numpy as np
        from jaxchoice.models.clustered.density import make_cases
        controls = np.array([[0.5], [-1.0], [2.0]])
        cases = make_cases(controls, np.array([0, 1, 1]), np.array([0, 2, 1]), outcomes=3)
        ```
    """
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


def tabulated(cases: Cases, patterns: Int[np.ndarray, " case"]) -> Cases:
    """The same cases as a table of levels by patterns, which has the same likelihood.

    `patterns` numbers the distinct values of the controls from zero, and is -1 in the padding. The
    table does not say which outcome each case had, so it cannot serve for random slopes.
    """
    levels, present = cases.counts.shape[1], patterns >= 0
    level = np.repeat(cases.level, patterns.size // cases.level.size)
    repeats = np.zeros((levels, patterns.max() + 1))
    np.add.at(repeats, (level[present], patterns[present]), 1)
    first = np.unique(patterns[present], return_index=True)[1]
    return cases._replace(
        controls=jnp.asarray(np.tile(np.asarray(cases.controls)[:, present][:, first], levels)),
        level=jnp.asarray(np.arange(levels)),
        outcome=jnp.asarray(np.where(repeats.ravel() > 0, 0, -1)),
        repeats=jnp.asarray(repeats),
    )


def _factors(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> tuple[Array, Array]:
    """For tabulated cases, each row's exponentials by pattern and by level, or else zeros."""
    parts = slopes @ cases.patterns, offsets
    by_pattern, by_level = (jnp.where(wanted[:, None], jnp.exp(part), 0) for part in parts)
    return by_pattern, by_level


def _over_rows(
    work: Callable[[Array, Array, PyTree], PyTree],
    cases: Cases,
    slopes: Array,
    offsets: Array,
    wanted: Array,
    total: PyTree,
) -> PyTree:
    """Fold `work(rows, their exponentials, total)` over the wanted rows, and a few of zeros."""
    size = min(ROWS, wanted.size)
    (order,) = jnp.nonzero(wanted, size=wanted.size + size, fill_value=wanted.size)
    slopes = jnp.pad(slopes, ((0, 1), (0, 0)))
    offsets = jnp.pad(offsets, ((0, 1), (0, 0)), constant_values=-jnp.inf)

    def add(turn: Array, total: PyTree) -> PyTree:
        rows = jax.lax.dynamic_slice_in_dim(order, turn * size, size)
        return work(rows, jnp.exp(cases.linear(slopes[rows], offsets[rows])), total)

    return jax.lax.fori_loop(0, -(-wanted.sum() // size), add, total)


def _exponentials(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> Array:
    """Every row's exponentials, with zeros in the rows that are not wanted."""
    return jnp.where(wanted[:, None], jnp.exp(cases.linear(slopes, offsets)), 0)


def denominators(
    cases: Cases,
    slopes: Float[Array, "row control"],
    offsets: Float[Array, "row level"],
    wanted: Bool[Array, " row"],
) -> Float[Array, " case"]:
    """Each case's sum of exponentials over the wanted rows."""
    if cases.repeats is not None:
        by_pattern, by_level = _factors(cases, slopes, offsets, wanted)
        return (by_level.T @ by_pattern).ravel()
    if on_gpu():
        return _exponentials(cases, slopes, offsets, wanted).sum(0)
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
    if cases.repeats is not None:
        by_pattern, by_level = _factors(cases, slopes, offsets, wanted)
        table = weights.reshape(cases.repeats.shape)
        return by_pattern * (by_level @ table) @ cases.patterns.T, by_level * (by_pattern @ table.T)
    if on_gpu():
        terms = _exponentials(cases, slopes, offsets, wanted) * weights
        return terms @ cases.controls.T, cases.by_level(terms)

    def add(rows: Array, terms: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        terms *= weights
        return (
            total[0].at[rows].set(terms @ cases.controls.T, mode="drop"),
            total[1].at[rows].set(cases.by_level(terms), mode="drop"),
        )

    zeros = jnp.zeros_like(slopes), jnp.zeros_like(offsets)
    return _over_rows(add, cases, slopes, offsets, wanted, zeros)


def weighted_moments(
    cases: Cases,
    slopes: Float[Array, "row control"],
    offsets: Float[Array, "row level"],
    weights: Float[Array, " case"],
) -> tuple[
    Float[Array, "row level"],
    Float[Array, "row control level"],
    Float[Array, "row control control"],
]:
    """Sums of each row's weighted exponentials, against none, one and two of the controls.

    The first two are within levels.
    """
    rows, dim = slopes.shape
    controls = cases.controls if cases.repeats is None else cases.patterns
    with_constant = jnp.pad(controls, ((1, 0), (0, 0)), constant_values=1)
    if cases.repeats is None:
        terms = jnp.exp(cases.linear(slopes, offsets)) * weights
        blocks = jnp.einsum(
            "rbi,cbi->brc",
            terms.reshape(rows, cases.level.size, -1),
            with_constant.reshape(1 + dim, cases.level.size, -1),
        )
        sums = jnp.moveaxis(by_label.totals(blocks, cases.level, offsets.shape[1]), 0, 2)
    else:
        by_pattern, by_level = jnp.exp(slopes @ controls), jnp.exp(offsets)
        table = weights.reshape(cases.repeats.shape)
        terms = by_pattern * (by_level @ table)
        columns = with_constant.T[:, :, None] * table.T[:, None]
        sums = by_pattern @ columns.reshape(len(columns), -1)
        sums = sums.reshape(rows, 1 + dim, -1) * by_level[:, None]
    squares = terms @ (controls[:, None] * controls).reshape(dim**2, -1).T
    return sums[:, 0], sums[:, 1:], squares.reshape(rows, dim, dim)


@jax.custom_vjp
def _log_normaliser(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> Array:
    return _forward(cases, slopes, offsets, wanted)[0]


def shares(values: Array, sums: Float[Array, " case"]) -> Float[Array, " case"]:
    """Values over the cases' denominators. An empty place gives zero, whatever its denominator."""
    return jnp.where(values > 0, values / sums, 0)


def _forward(cases: Cases, slopes: Array, offsets: Array, wanted: Array) -> tuple[Array, PyTree]:
    sums = denominators(cases, slopes, offsets, wanted)
    return _total_log(cases, sums), (cases, slopes, offsets, wanted, shares(cases.frequency, sums))


def _backward(saved: PyTree, cotangent: Array) -> tuple:
    cases, slopes, offsets, wanted, weights = saved

    def add(rows: Array, terms: Array, total: Array) -> Array:
        return total + slopes.at[rows].get(mode="fill", fill_value=0).T @ terms

    # The compiler drops this pass unless the controls are differentiated, as no sampler does.
    sums = _over_rows(add, cases, slopes, offsets, wanted, jnp.zeros_like(cases.controls))
    in_cases = Cases._make([cotangent * weights * sums, *[None] * (len(cases) - 1)])
    return in_cases, *(cotangent * part for part in weighted_sums(*saved)), None


_log_normaliser.defvjp(_forward, _backward)


def _total_log(cases: Cases, sums: Array) -> Array:
    """The sum of the cases' log denominators. Overflow gives infinity, and so a rejection."""
    logs = jnp.where(sums < jnp.inf, log(sums), jnp.inf)
    return jnp.where(cases.present, cases.frequency * logs, 0).sum()


def utilities(cases: Cases, coefficients: Coefficients) -> Float[Array, "case outcome"]:
    """Every outcome's linear predictor."""
    slopes, offsets = coefficients.by_outcome()
    if on_gpu():
        products = cases.times_controls(slopes).T.reshape(cases.level.size, -1, len(slopes))
        return (products + rows_of(offsets.T, cases.level)[:, None]).reshape(-1, len(slopes))
    products = (cases.controls.T @ slopes.T).reshape(cases.level.size, -1, len(slopes))
    return (products + offsets.T[cases.level, None]).reshape(-1, len(slopes))


def log_likelihood(
    cases: Cases, coefficients: Coefficients, extra: Float[Array, "case outcome"] | None = None
) -> Float[Array, ""]:
    """The clustered multinomial logit's log likelihood.

    It can be differentiated in the cases, the coefficients and `extra`. Its cost grows with the
    number of cases times the number of occupied clusters of outcomes.

    Args:
        cases: The data, from `make_cases`.
        coefficients: The coefficients and both clusterings.
        extra: Anything to add to the utilities, with shape (case, outcome). Its rows follow the
            sorted and padded cases, whose original rows `places(level)` in this module gives. It
            raises the cost to cases times outcomes.

    Returns:
        The sum over cases of the log probability of the chosen outcome, as a scalar.

    Examples:
        ```python
        import jax.numpy as jnp, numpy as np
        from jaxchoice.models.clustered.density import Coefficients, log_likelihood, make_cases
        cases = make_cases(np.array([[0.5], [-1.0]]), np.array([0, 1]), np.array([0, 2]), 3)
        slopes, effects = jnp.array([[0.0], [1.0]]), jnp.array([[0.0, 0.0], [0.0, 0.5]])
        labels = jnp.array([0, 1, 1]), jnp.array([0, 1])  # outcomes 1 and 2 share a cluster
        log_likelihood(cases, Coefficients(jnp.zeros(3), slopes, effects, *labels))
        ```
    """
    slopes, offsets = coefficients.by_outcome()
    chosen = (slopes * cases.totals.sum(1)).sum() + (offsets * cases.counts).sum()
    if extra is None:
        return chosen - _log_normaliser(cases, *coefficients.by_cluster(), coefficients.used[0])
    chosen += jnp.where(cases.outcome[:, None] == jnp.arange(len(slopes)), extra, 0).sum()
    sums = jnp.exp(utilities(cases, coefficients) + extra) @ jnp.ones_like(slopes[:, 0])
    return chosen - jnp.where(cases.present, jnp.log(sums), 0).sum()
