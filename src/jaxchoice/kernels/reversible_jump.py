"""Moves on clusters whose units share the coefficients of a log-linear likelihood.

A unit's log likelihood is `totals @ b - count * log_sum(b)`, for its cluster's coefficients b.
The first unit always has label zero and takes no part in the stick-breaking prior, which makes
the partition of all the units a Dirichlet process's. Each other cluster's coefficients are normal
about the first cluster's. Those may move too, and the caller subtracts them afterwards.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.spike_slab import root_among
from jaxchoice.kernels.sticks import cluster_sizes, labels_log_prior
from jaxchoice.random import normal_quantile, open_uniform
from jaxchoice.random.categorical import pick_index

MOST_NEWTON_STEPS = 6
# Far from the mode, Newton's method overshoots an exponential.
LONGEST_NEWTON_STEP = 2.0


@runtime_checkable
class Units(Protocol):
    """The things being clustered."""

    @property
    def totals(self) -> Float[Array, "unit dim"]: ...

    @property
    def counts(self) -> Float[Array, " unit"]: ...

    def log_sums(
        self, table: Float[Array, "row dim"], wanted: Bool[Array, " row"] | None = None
    ) -> Float[Array, "#unit row"]:
        """Each unit's `log_sum` under each row, or at least under the wanted ones."""

    def moments(
        self, coefficients: Float[Array, " dim"], members: Bool[Array, " unit"]
    ) -> tuple[Float[Array, "#unit dim"], Float[Array, "dim dim"]]:
        """Roughly, the gradients of `log_sum`, and the members' total information."""

    def own_log_prior(
        self, log_sums: Float[Array, "#unit row"], first: Float[Array, ""]
    ) -> Float[Array, "#unit row"]:
        """Any prior that depends on a unit's `log_sum`, and on the first unit's."""

    def first_log_prior(self, coefficients: Float[Array, " dim"]) -> Float[Array, ""]:
        """Any further prior that depends on the first cluster's coefficients."""


class BaseDistribution(NamedTuple):
    """The prior on a cluster's coefficients. Those that are not `free` play no part."""

    variance: Float[Array, " dim"]
    free: Bool[Array, " dim"]


class Grouping(NamedTuple):
    """The clusters, and each unit's `log_sum` in its own."""

    labels: Int[Array, " unit"]
    table: Float[Array, "cluster dim"]
    log_sums: Float[Array, " unit"]


def occupied(labels: Int[Array, " unit"], truncation: int) -> Bool[Array, " cluster"]:
    """Which labels are in use."""
    return (labels[:, None] == jnp.arange(truncation)).any(0)


def redraw_labels(
    key: PRNGKeyArray,
    units: Units,
    labels: Int[Array, " unit"],
    table: Float[Array, "cluster dim"],
    log_weights: Float[Array, " cluster"],
) -> Grouping:
    """A Gibbs draw of every label but the first. Empty clusters must hold draws from the prior.

    To save work, units move only among the clusters whose weight passes a random threshold.
    """
    uniform, each = open_uniform(key, labels.shape, table.dtype), jnp.arange(labels.size)
    eligible = log_weights > jnp.log(uniform[0] / labels.size)
    log_sums = units.log_sums(table, eligible | occupied(labels, len(table)))
    scores = units.totals @ table.T - units.counts[:, None] * log_sums + log_weights
    scores += units.own_log_prior(log_sums, log_sums[0, 0])
    drawn = pick_index(jnp.where(eligible & jnp.isfinite(scores), scores, -jnp.inf), uniform)
    labels = jnp.where(eligible[labels] & (each > 0), drawn, labels)
    return Grouping(labels, table, jnp.broadcast_to(log_sums, scores.shape)[each, labels])


def _log_posterior(
    units: Units, base: BaseDistribution, concentration: Array, state: Grouping
) -> Array:
    labels, table, log_sums = state
    squares = (table - table[0]) ** 2 / base.variance + jnp.log(2 * jnp.pi * base.variance)
    counted = occupied(labels, len(table)).at[0].set(False)[:, None] & base.free
    return (
        ((units.totals * table[labels]).sum(1) - units.counts * log_sums).sum()
        + units.own_log_prior(log_sums[:, None], log_sums[0]).sum()
        + units.first_log_prior(table[0])
        - jnp.where(counted, squares, 0).sum() / 2
        + labels_log_prior(cluster_sizes(labels[1:], len(table), table.dtype), concentration)
    )


def _nearness(base: BaseDistribution, table: Array, labels: Array, cluster: Array) -> Array:
    """The log probabilities with which a cluster picks another to merge with."""
    distance = jnp.where(base.free, (table - table[cluster]) ** 2 / base.variance, 0).sum(1)
    others = occupied(labels, len(table)).at[cluster].set(False)
    return jax.nn.log_softmax(jnp.where(others, -3 * jnp.log(distance + 1e-9), -jnp.inf))


def _following(
    units: Units,
    base: BaseDistribution,
    centre: Array,
    members: Array,
    anchor: Array,
    uniform: Array,
) -> Array:
    """The log odds that each member leaves with the anchor, by soft two-means on their scores.

    Their sharpness and level are random, so that any split has some chance to be undone.
    """
    means, information = units.moments(centre, members)
    counts = units.counts * members
    precision = information / (counts.sum() + 1) + jnp.diag(1 / base.variance) / (
        counts @ anchor + 1
    )
    scores = (units.totals - counts[:, None] * means) @ root_among(precision, base.free).T

    def refine(_: Array, odds: Array) -> Array:
        leaving = jnp.where(anchor, 1, jax.nn.sigmoid(odds))
        groups = jnp.stack([leaving, 1 - leaving]) * members
        away, home = groups @ scores / (groups @ counts + 1)[:, None]
        fit = scores @ (away - home) - counts * (away @ away - home @ home) / 2
        return uniform[0] * fit + jax.scipy.special.logit(uniform[1] ** 2)

    return jax.lax.fori_loop(0, 2, refine, jnp.full_like(counts, -jnp.inf))


def _gap_proposal(
    units: Units, base: BaseDistribution, merged: Array, labels: Array, slots: Array, reach: Array
) -> tuple[Array, Array]:
    """The mode and inverse root of a normal law for the gap between a split's two clusters.

    In `merged`, both `slots` hold the merged coefficients. They move by `reach` times the gap.
    """
    moves = jnp.zeros_like(merged[:, 0]).at[slots].set(reach)
    moves = (moves - moves[0]) * occupied(labels, len(merged))
    stiffness, pull = moves @ moves / base.variance, moves @ (merged - merged[0]) / base.variance

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, gap, _, _ = carry

        def add(part: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            members, own = labels == slots[part], reach[part]
            means, information = units.moments(merged[slots[0]] + own * gap, members)
            score = members @ (units.totals - units.counts[:, None] * means)
            return total[0] + own * score, total[1] + own**2 * information

        gradient, precision = jax.lax.fori_loop(
            0, 2, add, (-pull - stiffness * gap, jnp.diag(stiffness))
        )
        root = root_among(precision, base.free)
        whitened = root @ gradient
        step = whitened @ root
        step /= jnp.maximum(1, jnp.abs(step).max() / LONGEST_NEWTON_STEP)
        return count + 1, gap + step, root, whitened @ whitened

    first: tuple[Array, ...] = (
        jnp.array(0),
        jnp.zeros_like(pull),
        jnp.diag(pull),
        jnp.array(jnp.inf, pull.dtype),
    )
    _, mode, root, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_NEWTON_STEPS) & (carry[3] > 4), newton, first
    )
    return mode, root


def step(
    key: PRNGKeyArray,
    now: Grouping,
    units: Units,
    base: BaseDistribution,
    concentration: Float[Array, ""],
    bonus: Float[Array, ""] | float = 0.0,
) -> tuple[Grouping, MoveInfo]:
    """One reversible jump, with the sticks and the empty clusters' coefficients integrated out.

    A split picks a unit, which leaves its cluster with some followers. A merge picks a cluster,
    however small, and a near one. Either way the mean of the coefficients over cases is kept, as
    in Richardson and Green (1997). A `bonus` favours splits by that much log density for each
    free coefficient, and is for warm-up alone.
    """
    labels, table, size = now.labels, now.table, now.labels.size
    truncation, dim = table.shape
    uniform = open_uniform(key, (7 + size + dim,), table.dtype)
    splitting, sizes = uniform[0] < 0.5, cluster_sizes(labels, truncation, table.dtype)
    unit = pick_index(jnp.where(splitting, 0, -jnp.log(sizes[labels])), uniform[1])
    here, anchor = labels[unit], jnp.arange(size) == unit
    other = jnp.where(splitting, here, pick_index(_nearness(base, table, labels, here), uniform[2]))
    members, kept = (labels == here) | (labels == other), jnp.where(here == 0, 0, other)

    def share(group: Array) -> Array:
        return (units.counts @ group + 1) / (units.counts @ members + 2)

    centre = table[other] + share(labels == here) * (table[here] - table[other])
    odds = _following(units, base, centre, members, anchor, uniform[3:5])
    followers = members & (uniform[7 : 7 + size] < jax.nn.sigmoid(odds))
    group = jnp.where(splitting, anchor | followers, labels == here)

    merged_labels = jnp.where(members, kept, labels)
    empty = ~occupied(merged_labels, truncation)
    lateness = jnp.cumsum(empty) * jnp.log1p(1 / concentration)
    preference = jax.nn.log_softmax(jnp.where(empty, -lateness, -jnp.inf))
    new = jnp.where(splitting, pick_index(preference, uniform[5]), here + other - kept)
    slots = jnp.where(group[0], jnp.stack([kept, new]), jnp.stack([new, kept]))
    split_labels = jnp.where(members, jnp.where(group, slots[0], slots[1]), labels)

    merged_table, reach = table.at[slots].set(centre), jnp.array([1, 0]) - share(group)
    mode, root = _gap_proposal(units, base, merged_table, split_labels, slots, reach)
    drawn = mode + normal_quantile(uniform[7 + size :]) @ root
    gap = jnp.where(splitting, drawn, table[here] - table[other])
    points = centre + jnp.append(reach, 0)[:, None] * gap
    *apart, together = units.log_sums(points).T
    merged = Grouping(merged_labels, merged_table, jnp.where(members, together, now.log_sums))
    split = Grouping(
        split_labels,
        table.at[slots].set(points[:2]),
        jnp.where(members, jnp.where(group, apart[0], apart[1]), now.log_sums),
    )

    colour = root.T + jnp.diag(~base.free)
    noise = jax.scipy.linalg.solve_triangular(colour, (gap - mode) * base.free)
    log_split = (
        jnp.where(members & ~anchor, jax.nn.log_sigmoid(jnp.where(group, odds, -odds)), 0).sum()
        - (noise @ noise + base.free.sum() * jnp.log(2 * jnp.pi)) / 2
        - jnp.log(colour.diagonal()).sum()
        + preference[new]
        - jnp.log(size)
    )
    log_merge = _nearness(base, split.table, split.labels, slots[0])[slots[1]]
    log_merge -= jnp.log(((~empty).sum() + 1) * group.sum())
    both = jax.tree.map(lambda *x: jnp.stack(x), split, merged)
    targets = jax.vmap(lambda state: _log_posterior(units, base, concentration, state))(both)
    for_split = targets[0] - targets[1] + log_merge - log_split + bonus * base.free.sum()
    possible = (members & ~group).any() & empty.any()
    acceptance = possible * acceptance_probability(jnp.where(splitting, for_split, -for_split))
    accepted = uniform[6] < acceptance
    return jax.tree.map(
        lambda pair, old: jnp.where(accepted, jnp.where(splitting, pair[0], pair[1]), old),
        both,
        now,
    ), MoveInfo(acceptance)
