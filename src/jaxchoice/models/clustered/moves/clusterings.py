"""The default sampler's moves on the clusterings of outcomes and of levels.

Given an exponential variate for each case, whose rate is the case's denominator, the logit becomes
a Poisson model in which outcomes are independent. An outcome then changes cluster with its expected
count held fixed, so its constant changes to match. A level changes cluster with its cases' variates
rescaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla import by_label
from jaxchoice._xla.fast_log import log
from jaxchoice._xla.fused import MOST_FUSED, product
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import reallocation, reversible_jump, sticks
from jaxchoice.kernels.laplace import Expansion
from jaxchoice.kernels.reversible_jump import BaseDistribution, Grouping
from jaxchoice.models.clustered import density
from jaxchoice.models.clustered.density import Cases, Coefficients
from jaxchoice.models.clustered.moves.compaction import compact_levels, compact_outcomes
from jaxchoice.models.clustered.state import Prior
from jaxchoice.random import log_gamma, logit_beta, open_uniform

JUMPS = 4


def outcome_totals(cases: Cases, level_labels: Int[Array, " level"], truncation: int) -> Array:
    """Each outcome's sums of the controls, and its counts in each cluster of levels."""
    counts = by_label.totals(cases.counts.T, level_labels, truncation).T
    return jnp.hstack([cases.totals.sum(1), counts])


def _matching_effects(counts: Array, exposure: Array, centre: Array) -> Array:
    """Effects under which each unit's expected counts are about those observed.

    An effect with no cases stays at the prior's centre, unless that would lead one to expect some.
    """
    rates = jnp.log((counts + 0.5) / jnp.where(exposure > 0, exposure, 1))
    effects = rates - rates[:, :1]
    return jnp.where(counts > 0, effects, jnp.minimum(effects, centre))


def _pooled_effects(weights: Array, exposure: Array, effects: Array) -> Array:
    """The effects that give a weighted mean of the units' expected shares."""
    factors = jnp.exp(effects)
    sums = weights @ (factors / (exposure * factors).sum(1, keepdims=True))
    return jnp.where(sums[:, :1] > 0, log(sums / sums[:, :1]), 0)


class Outcomes(NamedTuple):
    """Outcomes as `reversible_jump.Units`. A cluster's coefficients are its slopes and effects."""

    cases: Cases
    weights: Float[Array, " case"] | Float[Array, "case outcome"]
    level_labels: Int[Array, " level"]
    totals: Float[Array, "outcome dim"]
    counts: Float[Array, " outcome"]
    log_expected: Float[Array, " outcome"]
    variance: Float[Array, ""]

    def _parts(self, table: Array) -> tuple[Array, Array]:
        slopes, effects = jnp.split(table, [len(self.cases.controls)], 1)
        return slopes, effects[:, self.level_labels]

    def log_sums(self, table: Array, wanted: Array | None = None) -> Array:
        if wanted is None or self.weights.ndim == 2:
            sums = product(jnp.exp(self.cases.linear(*self._parts(table))), self.weights)
        else:
            sums = density.weighted_sums(self.cases, *self._parts(table), wanted, self.weights)[1]
            sums = sums.sum(1)
        return jnp.log(jnp.atleast_2d(sums.T))

    def _cross_products(
        self, weights: Float[Array, " case"], size: int
    ) -> Float[Array, "regressor regressor"]:
        """The weighted cross products of a constant and a cluster's `size` regressors.

        A GPU does this in two kernels: one sums within the blocks, and the other over them. Within
        a block, the indicator of a cluster of levels is either the constant or zero.
        """
        cases, dim = self.cases, len(self.cases.controls)
        varying = jnp.pad(cases.controls, ((1, 0), (0, 0)), constant_values=1)
        by_block = cases.by_block(varying[:, None] * varying * weights)
        regressor = jnp.arange(1 + size)
        source = jnp.where(regressor <= dim, regressor, 0)
        cluster = regressor[:, None] - 1 - dim
        present = (cluster < 0) | (cluster == self.level_labels[cases.level])
        return jnp.where(present[:, None] & present, by_block[source[:, None], source], 0).sum(2)

    def moments(self, coefficients: Array, members: Array) -> tuple[Array, Array]:
        cases, dim = self.cases, len(self.cases.controls)
        weights = self.weights
        if weights.ndim == 2:
            weights = weights @ (members * (self.counts + 1))
        tilted = jnp.exp(cases.linear(*self._parts(coefficients[None]))) * weights
        few = coefficients.size**2 * cases.level.size <= MOST_FUSED
        if on_gpu() and few and dim <= density.MOST_UNROLLED_CONTROLS:
            sums = self._cross_products(tilted[0], coefficients.size)
            mean, second = sums[0, 1:] / sums[0, 0], sums[1:, 1:] / sums[0, 0]
            return mean[None], (self.counts @ members) * (second - jnp.outer(mean, mean))
        products = tilted * cases.controls
        blocks = jnp.vstack([cases.by_block(tilted), cases.by_block(products)])
        sums = blocks @ (
            self.level_labels[cases.level, None] == jnp.arange(coefficients.size - dim)
        )
        mass, cross, total = sums[0], sums[1:], sums[0].sum()
        mean = jnp.append(cross.sum(1), mass) / total
        second = jnp.block([[products @ cases.controls.T, cross], [cross.T, jnp.diag(mass)]])
        return mean[None], (self.counts @ members) * (second / total - jnp.outer(mean, mean))

    def own_log_prior(self, log_sums: Array, first: Array) -> Array:
        constants = self.log_expected[:, None] - log_sums - (self.log_expected[0] - first)
        return -(constants**2) / (2 * self.variance)

    def first_log_prior(self, coefficients: Array) -> Array:
        return jnp.zeros_like(self.variance)

    def _by_column(self, values: Array) -> Array:
        columns = self.totals.shape[1] - len(self.cases.controls)
        return values @ (self.level_labels[:, None] == jnp.arange(columns))

    def expand(self, members: Array, table: Array, first: Array) -> Expansion:
        mass, cross, squares = density.weighted_moments(
            self.cases, *self._parts(table), self.weights
        )
        total = mass.sum(1)
        mean = jnp.hstack([cross.sum(2), self._by_column(mass)]) / total[:, None]
        products = jnp.concatenate([squares, self._by_column(cross)], 2) / total[:, None, None]
        # A member's constant is its `relative` less the log sum.
        log_sum, relative = log(total), self.log_expected - self.log_expected[0] + first
        sums = members @ jnp.column_stack(
            [self.counts, jnp.ones_like(relative), relative, relative**2]
        )
        (count, size, linear, square), totals = sums.T, members @ self.totals
        value = (totals * table).sum(1) - count * log_sum
        value -= (square - 2 * linear * log_sum + size * log_sum**2) / (2 * self.variance)
        count += (size * log_sum - linear) / self.variance
        gradient, count = totals - count[:, None] * mean, jnp.maximum(count, 0)
        value = jnp.where(total < jnp.inf, value, -jnp.inf)
        return Expansion(value, gradient, count, mean, products, count - size / self.variance)

    def guesses(self, centre: Array) -> Array:
        dim = len(self.cases.controls)
        exposure = self._by_column(self.cases.by_level(self.weights[None]))
        effects = _matching_effects(self.totals[:, dim:], exposure, centre[dim:])
        return jnp.pad(effects, ((0, 0), (dim, 0)))

    def pooled(self, members: Array, alone: Array) -> Array:
        slopes, effects = jnp.split(alone, [len(self.cases.controls)], 1)
        exposure = self._by_column(self.cases.by_level(self.weights[None]))
        weights = members * (self.counts + 0.1)
        slopes = weights @ slopes / jnp.maximum(weights.sum(1, keepdims=True), 0.1)
        return jnp.hstack([slopes, _pooled_effects(weights, exposure, effects)])


class Levels(NamedTuple):
    """Levels as `reversible_jump.Units`. A cluster's coefficients are its effects.

    No method needs a pass over the cases.
    """

    exposure: Float[Array, "level cluster"]
    totals: Float[Array, "level cluster"]
    counts: Float[Array, " level"]
    current: Coefficients
    variance: Float[Array, ""]

    def log_sums(self, table: Array, wanted: Array | None = None) -> Array:
        return jnp.log(product(self.exposure, jnp.exp(table).T))

    def moments(self, coefficients: Array, members: Array) -> tuple[Array, Array]:
        shares = self.exposure * jnp.exp(coefficients)
        shares /= shares.sum(1, keepdims=True)
        expected = (self.counts * members)[:, None] * shares
        return shares, jnp.diag(expected.sum(0)) - product(expected.T, shares)

    def own_log_prior(self, log_sums: Array, first: Array) -> Array:
        return jnp.zeros_like(log_sums)

    def first_log_prior(self, coefficients: Array) -> Array:
        constants = self.current.constants + coefficients[self.current.outcome_labels]
        return -(constants**2).sum() / (2 * self.variance)

    def expand(self, members: Array, table: Array, first: Array) -> Expansion:
        factors, counts, totals = jnp.exp(table), members * self.counts, members @ self.totals
        sums, count = factors @ self.exposure.T, counts.sum(1)
        value = (totals * table).sum(1) - (counts * jnp.log(sums)).sum(1)
        expected = factors * (counts / sums @ self.exposure)
        mean = expected / jnp.maximum(count, 1)[:, None]
        return Expansion(value, totals - expected, count, mean, mean[:, None][:, :0], count)

    def guesses(self, centre: Array) -> Array:
        return _matching_effects(self.totals, self.exposure, centre)

    def pooled(self, members: Array, alone: Array) -> Array:
        return _pooled_effects(members * self.counts, self.exposure, alone)


def draw_log_weights(
    key: PRNGKeyArray, labels: Int[Array, " unit"], truncation: int, concentration: Float[Array, ""]
) -> Float[Array, " cluster"]:
    """The clusters' weights given the labels, of which the first is fixed and does not count."""
    sizes = sticks.cluster_sizes(labels[1:], truncation, concentration.dtype)
    return sticks.log_weights_of(logit_beta(key, *sticks.stick_shapes(sizes, concentration)))


def _move_clustering(
    key: PRNGKeyArray,
    units: reallocation.SmoothUnits,
    base: BaseDistribution,
    prior: sticks.ConcentrationPrior,
    start: tuple[Array, Array, Array],
    bonus: Array,
    rounds: int,
) -> tuple[Grouping, Array, dict[str, Array]]:
    """Every move on one side. Returns the concentration and the moves' acceptance rates too."""
    (labels, table, concentration), keys = start, jax.random.split(key, 5 + JUMPS)
    sizes = sticks.cluster_sizes(labels[1:], len(table), table.dtype)
    concentration = sticks.draw_concentration(keys[0], sizes, concentration, prior)
    order = jnp.append(0, 1 + sticks.swap_labels(keys[1], sizes[1:], concentration))
    labels, table = jnp.argsort(order)[labels], table[order]
    log_weights = draw_log_weights(keys[2], labels, len(table), concentration)
    grouping, jumps = jax.lax.scan(
        lambda current, key_jump: reversible_jump.step(
            key_jump, current, units, base, concentration, bonus
        ),
        reversible_jump.redraw_labels(keys[3], units, labels, table, log_weights),
        keys[5:],
    )
    rates = {"jumps": jumps.acceptance.mean()}
    if rounds:
        grouping, info = reallocation.step(keys[4], grouping, units, base, concentration, rounds)
        rates["reallocations"] = info.acceptance
    return grouping, concentration, rates


def _augment(
    key: PRNGKeyArray, cases: Cases, coefficients: Coefficients, extra: Array | None
) -> tuple[Array, Float[Array, "outcome level"]]:
    """The cases' variates, times any exp(extra), and the counts that they lead one to expect."""
    if cases.repeats is None:
        variates = -log(open_uniform(key, cases.outcome.shape, cases.counts.dtype)) * cases.present
    else:  # only the sum over the cases in each place matters
        variates = jnp.exp(log_gamma(key, jnp.maximum(cases.frequency, 1))) * cases.present
    if extra is not None:
        terms = jnp.exp(density.utilities(cases, coefficients) + extra)
        weights = (variates / terms.sum(1))[:, None]
        return weights * jnp.exp(extra), cases.by_level((weights * terms).T)
    (slopes, offsets), rows = coefficients.by_cluster(), coefficients.used[0]
    weights = density.shares(variates, density.denominators(cases, slopes, offsets, rows))
    expected = density.weighted_sums(cases, slopes, offsets, rows, weights)[1][
        coefficients.outcome_labels
    ]
    return weights, expected * jnp.exp(
        coefficients.constants - offsets[coefficients.outcome_labels, 0]
    )[:, None]


def _free(used: Bool[Array, " cluster"]) -> Bool[Array, " cluster"]:
    return used.at[0].set(False)


def move_outcomes(
    key: PRNGKeyArray,
    cases: Cases,
    prior: Prior,
    current: Coefficients,
    concentration: Float[Array, ""],
    extra: Float[Array, "case outcome"] | None,
    bonus: Float[Array, ""],
    rounds: int,
) -> tuple[Coefficients, Float[Array, ""], dict[str, Array]]:
    """Update the clusters of outcomes, starting from the coefficients `current`.

    Returns the new coefficients and concentration, and the moves' acceptance rates.
    """
    assert prior.outcomes is not None
    current, restore = compact_levels(current)
    keys, columns, dim = jax.random.split(key, 3), current.used[1], prior.slope.size
    weights, expected = _augment(keys[0], cases, current, extra)
    totals = outcome_totals(cases, current.level_labels, columns.size)
    log_expected = jnp.log(expected.sum(1))
    units = Outcomes(
        cases,
        weights,
        current.level_labels,
        totals,
        cases.counts.sum(1),
        log_expected,
        prior.constant,
    )
    base = BaseDistribution(
        jnp.append(prior.slope, jnp.full(columns.size, prior.effect)),
        jnp.append(jnp.ones(dim, bool), _free(columns)),
    )
    current = prior.refresh_empty(keys[1], current)
    start = current.outcome_labels, jnp.hstack([current.slopes, current.effects]), concentration
    (labels, table, log_sums), concentration, rates = _move_clustering(
        keys[2], units, base, prior.outcomes, start, bonus, rounds
    )
    moved = Coefficients(
        log_expected - log_sums, table[:, :dim], table[:, dim:], labels, current.level_labels
    )
    return restore(moved.normalised()), concentration, rates


def move_levels(
    key: PRNGKeyArray,
    cases: Cases,
    prior: Prior,
    current: Coefficients,
    concentration: Float[Array, ""],
    extra: Float[Array, "case outcome"] | None,
    bonus: Float[Array, ""],
    rounds: int,
) -> tuple[Coefficients, Float[Array, ""], dict[str, Array]]:
    """Update the clusters of levels, as `move_outcomes` does those of outcomes."""
    assert prior.levels is not None
    current, restore = compact_outcomes(current)
    keys, rows = jax.random.split(key, 3), current.used[0]
    expected, totals = (
        by_label.totals(counts, current.outcome_labels, rows.size).T
        for counts in (_augment(keys[0], cases, current, extra)[1], cases.counts)
    )
    current = prior.refresh_empty(keys[1], current)
    exposure = expected * jnp.exp(-current.effects.T[current.level_labels])
    units = Levels(exposure, totals, cases.counts.sum(0), current, prior.constant)
    base = BaseDistribution(jnp.full(rows.size, prior.effect), _free(rows))
    (labels, table, _), concentration, rates = _move_clustering(
        keys[2],
        units,
        base,
        prior.levels,
        (current.level_labels, current.effects.T, concentration),
        bonus,
        rounds,
    )
    moved = current._replace(effects=table.T, level_labels=labels)
    return restore(moved.normalised()), concentration, rates
