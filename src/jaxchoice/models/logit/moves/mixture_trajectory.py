"""One HMC move of the whole mixture and the constants, with the sets and the labels summed out.

Given the labels, each cluster's attention fits its present members, and then holds on to them. So
alternating draws shift the border between overlapping clusters only by a slow random walk. With the
labels summed out, a trajectory carries whole groups of subjects across. The constants move too,
along the ridge between "seldom considered" and "little liked", and so does the overall level of
each subject's exposure, which would otherwise tie it to clusters with sets of its present size.

Only a few of the larger clusters take part, since most of the others are empty. The move conditions
on which subjects are in those clusters, and on the labels and sets of the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla import by_label
from jaxchoice._xla.fast_log import horner
from jaxchoice._xla.reductions import unfused
from jaxchoice.kernels import hmc, sticks
from jaxchoice.kernels.trees import single
from jaxchoice.models.logit import empty_sets
from jaxchoice.models.logit.density import Panel, cluster_log_likelihood
from jaxchoice.models.logit.moves.attention_coordinates import attention_at, coordinates_of
from jaxchoice.models.logit.state import Mixture, SetPrior
from jaxchoice.models.tastes.state import TastePrior
from jaxchoice.random import normal_quantile, open_uniform

MOST_MOVED_CLUSTERS = 8
# Picking the clusters and preconditioning both need the clusters' sizes, but may not depend on
# anything that moves. So the move conditions on a noisy reading of the log sizes, with this sd.
SIZE_NOISE = 0.3
# With attention q, never choosing an alternative has the likelihood 1 - q r, where r = 1 -
# exp(-exposure). The gradients treat its log as the polynomial in r that is exact at zero and at
# these points. Sums over subjects and alternatives are then matrix products.
KNOTS = np.array([0.15, 0.47, 0.8, 0.98])
POWERS = np.arange(1, KNOTS.size + 1)
TO_POLYNOMIAL = np.linalg.inv(KNOTS[:, None] ** POWERS)
# The polynomial's error grows with a trajectory's length, however small the steps. So their number
# is fixed, and the step size, as it adapts, also finds the length that the error allows.
LEAPFROG_STEPS = 14
# A GPU takes this many leapfrog steps at a time.
BLOCK = 4


class Parameters(NamedTuple):
    """What moves, or the scales of its coordinates."""

    attention: Float[Array, "moved inside"]
    stick_logits: Float[Array, " cluster-1"]
    # The base's constant changes like any other, and its change is subtracted from all afterwards.
    # That keeps the preconditioner nearly diagonal, even if the base is seldom chosen.
    constant_changes: Float[Array, " alt"]
    level_changes: Float[Array, " subject"]  # in the log of each subject's exposure


class _Placed(NamedTuple):
    """The parameters at some shift, and all of the log density that needs no exposure."""

    log_density: Float[Array, ""]
    parameters: Parameters  # with the attention as logits
    hazards: Float[Array, "moved inside"]
    offsets: Float[Array, " moved"]  # the part of a member's log density that is common to all


class _Coordinates(NamedTuple):
    """The move's whitened coordinates, and what it conditions on."""

    origin: Parameters
    scales: Parameters
    log_evidence: Float[Array, "moved inside"]
    shapes: Float[Array, "2 inside"]
    clusters: Int[Array, " moved"]
    reading: Float[Array, " cluster"]
    left_behind: Float[Array, " cluster"]  # how many of the subjects who take no part are in each
    concentration: Float[Array, ""]
    gaps: Float[Array, " alt"]
    free: Bool[Array, " alt"]
    constant_variance: Float[Array, ""]
    picks_by_alt: Float[Array, " alt"]
    picks_by_subject: Float[Array, " subject"]

    def against_the_base(self, changes: Float[Array, " alt"]) -> Float[Array, " alt"]:
        return self.free * (changes - changes @ ~self.free)

    def placed(self, shift: Float[Array, " coordinate"], given_non_empty: bool) -> _Placed:
        parts = jax.lax.split(shift, [part.size for part in self.origin])
        coordinates, stick_logits, constants, levels = unfused(
            [
                start + scale * part.reshape(start.shape)
                for start, scale, part in zip(self.origin, self.scales, parts, strict=True)
            ]
        )
        a, b = self.shapes
        logits, hazards, log_jacobians = unfused(attention_at(coordinates, self.log_evidence))
        log_density = ((a - 1) * (logits - hazards) - b * hazards + log_jacobians).sum()

        log_weights = sticks.log_weights_of(stick_logits)
        log_density += jax.nn.log_sigmoid(stick_logits).sum() + self.concentration * log_weights[-1]
        misreading = (_log_sizes(log_weights, levels.size) - self.reading) / SIZE_NOISE
        log_density += (self.left_behind * log_weights - misreading**2 / 2).sum()

        gaps = self.gaps + self.against_the_base(constants)
        log_density += (self.picks_by_alt * constants - gaps**2 / self.constant_variance / 2).sum()
        log_density += (self.picks_by_subject * levels).sum()
        offsets = by_label.rows_of(log_weights, self.clusters)
        if given_non_empty:
            offsets -= empty_sets.log_non_empty(logits)
        parameters = Parameters(logits, stick_logits, constants, levels)
        return _Placed(log_density, parameters, hazards, offsets)


def _log_sizes(log_weights: Float[Array, " cluster"], subjects: int) -> Float[Array, " cluster"]:
    return jnp.log1p(subjects * jnp.exp(log_weights))


def _coordinates_about(
    key: PRNGKeyArray,
    panel: Panel,
    priors: tuple[TastePrior, SetPrior],
    choice_rates: Float[Array, " inside"],
    gaps: Float[Array, " alt"],
    mixture: Mixture,
) -> tuple[_Coordinates, Bool[Array, " subject"]]:
    """Pick the clusters that move, and scale their coordinates. Also says who is in them."""
    (taste_prior, prior), truncation = priors, len(mixture.attention_logits)
    uniform = open_uniform(key, (2, truncation), gaps.dtype)
    reading = _log_sizes(sticks.log_weights_of(mixture.stick_logits), mixture.labels.size)
    reading += SIZE_NOISE * normal_quantile(uniform[0])
    # In proportion to the squares of their sizes, so that each of many large clusters has its turn.
    ranking = jnp.argsort(jnp.log(-jnp.log(uniform[1])) - 2 * reading)
    clusters, sizes = ranking[:MOST_MOVED_CLUSTERS], jnp.expm1(jnp.maximum(reading, 0))
    is_moved = (jnp.arange(truncation) == clusters[:, None]).any(0)
    left_behind = ~is_moved * sticks.cluster_sizes(mixture.labels, truncation, gaps.dtype)

    by_alt, by_subject = panel.picks.sum(0), panel.picks.sum(1)
    log_evidence = jnp.log(sizes[clusters, None] * choice_rates + prior.shapes.sum(0))
    attention = coordinates_of(mixture.attention_logits[clusters], log_evidence)
    origin = Parameters(attention, mixture.stick_logits, 0 * by_alt, 0 * by_subject)
    a, b = sticks.stick_shapes(sizes, mixture.concentration)
    free, variance = taste_prior.free, taste_prior.constant_variance
    scales = Parameters(
        jnp.full_like(attention, 0.5),
        (a * b / (a + b) + 2 / SIZE_NOISE**2) ** -0.5,
        free.any() / jnp.sqrt(by_alt + jnp.where(free, 1, free.sum()) / variance + 1),
        (by_subject + 2) ** -0.5,
    )
    of_clusters = prior.shapes, clusters, reading, left_behind, mixture.concentration
    of_constants = gaps, free, variance, by_alt, by_subject
    coordinates = _Coordinates(origin, scales, log_evidence, *of_clusters, *of_constants)
    return coordinates, is_moved[mixture.labels]


class _Guide(NamedTuple):
    """The approximate log density's gradient. Subjects are last, where loops are vectorised."""

    coordinates: _Coordinates
    exposure: Float[Array, "alt subject"]
    known: Float[Array, "alt subject"]  # one if surely in the set, and otherwise zero
    unknown: Float[Array, "alt subject"]  # one if summed out, and otherwise zero
    takes_part: Float[Array, " subject"]

    def _for_data(self, shift: Array, given_non_empty: bool) -> tuple[Array, ...]:
        """What `_in_data` needs. A cluster's table has its coefficient on each power of r."""
        log_density, parameters, hazards, offsets = self.coordinates.placed(shift, given_non_empty)
        minus_attention = jnp.expm1(-hazards)
        at_knots = [jnp.log(1 + knot * minus_attention) for knot in KNOTS.tolist()]
        polynomial = (sum(map(jnp.multiply, row, at_knots)) for row in TO_POLYNOMIAL.tolist())
        table = jnp.stack(unfused([parameters.attention - hazards, *polynomial]), 1)
        table = jnp.pad(table, ((0, 0), (0, 0), (0, len(self.exposure) - hazards.shape[1])))
        return unfused((log_density, table.reshape(len(table), -1), offsets, *parameters[2:]))

    def _in_data(self, table: Array, offsets: Array, constants: Array, levels: Array) -> tuple:
        """The gradients of the part of the log density that has a term for each subject."""
        of_alts, of_subjects = unfused((jnp.exp(constants), jnp.exp(levels)))
        exposure = unfused(self.exposure * of_alts[:, None] * of_subjects)
        r = unfused(self.unknown * (1 - jnp.exp(-exposure)))
        power, features = np.arange(KNOTS.size + 1)[:, None, None], r
        for higher in POWERS[1:]:
            features *= jnp.where(power >= higher, r, 1)
        features = unfused(jnp.where(power > 0, features, self.known)).reshape(-1, levels.size)
        scores = unfused(table @ features)
        membership = unfused(self.takes_part * jax.nn.softmax(scores + offsets[:, None], 0))
        expected = unfused(unfused(table[:, len(r) :].T) @ membership).reshape(-1, *r.shape)
        in_r = horner([k * part for k, part in enumerate(expected, 1)], r)
        in_logs = unfused(exposure * ((self.unknown - r) * in_r - self.known))
        ones = jnp.ones_like(levels)
        in_table = unfused(features @ unfused(membership.T)).T
        return unfused(
            (in_table, membership @ ones, in_logs @ ones, jnp.ones_like(constants) @ in_logs)
        )

    def gradient(self, shift: Float[Array, " coordinate"], given_non_empty: bool) -> Array:
        (log_density, *arguments), pull_back = jax.vjp(
            lambda shift: self._for_data(shift, given_non_empty), single(shift)
        )
        (gradient,) = pull_back((jnp.ones_like(log_density), *self._in_data(*arguments)))
        return unfused(gradient).astype(shift.dtype)


def move_mixture(
    key: PRNGKeyArray,
    panel: Panel,
    taste_prior: TastePrior,
    prior: SetPrior,
    choice_rates: Float[Array, " inside"],
    gaps: Float[Array, " alt"],
    mixture: Mixture,
    exposure: Float[Array, "subject alt"],
    step_size: Float[Array, "1"],
    given_non_empty: bool,
) -> tuple[Float[Array, " alt"], Mixture, Float[Array, "subject alt"], Float[Array, "1"]]:
    """Make the move. The mixture's labels and sets must be redrawn afterwards.

    `choice_rates` are from `tuning.choice_rates`, and `gaps` are the constants less their prior
    means. See `empty_sets` for `given_non_empty`. Returns the change in the constants, the mixture,
    the exposure and the acceptance probability.
    """
    key_clusters, key_steps, key_move = jax.random.split(key, 3)
    alts, inside = exposure.shape[1], prior.shapes.shape[1]
    coordinates, takes_part = _coordinates_about(
        key_clusters, panel, (taste_prior, prior), choice_rates, gaps, mixture
    )
    surely_considered = (panel.picks > 0) | (jnp.arange(alts) >= inside)
    known = jnp.where(takes_part[:, None], surely_considered, mixture.sets)
    unknown = takes_part[:, None] & ~known

    def exposure_at(parameters: Parameters) -> Array:
        of_alts, of_subjects = unfused(jax.tree.map(jnp.exp, parameters[2:]))
        return exposure * of_alts * of_subjects[:, None]

    def evaluate(shift: Array) -> tuple[Array, Parameters]:
        log_density, parameters, _, offsets = coordinates.placed(shift, given_non_empty)
        moved = exposure_at(parameters)
        by_cluster = cluster_log_likelihood(
            moved[:, :inside], parameters.attention, surely_considered[:, :inside]
        )
        log_density += jnp.where(takes_part, jax.nn.logsumexp(by_cluster + offsets, 1), 0).sum()
        return log_density - jnp.where(known, moved, 0).sum(), parameters

    # The cap keeps an overwhelming exposure finite in single precision.
    arrays = jnp.minimum(exposure, 1e20).T, known.T, unknown.T, takes_part
    guide = unfused(_Guide(single(coordinates), *(x.astype(jnp.float32) for x in arrays)))
    parameters, info = hmc.whole_shift_step(
        key_move,
        None,
        evaluate,
        lambda shift: guide.gradient(shift, given_non_empty),
        step_size,
        hmc.varied(key_steps, jnp.array(LEAPFROG_STEPS)),
        sum(part.size for part in coordinates.origin),
        BLOCK,
    )
    logits = by_label.with_rows(
        mixture.attention_logits, coordinates.clusters, parameters.attention
    )
    mixture = mixture._replace(attention_logits=logits, stick_logits=parameters.stick_logits)
    change = coordinates.against_the_base(parameters.constant_changes)
    return change, mixture, exposure_at(parameters), info.acceptance
