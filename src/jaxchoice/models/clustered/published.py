"""The sampler of Nibbering's appendix, with each move made a conditional of the multinomial."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla import by_label
from jaxchoice._xla.fast_log import log
from jaxchoice._xla.reductions import fold
from jaxchoice.kernels import sticks
from jaxchoice.kernels.spike_slab import root_among
from jaxchoice.models.clustered import density
from jaxchoice.models.clustered.density import Cases, Coefficients
from jaxchoice.models.clustered.moves.clusterings import outcome_totals
from jaxchoice.models.clustered.sampler import ClusteredSampler
from jaxchoice.models.clustered.state import Panel, Prior, RandomSlopes, State
from jaxchoice.random import categorical, log_gamma, logit_beta, polya_gamma
from jaxchoice.random.tails import normal_blocks


def draw_weights(
    key: PRNGKeyArray,
    labels: Int[Array, " unit"],
    truncation: int,
    concentration: Float[Array, ""],
    prior: sticks.ConcentrationPrior,
) -> tuple[Float[Array, " cluster"], Float[Array, ""]]:
    """The log weights and then the concentration, by equations 36 and 37."""
    key_sticks, key_gamma = jax.random.split(key)
    sizes = sticks.cluster_sizes(labels[1:], truncation, concentration.dtype)
    weights = sticks.log_weights_of(
        logit_beta(key_sticks, *sticks.stick_shapes(sizes, concentration))
    )
    gamma = jnp.exp(log_gamma(key_gamma, prior.shape + truncation - 1))
    return weights, gamma / (prior.rate - weights[-1])


def _row_logs(values: Float[Array, "row case"]) -> Float[Array, " row"]:
    """Each row's sum of logs, with one log for each product of four."""
    products = fold(jnp.multiply, values.reshape(len(values), 4, -1), 1)
    return jnp.where(products < jnp.inf, log(products), jnp.inf).sum(1)


def against_the_rest(utility: Array, log_rest: Array) -> Array:
    """The log odds of one outcome, which equation 50 mistakes for its utility."""
    return utility - log_rest


def draw_outcomes(
    key: PRNGKeyArray,
    cases: Cases,
    prior: Prior,
    panel: Panel | None,
    current: Coefficients,
    random: RandomSlopes | None,
    log_weights: Float[Array, " cluster"] | None,
) -> tuple[Coefficients, RandomSlopes | None]:
    """Draw each outcome's label in turn, and by Pólya-Gamma augmentation its own coefficients.

    With no `log_weights`, outcomes are not clustered, so all their coefficients are their own.
    """
    columns, dim = current.used[1], prior.slope.size
    totals, table = (
        outcome_totals(cases, current.level_labels, columns.size),
        jnp.hstack(current[1:3]),
    )
    linear = cases.linear(current.slopes, current.effects[:, current.level_labels])
    shared, utilities = jnp.exp(linear), linear[current.outcome_labels] + current.constants[:, None]
    design, variances, free = jnp.ones_like(linear[:1]), prior.constant[None], jnp.ones(1, bool)
    if log_weights is None:
        cluster = jnp.repeat(
            current.level_labels[cases.level], cases.outcome.size // cases.level.size
        )
        design = jnp.vstack([design, cases.controls, cluster == jnp.arange(columns.size)[:, None]])
        variances = jnp.hstack([variances, prior.slope, jnp.full(columns.size, prior.effect)])
        free = jnp.hstack([jnp.ones(1 + dim, bool), columns.at[0].set(False)])
    slopes = None
    if panel is not None and random is not None:
        utilities += panel.extra(random).T
        offsets = -panel.centre * random.mean
        slopes = panel.values.T, random.own.T, random.expected.T, random.uniqueness, offsets
    # Adding up the others afresh avoids the cancellation of subtracting one term from the total.
    terms = jnp.exp(utilities)
    _, later = jax.lax.scan(lambda s, x: (s + x, s), 0 * terms[0], terms[1:], reverse=True)

    def outcome(earlier: Array, turn: tuple[Any, ...]) -> tuple[Array, Any]:
        number, later, slopes = turn
        keys, others = jax.random.split(jax.random.fold_in(key, number), 3), earlier + later
        label, constant = current.outcome_labels[number], current.constants[number]
        extra = 0.0 if panel is None else slopes[0] * slopes[1][panel.subject] + slopes[4]
        if log_weights is not None:
            ratio = jnp.exp(constant + extra) / others * cases.present
            scores = table @ totals[number] - _row_logs(1 + ratio * shared)
            label = categorical(keys[0], scores + log_weights)
        log_rest, fixed = log(others), 0.0 if log_weights is None else linear[label]
        tilt = against_the_rest(constant + linear[label] + extra, log_rest)
        omega = polya_gamma(keys[1], tilt) * cases.present
        pull = ((cases.outcome == number) - 0.5) * cases.present + omega * log_rest
        shapes = [free.shape] if panel is None else [free.shape, slopes[1].shape]
        noise = normal_blocks(keys[2], shapes, omega.dtype)
        root = root_among(design * omega @ design.T + jnp.diag(1 / variances), free)
        drawn = (root @ (design @ (pull - omega * (fixed + extra))) + noise[0]) @ root
        utility, subject_slopes = fixed + drawn @ design, None
        if panel is not None:
            values, _, expected, uniqueness, offset = slopes
            utility += offset
            parts = jnp.stack([values * (pull - omega * utility), omega * values**2], 1)
            cross, squares = by_label.totals(parts, panel.subject, expected.size).T
            precision = squares + 1 / uniqueness
            subject_slopes = (
                cross + expected / uniqueness + noise[1] * jnp.sqrt(precision)
            ) / precision
            utility += values * subject_slopes[panel.subject]
        return earlier + jnp.exp(utility), (label, drawn, subject_slopes)

    turns = jnp.arange(1, len(terms)), later, slopes
    labels, drawn, subject_slopes = jax.lax.scan(outcome, terms[0], turns)[1]
    drawn = jnp.pad(drawn, ((1, 0), (0, 0)))
    current = current._replace(constants=drawn[:, 0], outcome_labels=jnp.pad(labels, (1, 0)))
    if log_weights is None:
        current = current._replace(slopes=drawn[:, 1 : 1 + dim], effects=drawn[:, 1 + dim :])
    return current, None if random is None else random._replace(own=subject_slopes.T)


def draw_levels(
    key: PRNGKeyArray,
    cases: Cases,
    current: Coefficients,
    extra: Float[Array, "case outcome"] | None,
    log_weights: Float[Array, " level_cluster"],
) -> Coefficients:
    """The levels' labels, by equation 38. Each depends on its own cases alone."""
    without = current._replace(effects=jnp.zeros_like(current.effects))
    if extra is None:
        terms = jnp.exp(cases.linear(*without.by_cluster())) * current.used[0][:, None]
        sums = jnp.exp(current.effects).T @ terms
    else:
        terms = jnp.exp(density.utilities(cases, without) + extra)
        sums = (terms @ jnp.exp(current.effects[current.outcome_labels])).T
    scores = cases.counts.T @ current.effects[current.outcome_labels] + log_weights
    scores -= cases.by_level(log(sums) * cases.present).T
    return current._replace(level_labels=categorical(key, scores).at[0].set(0))


class PublishedSampler(ClusteredSampler):
    """The appendix's Gibbs sampler. Coefficients that outcomes share still move by HMC."""

    population_draws: ClassVar[int] = 1
    reallocates: ClassVar[bool] = False

    def move_coefficients(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        if self.prior.outcomes is None:  # each outcome's own are drawn with its label
            return state, {}
        return super().move_coefficients(key, state, gain)

    def move_labels(
        self, key: PRNGKeyArray, state: State, bonus: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        """All of the appendix's moves except that of the shared coefficients."""
        keys, prior, (coefficients, concentrations, *_) = (
            jax.random.split(key, 6),
            self.prior,
            state,
        )
        weights: list[Any] = [None, None]
        for side, distribution in enumerate((prior.outcomes, prior.levels)):
            if distribution is not None:
                weights[side], concentration = draw_weights(
                    keys[side],
                    coefficients[3 + side],
                    coefficients.effects.shape[side],
                    concentrations[side],
                    distribution,
                )
                concentrations = concentrations.at[side].set(concentration)
        coefficients = prior.refresh_empty(keys[2], coefficients)
        coefficients, random = draw_outcomes(
            keys[3], self.cases, prior, self.panel, coefficients, state.random, weights[0]
        )
        state = State(coefficients, concentrations, random, state.step_size)
        if prior.levels is None:
            return state, {}
        coefficients = prior.refresh_empty(keys[4], coefficients)
        coefficients = draw_levels(
            keys[5], self.cases, coefficients, self._extra(state), weights[1]
        )
        return state._replace(coefficients=coefficients), {}
