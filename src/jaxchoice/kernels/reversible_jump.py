"""Gibbs and split-merge moves on clusters whose units share log-linear coefficients.

A unit's log likelihood is `totals @ b - count * log_sum(b)`, where b is its cluster's coefficients,
`totals` is its sufficient statistics, and `log_sum` is its log normalising constant. A `table`
holds one row of coefficients for each cluster.

The first unit always has label zero and takes no part in the stick-breaking prior. With that rule,
the partition of all the units is distributed as under a Dirichlet process. Each other cluster's
coefficients are normal about the first cluster's. The first cluster's may move too, and the caller
subtracts them from every row afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla import across_chains, by_label
from jaxchoice._xla.fused import product, running_sums
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.spike_slab import root_among
from jaxchoice.kernels.sticks import cluster_sizes, labels_log_prior
from jaxchoice.kernels.trees import where_all
from jaxchoice.random import normal_quantile, open_uniform
from jaxchoice.random.categorical import pick_index

MOST_NEWTON_STEPS = 6
# Far from the mode, Newton's method overshoots, because the likelihood has exponential terms.
LONGEST_NEWTON_STEP = 2.0
# This many are usually enough, so a GPU takes them before it tests whether any chain needs more.
USUAL_NEWTON_STEPS = 3

# The count of Newton's steps, the point, the inverse Cholesky factor of the precision, and the last
# step's squared length in standard deviations.
Search = tuple[Array, Array, Array, Array]


@runtime_checkable
class Units(Protocol):
    """The units being clustered, as the moves see them: their likelihood and any further priors."""

    @property
    def totals(self) -> Float[Array, "unit dim"]: ...

    @property
    def counts(self) -> Float[Array, " unit"]: ...

    def log_sums(
        self, table: Float[Array, "row dim"], wanted: Bool[Array, " row"] | None = None
    ) -> Float[Array, "#unit row"]:
        """Each unit's `log_sum` under each row of coefficients, or at least the `wanted` rows."""

    def moments(
        self, coefficients: Float[Array, " dim"], members: Bool[Array, " unit"]
    ) -> tuple[Float[Array, "#unit dim"], Float[Array, "dim dim"]]:
        """Each unit's gradient of `log_sum`, and the members' total information matrix.

        They shape only the proposals, so they may be approximate.
        """

    def own_log_prior(
        self, log_sums: Float[Array, "#unit row"], first: Float[Array, ""]
    ) -> Float[Array, "#unit row"]:
        """Any log prior that depends on a unit's `log_sum` and on the first unit's, `first`."""

    def first_log_prior(self, coefficients: Float[Array, " dim"]) -> Float[Array, ""]:
        """Any further log prior that depends on the first cluster's coefficients."""


class BaseDistribution(NamedTuple):
    """The Dirichlet process's base distribution, which is the prior of a cluster's coefficients.

    The coefficients are independent normals, centred on those of the first cluster.

    Attributes:
        variance: The prior variance of each coefficient, which must be positive.
        free: Which coefficients differ between clusters. The others have no prior term, and a split
            does not separate them.
    """

    variance: Float[Array, " dim"]
    free: Bool[Array, " dim"]


class Grouping(NamedTuple):
    """A clustering of the units, with each cluster's coefficients.

    Attributes:
        labels: Each unit's cluster. The first unit's label is always zero.
        table: The clusters' coefficients, of shape (cluster, dim). The number of rows is the
            truncation level.
        log_sums: Each unit's log normalising constant, under the coefficients of its cluster.
    """

    labels: Int[Array, " unit"]
    table: Float[Array, "cluster dim"]
    log_sums: Float[Array, " unit"]


def occupied(labels: Int[Array, " unit"], truncation: int) -> Bool[Array, " cluster"]:
    """Which labels are in use."""
    return (labels[:, None] == jnp.arange(truncation)).any(0)


def _occupied_but(
    cluster: Int[Array, ""] | int, labels: Int[Array, " unit"], truncation: int
) -> Bool[Array, " cluster"]:
    return occupied(labels, truncation) & (jnp.arange(truncation) != cluster)


def redraw_labels(
    key: PRNGKeyArray,
    units: Units,
    labels: Int[Array, " unit"],
    table: Float[Array, "cluster dim"],
    log_weights: Float[Array, " cluster"],
) -> Grouping:
    """Draw the cluster label of every unit but the first, by a Gibbs step.

    To save work, units move only among the clusters whose weight passes a random threshold. A unit
    in any other cluster keeps its label.

    Args:
        key: A JAX random key.
        units: The units' likelihood, as described for `reversible_jump.step`.
        labels: Each unit's current cluster. The first unit's label must be zero.
        table: The clusters' coefficients, of shape (cluster, dim). The rows of empty clusters must
            hold draws from the prior.
        log_weights: The log of each cluster's stick-breaking weight.

    Returns:
        A `Grouping` of the new labels, the same `table`, and the units' log normalising constants.

    Examples:
        ```python
        from types import SimpleNamespace

        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import reversible_jump as jump

        units = SimpleNamespace(  # three Poisson counts, whose log rates are clustered
            totals=jnp.array([[1.0], [2.0], [9.0]]),
            counts=jnp.ones(3),
            log_sums=lambda table, wanted=None: jnp.exp(table).T,
            moments=lambda b, members: (jnp.exp(b)[None], members.sum() * jnp.exp(b)[None]),
            own_log_prior=lambda log_sums, first: jnp.zeros_like(log_sums),
            first_log_prior=lambda b: -b @ b / 2,
        )
        key, labels, table = jax.random.key(0), jnp.zeros(3, int), jnp.array([[0.0], [2.0]])
        grouping = jump.redraw_labels(key, units, labels, table, jnp.log(jnp.full(2, 0.5)))
        ```
    """
    uniform, unit_index = open_uniform(key, labels.shape, table.dtype), jnp.arange(labels.size)
    eligible = log_weights > jnp.log(uniform[0] / labels.size)
    log_sums = units.log_sums(table, eligible | occupied(labels, len(table)))
    scores = product(units.totals, table.T) - units.counts[:, None] * log_sums + log_weights
    scores += units.own_log_prior(log_sums, log_sums[0, 0])
    drawn = pick_index(jnp.where(eligible & jnp.isfinite(scores), scores, -jnp.inf), uniform)
    labels = jnp.where(eligible[labels] & (unit_index > 0), drawn, labels)
    return Grouping(labels, table, jnp.broadcast_to(log_sums, scores.shape)[unit_index, labels])


def _log_posterior(
    units: Units, base: BaseDistribution, concentration: Array, state: Grouping
) -> Array:
    labels, table, log_sums = state
    squares = (table - table[0]) ** 2 / base.variance + jnp.log(2 * jnp.pi * base.variance)
    counted = _occupied_but(0, labels, len(table))[:, None] & base.free
    return (
        ((units.totals * table[labels]).sum(1) - units.counts * log_sums).sum()
        + units.own_log_prior(log_sums[:, None], log_sums[0]).sum()
        + units.first_log_prior(table[0])
        - jnp.where(counted, squares, 0).sum() / 2
        + labels_log_prior(cluster_sizes(labels[1:], len(table), table.dtype), concentration)
    )


def _nearness(base: BaseDistribution, table: Array, labels: Array, cluster: Array) -> Array:
    """The log probability that `cluster` merges with each other one, which favours near ones."""
    distance = jnp.where(base.free, (table - table[cluster]) ** 2 / base.variance, 0).sum(1)
    others = _occupied_but(cluster, labels, len(table))
    return jax.nn.log_softmax(jnp.where(others, -3 * jnp.log(distance + 1e-9), -jnp.inf))


def _following(
    units: Units,
    base: BaseDistribution,
    centre: Array,
    members: Array,
    anchor: Array,
    uniform: Array,
) -> Array:
    """The log odds that each member of a cluster follows the anchor unit when it is split off.

    They come from soft two-means clustering of the members' scores. Their scale and intercept are
    random, so that every split has some probability of being proposed, and so of being reversed.
    """
    means, information = units.moments(centre, members)
    counts = units.counts * members
    precision = information / (counts.sum() + 1) + jnp.diag(1 / base.variance) / (
        counts @ anchor + 1
    )
    scores = product(units.totals - counts[:, None] * means, root_among(precision, base.free).T)

    def refine(_: Array, log_odds: Array) -> Array:
        leaving = jnp.where(anchor, 1, jax.nn.sigmoid(log_odds))
        groups = jnp.stack([leaving, 1 - leaving]) * members
        leavers_mean, stayers_mean = (
            product(groups, scores) / (product(groups, counts) + 1)[:, None]
        )
        fit = (
            scores @ (leavers_mean - stayers_mean)
            - counts * (leavers_mean @ leavers_mean - stayers_mean @ stayers_mean) / 2
        )
        return uniform[0] * fit + jax.scipy.special.logit(uniform[1] ** 2)

    return jax.lax.fori_loop(0, 2, refine, jnp.full_like(counts, -jnp.inf), unroll=on_gpu())


def _gap_proposal(
    units: Units,
    base: BaseDistribution,
    merged: Array,
    labels: Array,
    slots: Array,
    multipliers: Array,
) -> tuple[Array, Array]:
    """A normal proposal for the difference between the coefficients of a split's two clusters.

    Returns its mean, and the inverse Cholesky factor of its precision. In the table `merged`, the
    two rows that `slots` names both hold the merged coefficients. Each moves by its entry of
    `multipliers` times the difference.
    """
    row_multipliers = by_label.with_rows(jnp.zeros_like(merged[:, 0]), slots, multipliers)
    row_multipliers = (row_multipliers - row_multipliers[0]) * occupied(labels, len(merged))
    prior_precision, prior_slope = (
        row_multipliers @ row_multipliers / base.variance,
        row_multipliers @ (merged - merged[0]) / base.variance,
    )

    def newton(carry: Search) -> Search:
        count, gap, _, _ = carry

        def of_cluster(slot: Array, multiplier: Array) -> tuple[Array, Array]:
            members = labels == slot
            means, information = units.moments(merged[slots[0]] + multiplier * gap, members)
            score = members @ (units.totals - units.counts[:, None] * means)
            return multiplier * score, multiplier**2 * information

        def add(part: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            return jax.tree.map(jnp.add, total, of_cluster(slots[part], multipliers[part]))

        of_prior = -prior_slope - prior_precision * gap, jnp.diag(prior_precision)
        if on_gpu():
            both = jax.vmap(of_cluster)(slots, multipliers)
            gradient, precision = jax.tree.map(lambda x, y: x + y[0] + y[1], of_prior, both)
        else:
            gradient, precision = jax.lax.fori_loop(0, 2, add, of_prior)
        inverse_factor = root_among(precision, base.free)
        whitened = inverse_factor @ gradient
        step = whitened @ inverse_factor
        step /= jnp.maximum(1, jnp.abs(step).max() / LONGEST_NEWTON_STEP)
        return count + 1, gap + step, inverse_factor, whitened @ whitened

    initial: Search = (
        jnp.array(0),
        jnp.zeros_like(prior_slope),
        jnp.diag(prior_slope),
        jnp.array(jnp.inf, prior_slope.dtype),
    )
    _, mode, inverse_factor, _ = _until_near_the_mode(newton, initial)
    return mode, inverse_factor


def _until_near_the_mode(newton: Callable[[Search], Search], start: Search) -> Search:
    """Take Newton's steps until the last was within two standard deviations, or there are too many.

    A GPU takes them in two runs of fixed length, in which a search that has ended stands still. It
    reaches the same point, and the host tests just once whether to go on.
    """

    def is_far(search: Search) -> Array:
        return search[3] > 4

    if not on_gpu():
        return jax.lax.while_loop(lambda s: (s[0] < MOST_NEWTON_STEPS) & is_far(s), newton, start)

    def run(search: Search, steps: int) -> Search:
        return jax.lax.fori_loop(0, steps, lambda _, s: where_all(is_far(s), newton(s), s), search)

    search = run(start, USUAL_NEWTON_STEPS)
    return jax.lax.cond(
        across_chains.any_chain(is_far(search)),
        lambda: run(search, MOST_NEWTON_STEPS - USUAL_NEWTON_STEPS),
        lambda: search,
    )


def step(
    key: PRNGKeyArray,
    state: Grouping,
    units: Units,
    base: BaseDistribution,
    concentration: Float[Array, ""],
    bonus: Float[Array, ""] | float = 0.0,
) -> tuple[Grouping, MoveInfo]:
    """Propose to split a cluster or to merge two, by a reversible jump.

    A unit's log likelihood is `totals @ b - count * log_sum(b)`, where b is the coefficients of its
    cluster and `log_sum` is its log normalising constant. A split picks a unit, which leaves its
    cluster together with some similar units. A merge picks a cluster, however small, and another
    whose coefficients are near. Either move keeps the count-weighted mean of the two clusters'
    coefficients, as in Richardson and Green (1997). The sticks and the coefficients of empty
    clusters are integrated out, so both must be redrawn before they are used again.

    Args:
        key: A JAX random key.
        state: The current clustering.
        units: The units' likelihood, as an object that follows this module's `Units` protocol. It
            has the arrays `totals`, of shape (unit, dim), and `counts`. Its method `log_sums` gives
            each unit's `log_sum` under each row of a table. `moments` gives each unit's gradient of
            `log_sum` and the total information of some members, both of which may be approximate.
            `own_log_prior` and `first_log_prior` give any further log prior on the units' `log_sum`
            and on the first cluster's coefficients.
        base: The prior of a cluster's coefficients, about those of the first cluster.
        concentration: The concentration of the Dirichlet process, as a scalar array.
        bonus: An amount of log density, for each free coefficient, by which splits are favoured.
            Any value but zero changes the target distribution, so it is for warm-up alone.

    Returns:
        The new `Grouping`, and a `MoveInfo` with the acceptance probability.

    Examples:
        ```python
        from types import SimpleNamespace

        import jax
        import jax.numpy as jnp
        from jaxchoice.kernels import reversible_jump as jump

        units = SimpleNamespace(  # three Poisson counts, whose log rates are clustered
            totals=jnp.array([[1.0], [2.0], [9.0]]),
            counts=jnp.ones(3),
            log_sums=lambda table, wanted=None: jnp.exp(table).T,
            moments=lambda b, members: (jnp.exp(b)[None], members.sum() * jnp.exp(b)[None]),
            own_log_prior=lambda log_sums, first: jnp.zeros_like(log_sums),
            first_log_prior=lambda b: -b @ b / 2,
        )
        grouping = jump.Grouping(jnp.zeros(3, int), jnp.zeros((2, 1)), log_sums=jnp.ones(3))
        base = jump.BaseDistribution(variance=jnp.ones(1), free=jnp.ones(1, bool))
        grouping, info = jump.step(jax.random.key(0), grouping, units, base, jnp.array(1.0))
        ```
    """
    labels, table, size = state.labels, state.table, state.labels.size
    truncation, dim = table.shape
    uniform = open_uniform(key, (7 + size + dim,), table.dtype)
    splitting, sizes = uniform[0] < 0.5, cluster_sizes(labels, truncation, table.dtype)
    unit = pick_index(jnp.where(splitting, 0, -jnp.log(sizes[labels])), uniform[1])
    cluster, anchor = labels[unit], jnp.arange(size) == unit
    partner = jnp.where(
        splitting, cluster, pick_index(_nearness(base, table, labels, cluster), uniform[2])
    )
    members, kept = ((labels == cluster) | (labels == partner), jnp.where(cluster == 0, 0, partner))

    def share(group: Array) -> Array:
        return (units.counts @ group + 1) / (units.counts @ members + 2)

    centre = table[partner] + share(labels == cluster) * (table[cluster] - table[partner])
    odds = _following(units, base, centre, members, anchor, uniform[3:5])
    followers = members & (uniform[7 : 7 + size] < jax.nn.sigmoid(odds))
    group = jnp.where(splitting, anchor | followers, labels == cluster)

    merged_labels = jnp.where(members, kept, labels)
    empty = ~occupied(merged_labels, truncation)
    lateness = running_sums(empty) * jnp.log1p(1 / concentration)
    preference = jax.nn.log_softmax(jnp.where(empty, -lateness, -jnp.inf))
    new = jnp.where(splitting, pick_index(preference, uniform[5]), cluster + partner - kept)
    slots = jnp.where(group[0], jnp.stack([kept, new]), jnp.stack([new, kept]))
    split_labels = jnp.where(members, jnp.where(group, slots[0], slots[1]), labels)

    merged_table, multipliers = (
        by_label.with_rows(table, slots, centre),
        jnp.array([1, 0]) - share(group),
    )
    mode, inverse_factor = _gap_proposal(
        units, base, merged_table, split_labels, slots, multipliers
    )
    drawn = mode + normal_quantile(uniform[7 + size :]) @ inverse_factor
    gap = jnp.where(splitting, drawn, table[cluster] - table[partner])
    points = centre + jnp.append(multipliers, 0)[:, None] * gap
    *apart, together = units.log_sums(points).T
    merged = Grouping(merged_labels, merged_table, jnp.where(members, together, state.log_sums))
    split = Grouping(
        split_labels,
        by_label.with_rows(table, slots, points[:2]),
        jnp.where(members, jnp.where(group, apart[0], apart[1]), state.log_sums),
    )

    covariance_factor = inverse_factor.T + jnp.diag(~base.free)
    noise = jax.scipy.linalg.solve_triangular(covariance_factor, (gap - mode) * base.free)
    log_split = (
        jnp.where(members & ~anchor, jax.nn.log_sigmoid(jnp.where(group, odds, -odds)), 0).sum()
        - (noise @ noise + base.free.sum() * jnp.log(2 * jnp.pi)) / 2
        - jnp.log(covariance_factor.diagonal()).sum()
        + preference[new]
        - jnp.log(size)
    )
    log_merge = _nearness(base, split.table, split.labels, slots[0])[slots[1]]
    log_merge -= jnp.log(((~empty).sum() + 1) * group.sum())
    both = jax.tree.map(lambda *x: jnp.stack(x), split, merged)
    targets = jax.vmap(lambda state: _log_posterior(units, base, concentration, state))(both)
    log_ratio = targets[0] - targets[1] + log_merge - log_split + bonus * base.free.sum()
    possible = (members & ~group).any() & empty.any()
    acceptance = possible * acceptance_probability(jnp.where(splitting, log_ratio, -log_ratio))
    accepted = uniform[6] < acceptance
    return jax.tree.map(
        lambda pair, old: jnp.where(accepted, jnp.where(splitting, pair[0], pair[1]), old),
        both,
        state,
    ), MoveInfo(acceptance)
