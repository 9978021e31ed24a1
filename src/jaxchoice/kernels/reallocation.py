"""Moves of units between clusters, in which the clusters' coefficients follow their members.

Where clusters are many and small, each one's coefficients fit its present members so closely that a
Gibbs step seldom moves a unit. Here a cluster's coefficients are written as the mean of a normal
approximation to their posterior, plus its square root times some noise. A move changes the members
and keeps the noise, so it is accepted nearly as often as if the coefficients were integrated out.

Each proposal has two anchor units (Jain and Neal 2004), and rearranges only the clusters that hold
them. Proposals with no cluster in common are independent, so a round makes several at once. The
model is that of `reversible_jump`, except that the first cluster's coefficients stay fixed.
"""

from itertools import accumulate
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logit
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.fast_log import log
from jaxchoice._xla.fused import running_sums
from jaxchoice.kernels import laplace
from jaxchoice.kernels.move import MoveInfo, acceptance_probability
from jaxchoice.kernels.reversible_jump import BaseDistribution, Grouping, Units, occupied
from jaxchoice.kernels.trees import where_all, where_units
from jaxchoice.random import normal_quantile, open_uniform

MOST_PAIRS, CANDIDATES_PER_PAIR = 12, 4
# A unit's own coefficients are sought from afar, and a cluster's from those of its members.
NEWTON_STEPS_ALONE, NEWTON_STEPS = 10, 3
# The shares of the proposals for two clusters that merge them, and that divide them afresh. The
# rest move one or two units across.
MERGES, DIVISIONS = 0.35, 0.2
# The share of the divisions in which the first anchor leaves alone.
ALONE = 0.4

# Without this, XLA would work a value out again within every operation that uses it.
_once = jax.lax.optimization_barrier


@runtime_checkable
class SmoothUnits(Units, Protocol):
    """Units whose likelihood can be expanded for many clusters at once."""

    def expand(
        self,
        members: Bool[Array, "cluster unit"],
        table: Float[Array, "cluster dim"],
        first: Float[Array, ""],
    ) -> laplace.Expansion:
        """The members' log likelihood plus `own_log_prior`. Only the value must be exact."""

    def guesses(self, centre: Float[Array, " dim"]) -> Float[Array, "unit dim"]:
        """Rough coefficients for each unit on its own, given the prior's centre."""

    def pooled(
        self, members: Bool[Array, "cluster unit"], alone: Float[Array, "unit dim"]
    ) -> Float[Array, "cluster dim"]:
        """Rough coefficients for each cluster, from those of its members on their own."""


class Clusters(NamedTuple):
    """Some clusters. As the state of the move, it has a row for each unit's cluster."""

    name: Int[Array, " row"]  # the number of one member
    coefficients: Float[Array, "row dim"]
    noise: Float[Array, "row dim"]
    log_weight: Float[Array, " row"]  # its factor in the posterior, over the density of its noise


class Target(NamedTuple):
    """What stays fixed during the move."""

    units: SmoothUnits
    base: BaseDistribution
    concentration: Float[Array, ""]
    centre: Float[Array, " dim"]  # the first cluster's coefficients
    first: Float[Array, ""]  # the first unit's `log_sum`

    def approximate(
        self, members: Array, alone: Array, steps: Array | int
    ) -> tuple[Array, laplace.Covariance]:
        """It must not depend on the current clusters, or a move could not be reversed."""
        return laplace.approximate(
            lambda table: self.units.expand(members, table, self.first),
            self.units.pooled(members, alone),
            self.centre,
            *self.base,
            steps,
        )

    def log_weights(
        self, members: Array, table: Array, noise: Array, covariance: laplace.Covariance
    ) -> Array:
        variance, free = self.base
        squares = jnp.where(free, noise**2 - (table - self.centre) ** 2 / variance, 0).sum(1)
        of_coefficients = (squares - jnp.log(variance).sum()) / 2 + covariance.log_jacobian
        sizes = members.sum(1, dtype=table.dtype)
        total = self.units.expand(members, table, self.first).value
        total += jnp.log(self.concentration) + gammaln(sizes)
        return jnp.where(sizes > 0, total + jnp.where(members[:, 0], 0, of_coefficients), 0)


def _disjoint(names: Int[Array, "candidate 2"], pairs: int) -> tuple[Array, Array]:
    """The first few candidates that share no cluster with one chosen earlier, and which exist.

    No move changes which units are in its anchors' clusters, so it would not change this choice.
    """
    (left, right), ahead = names.T, names[:, None]
    clash = (left == ahead[..., 0]) | (left == ahead[..., 1])
    clash |= (right == ahead[..., 0]) | (right == ahead[..., 1])

    def choose(available: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        chosen = jnp.argmax(available)
        return available & ~clash[chosen], (chosen, available[chosen])

    return jax.lax.scan(choose, jnp.ones(len(names), bool), length=pairs)[1]


def _log_division(followers: Array, others: Array, odds: Array, log_none: Array) -> Array:
    """The log probability that, of the `others`, just the `followers` go with the first anchor.

    Each follows with its log `odds`, under which `log_none` is the log probability that none does.
    """
    each = log_none + jnp.where(followers & others, odds, 0).sum(1)
    alone = jnp.where((followers & others).any(1), -jnp.inf, jnp.log(ALONE))
    return jnp.logaddexp(alone, jnp.log1p(-ALONE) + each)


def _propose(
    uniform: Float[Array, "pair number"],
    anchors: Int[Array, "2 pair"],
    old: Bool[Array, "2 pair unit"],
    counts: Float[Array, " unit"],
    divergence: Float[Array, "unit unit"],
) -> tuple[Bool[Array, "2 pair unit"], Float[Array, " pair"]]:
    """Each pair's two new clusters, and the log ratio of the reverse proposal to this one.

    Where the anchors share a cluster, it is the second of the two, and the first is empty.
    """
    unit, union, splitting = jnp.arange(counts.size), old[0] | old[1], ~old[0].any(1)
    is_anchor = anchors[..., None] == unit
    others = union & ~is_anchor[0] & ~is_anchor[1]
    kind, alone, scale, intercept, twice = uniform.T[:5]
    merge_share = jnp.where(others.any(1), MERGES, 1).astype(uniform.dtype)
    merging = ~splitting & (kind < merge_share)
    dividing = splitting | (~merging & (kind < MERGES + DIVISIONS))

    evidence = (divergence[anchors[1]] - divergence[anchors[0]]) * counts / (1 + counts / 8)
    odds = scale[:, None] * evidence + logit(intercept)[:, None] / 2
    odds = _once(jnp.clip(odds, -6, 6))
    probability = _once(jax.nn.sigmoid(odds))
    log_none = (_once(log(1 - probability)) * others).sum(1)
    followers = others & (uniform[:, 7:] < probability) & (alone > ALONE)[:, None]
    # Gibbs steps already move the units that have very few cases.
    preference = _once(running_sums(others * (counts + 1) / (counts + 8)))
    crossing = (preference < uniform.T[5:7, :, None] * preference[:, -1:]).sum(2)
    crossing = _once(crossing)[..., None] == unit
    crossed = old[0] ^ (others & (crossing[0] | (crossing[1] & (twice < 0.25)[:, None])))
    first = jnp.where(dividing[:, None], followers | is_anchor[0], crossed & ~merging[:, None])
    first = _once(first)

    forward, reverse = (_log_division(group, others, odds, log_none) for group in (first, old[0]))
    forward = jnp.where(merging, jnp.log(merge_share), forward)
    reverse = jnp.where(splitting, jnp.log(merge_share), reverse)
    return jnp.stack([first, union & ~first]), jnp.where(merging | dividing, reverse - forward, 0)


def _round(
    key: PRNGKeyArray,
    state: Clusters,
    target: Target,
    alone: Float[Array, "unit dim"],
    divergence: Float[Array, "unit unit"],
    partners: Float[Array, "unit unit"],
) -> tuple[Clusters, Float[Array, ""]]:
    """Several proposals at once. Returns the share that changed the clusters too."""
    (size, dim), counts = alone.shape, target.units.counts
    pairs = min(MOST_PAIRS, max(size // 3, 2))
    ends = list(accumulate([2 * CANDIDATES_PER_PAIR, dim, 7 + size]))
    uniform = _once(open_uniform(key, (pairs, ends[-1] + 1), alone.dtype))
    for_anchors, for_noise, for_members, for_acceptance = jnp.split(uniform, ends, 1)
    for_unit, for_partner = for_anchors.reshape(2, -1)
    unit = jnp.minimum(for_unit * size, size - 1).astype(int)
    partner = jnp.minimum((partners[unit] < for_partner[:, None]).sum(1), size - 1)
    candidates = jnp.stack([unit, partner], 1)
    chosen, active = _disjoint(state.name[candidates], pairs)
    anchors = candidates[chosen].T
    active &= anchors[0] != anchors[1]

    before = jax.tree.map(lambda x: x[anchors], state)
    old = before.name[..., None] == state.name
    old = _once(jnp.stack([old[0] & ~old[1], old[1]]))
    new, log_ratio = _once(_propose(for_members, anchors, old, counts, divergence))
    splitting, merging = ~old[0].any(1), ~new[0].any(1)
    # Through a split or a merge, the noise stays with the part that has more cases.
    parts = jnp.where(splitting[:, None], new, old) @ counts
    noise = jnp.stack(
        [
            where_units(splitting, _once(normal_quantile(for_noise)), before.noise[0]),
            before.noise[1],
        ]
    )
    noise = jnp.where(((splitting | merging) & (parts[0] > parts[1]))[:, None], noise[::-1], noise)

    members, noise = new.reshape(-1, size), noise.reshape(-1, dim)
    mean, covariance = target.approximate(members, alone, NEWTON_STEPS)
    table = mean + covariance.deviation(noise) * target.base.free
    table = jnp.where(members[:, :1], target.centre, table)
    weights = target.log_weights(members, table, noise, covariance)
    log_ratio += weights.reshape(2, -1).sum(0) - before.log_weight[1]
    log_ratio -= jnp.where(splitting, 0, before.log_weight[0])
    accepted = active & (for_acceptance[:, 0] < acceptance_probability(log_ratio))
    accepted &= (new[0] != old[0]).any(1)

    # A unit is in at most one accepted cluster, whose number, from one, this product gives.
    numbers = jnp.tile(accepted, 2) * jnp.arange(1, 2 * pairs + 1, dtype=alone.dtype)
    row = (numbers @ members).astype(int) - 1
    after = jax.tree.map(lambda x: x[row], Clusters(anchors.ravel(), table, noise, weights))
    return where_units(row >= 0, after, state), accepted.mean(dtype=alone.dtype)


def draw_labels(
    uniform: Float[Array, "2 unit"], names: Int[Array, " unit"], concentration: Float[Array, ""]
) -> Int[Array, " unit"]:
    """Draw the labels of a partition from the stick-breaking prior, with no truncation.

    After the first unit's cluster, each label in turn goes to a remaining cluster in proportion to
    its size, or stays empty in proportion to the concentration.
    """
    sizes = (names == jnp.arange(names.size)[:, None]).sum(1, dtype=uniform.dtype)
    sizes = sizes.at[names[0]].set(0)
    arrival = jnp.where(sizes > 0, -jnp.log(uniform[0]) / sizes, jnp.inf)
    order = jnp.argsort(arrival)
    remaining = jnp.maximum(running_sums(sizes[order][::-1])[::-1], 1)
    skipped = jnp.floor(-jnp.log(uniform[1]) / jnp.log1p(remaining / concentration))
    labels = running_sums(1 + skipped.astype(names.dtype))[jnp.argsort(order)]
    return jnp.where(names == names[0], 0, labels[names])


def log_unbroken(
    members: Bool[Array, " unit"], concentration: Float[Array, ""]
) -> Float[Array, ""]:
    """The log probability that these units would form one cluster, were there no truncation."""
    earlier = running_sums(members.astype(concentration.dtype)) - 1
    return -jnp.where(members & (earlier > 0), jnp.log1p(concentration / earlier), 0).sum()


def step(
    key: PRNGKeyArray,
    state: Grouping,
    units: SmoothUnits,
    base: BaseDistribution,
    concentration: Float[Array, ""],
    rounds: int,
) -> tuple[Grouping, MoveInfo]:
    """Make some rounds of proposals to split, merge or rearrange pairs of clusters.

    The rounds work on the partition, as if there were no truncation, and new labels are drawn at
    the end. One more Metropolis-Hastings test then corrects for the truncation. The sticks and the
    coefficients of empty clusters are integrated out, so both must be redrawn before they are used
    again.
    """
    labels, table, keys = state.labels, state.table, jax.random.split(key, 3)
    target = Target(units, base, concentration, table[0], state.log_sums[0])
    together, apart = labels == labels[:, None], jnp.eye(labels.size, dtype=bool)

    # The units alone and then their clusters are fitted in one loop, which compiles only once.
    def fit(alone: Array, task: tuple[Array, Array]) -> tuple[Array, tuple]:
        fitted = target.approximate(task[0], alone, task[1])
        return fitted[0], fitted

    tasks = jnp.stack([apart, together]), jnp.array([NEWTON_STEPS_ALONE, NEWTON_STEPS])
    (alone, mean), covariances = jax.lax.scan(fit, units.guesses(table[0]), tasks)[1]
    covariance = jax.tree.map(lambda x: x[1], covariances)
    noise = covariance.noise((table[labels] - mean) * base.free)
    # The first cluster's coefficients use no noise, but another cluster may inherit it.
    spare = normal_quantile(open_uniform(keys[0], table[0].shape, table.dtype))
    noise = jnp.where(together[:, :1], spare, noise)
    weights = target.log_weights(together, table[labels], noise, covariance)
    clusters = Clusters(jnp.argmax(together, 1), table[labels], noise, weights)

    # How much worse each unit (a column) fits for each case, under another's own coefficients.
    fits = (
        alone @ units.totals.T - units.counts * units.log_sums(alone, jnp.ones(labels.size, bool)).T
    )
    divergence = jnp.nan_to_num(jnp.maximum(fits.diagonal() - fits, 0) / (units.counts + 1))
    nearness = jnp.where(apart, 0, (0.5 + jnp.minimum(divergence + divergence.T, 100)) ** -3)
    partners = running_sums(nearness / nearness.sum(1, keepdims=True))

    def one_round(number: Array, carry: tuple[Clusters, Array]) -> tuple[Clusters, Array]:
        key_round = jax.random.fold_in(keys[1], number)
        clusters, share = _round(key_round, carry[0], target, alone, divergence, partners)
        return clusters, carry[1] + share / rounds

    clusters, share = jax.lax.fori_loop(0, rounds, one_round, (clusters, 0 * concentration))
    uniform = open_uniform(keys[2], (2, 1 + labels.size), table.dtype)
    new = jnp.minimum(draw_labels(uniform[:, 1:], clusters.name, concentration), len(table) - 1)
    used, member = occupied(new, len(table)), jnp.argmax(new == jnp.arange(len(table))[:, None], 1)
    table = jnp.where(used[:, None], clusters.coefficients[member], table)
    log_sums = jnp.broadcast_to(units.log_sums(table, used), (labels.size, len(table)))
    moved = Grouping(new, table, log_sums[jnp.arange(labels.size), new])
    was_last, is_last = labels == len(table) - 1, new == len(table) - 1
    log_ratio = log_unbroken(was_last, concentration) - log_unbroken(is_last, concentration)
    allowed = (~is_last | (clusters.name == clusters.name[member[-1]])).all()
    allowed &= uniform[0, 0] < acceptance_probability(log_ratio)
    return where_all(allowed, moved, state), MoveInfo(allowed * share)
