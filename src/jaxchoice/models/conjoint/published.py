"""The samplers of Gilbride and Allenby (2006), which move each subject by a random walk."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.hmc import adapt_pooled_step_size
from jaxchoice.kernels.move import acceptance_probability
from jaxchoice.models.conjoint.density import screening, segments
from jaxchoice.models.conjoint.density.elimination import Task
from jaxchoice.models.conjoint.sampler.conjunctive import ConjunctiveSampler, SliceStep, Switches
from jaxchoice.models.conjoint.sampler.economic import EconomicSampler, Thresholds
from jaxchoice.models.conjoint.sampler.elimination import EliminationSampler, estimate
from jaxchoice.models.conjoint.sampler.shared import (
    ConjointSampler,
    Likelihood,
    Rates,
    State,
)
from jaxchoice.models.protocol import Draws
from jaxchoice.models.tastes.moves import draw_population
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.random import logit_beta, open_uniform

# The paper tunes its random walks to this rate.
WALK_ACCEPTANCE = 0.5
# A simulated likelihood's noise caps the acceptance rate. This floor stops adaptation from
# shrinking the step to nothing in response.
SMALLEST_WALK = 0.02


def metropolis(key: PRNGKeyArray, log_ratio: Float[Array, " subject"]) -> tuple[Array, Array]:
    """Which subjects accept their proposals, and the mean acceptance probability, shaped (1,)."""
    acceptance = acceptance_probability(log_ratio)
    accepted = open_uniform(key, log_ratio.shape, log_ratio.dtype) < acceptance
    return accepted, acceptance.mean(keepdims=True)


class RandomWalk(ConjointSampler):
    """The paper's moves on the hierarchy, and the tuning of their steps."""

    def walk(
        self, key: PRNGKeyArray, state: State, likelihood: Likelihood, current: Array
    ) -> tuple[Tastes, Float[Array, " subject"], Rates]:
        """Make the paper's random walk on each subject, and then its draws of the population.

        `current` is each subject's log likelihood. Returns the tastes, the new log likelihoods and
        the acceptance rate.
        """
        key_noise, key_accept, key_population = jax.random.split(key, 3)
        tastes = state.tastes
        old = solve_triangular(tastes.cholesky, tastes.deviations.T, lower=True).T
        new = old + state.step_sizes["walk"] * jax.random.normal(key_noise, old.shape, old.dtype)
        deviations = new @ tastes.cholesky.T
        proposed = likelihood(tastes._replace(deviations=deviations).coefficients)
        # While a subject's simulated likelihood is zero, the subject moves under the prior alone.
        log_ratio = jnp.where(jnp.isneginf(current) & jnp.isneginf(proposed), 0, proposed - current)
        accepted, rate = metropolis(key_accept, log_ratio + (old**2 - new**2).sum(1) / 2)
        tastes = tastes._replace(
            deviations=jnp.where(accepted[:, None], deviations, tastes.deviations)
        )
        tastes = draw_population(key_population, self.prior, tastes)
        return tastes, jnp.where(accepted, proposed, current), {"walk": rate}

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        tastes, rule, rates = self.sweep(key, state)
        sizes = dict(state.step_sizes)
        for move, rate in rates.items():
            size = adapt_pooled_step_size(sizes[move], rate, gain, WALK_ACCEPTANCE)
            sizes[move] = jnp.maximum(size, SMALLEST_WALK)
        stats = {f"accept_{move}": rate.mean() for move, rate in rates.items()}
        return State(tastes, rule, sizes), stats

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        return self, states


class SimulatedSampler(RandomWalk, EliminationSampler):
    """A pseudo-marginal random walk. Its `rule` is each subject's estimated log likelihood.

    Only a proposal is simulated afresh. Keeping the current estimate makes the posterior exact.
    """

    tasks: Task
    attribute: Int[Array, " aspect"]
    grid: Float[Array, "simulation attribute"]
    owner: Int[Array, " task"]
    chosen: Int[Array, " task"]
    by_subject: segments.Tables | None = None  # which only a GPU needs

    def estimated_log_likelihood(self, key: PRNGKeyArray, log_weights: Array) -> Array:
        weights, places = jax.nn.softmax(log_weights)[self.owner], self.chosen[:, None]
        probabilities = estimate(key, self.tasks, self.attribute, self.grid, weights, places)
        logs = jnp.log(probabilities[:, 0])
        if self.by_subject is not None:
            return segments.added_up(self.by_subject, logs)
        return jax.ops.segment_sum(logs, self.owner, len(log_weights))

    def sweep(
        self, key: PRNGKeyArray, state: State
    ) -> tuple[Tastes, Float[Array, " subject"], Rates]:
        key_runs, key_walk = jax.random.split(key)
        return self.walk(
            key_walk,
            state,
            lambda log_weights: self.estimated_log_likelihood(key_runs, log_weights),
            state.rule,
        )

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        state, stats = super().step(key, state, gain)
        return state, stats | {"unexplained_subjects": jnp.isneginf(state.rule).sum()}

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        return super().details(key, state) | {"log_likelihood": state.rule}


class PublishedEconomicSampler(RandomWalk, EconomicSampler):
    """The paper's sampler of economic screening, with a random walk on each log threshold."""

    def _log_losses(self, coefficients: Array) -> Array:
        return screening.log_losses(self.tasks, screening.relative_odds(self.tasks, coefficients))

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Thresholds, Rates]:
        keys, rule, prior = jax.random.split(key, 5), state.rule, self.threshold_prior

        def likelihood(coefficients: Array) -> Array:
            screens = self._log_losses(coefficients) < rule.own
            return screening.log_likelihood(self.tasks, coefficients, screens)

        current = screening.log_likelihood(self.tasks, state.tastes.coefficients, rule.screens)
        tastes, current, rates = self.walk(keys[0], state, likelihood, current)
        losses = self._log_losses(tastes.coefficients)
        proposed = rule.own + state.step_sizes["thresholds"] * jax.random.normal(
            keys[1], current.shape
        )
        log_ratio = (
            screening.log_likelihood(self.tasks, tastes.coefficients, losses < proposed) - current
        )
        log_ratio += ((rule.own - rule.mean) ** 2 - (proposed - rule.mean) ** 2) / (2 * rule.sd**2)
        accepted, rates["thresholds"] = metropolis(keys[2], log_ratio)
        log_thresholds = jnp.where(accepted, proposed, rule.own)

        mean = hierarchy.draw_mean(
            keys[3],
            log_thresholds[:, None],
            rule.sd[None, None],
            prior.mean[None],
            prior.variance[None],
        )
        variance_prior = hierarchy.CovariancePrior(prior.df, (prior.df * prior.scale)[None])
        sd = hierarchy.draw_cholesky(keys[4], log_thresholds[:, None] - mean, variance_prior)
        return tastes, Thresholds(mean[0], sd[0, 0], log_thresholds, losses < log_thresholds), rates


class PublishedConjunctiveSampler(RandomWalk, ConjunctiveSampler):
    """The paper's sampler of conjunctive screening.

    The probabilities of screening are drawn given the switches, after the hierarchy's moves.
    """

    def _draw_probability(
        self, slice_step: SliceStep, level: Array, current: Array, likelihood_ratio: Array
    ) -> Array:
        return current

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Switches, Rates]:
        key_switches, key_probabilities, key_tastes = jax.random.split(key, 3)
        coefficients = state.tastes.coefficients
        rule = self._move_switches(key_switches, coefficients, state.rule)
        likelihood = self.likelihood(rule)
        tastes, _, rates = self.walk(key_tastes, state, likelihood, likelihood(coefficients))
        a, b = self.shapes + jnp.stack([rule.on.sum(1), (~rule.on).sum(1)])
        return tastes, Switches(jax.nn.sigmoid(logit_beta(key_probabilities, a, b)), rule.on), rates
