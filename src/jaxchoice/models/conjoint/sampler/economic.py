"""The samplers of economic screening."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice.kernels import hierarchy
from jaxchoice.kernels.slice import slice_step
from jaxchoice.models.conjoint.density import screening, thresholds
from jaxchoice.models.conjoint.density.screening import Tasks
from jaxchoice.models.conjoint.density.thresholds import Candidates
from jaxchoice.models.conjoint.sampler.shared import (
    ConjointSampler,
    Likelihood,
    Rates,
    State,
    metropolis,
)
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.models.tastes.tuning import Trajectory

# The slice sampler's windows for the log threshold's mean and for the log of its sd.
WINDOWS = 6.0, 2.0
ROUNDS = 2
STRETCH = 2.2


class ThresholdPrior(NamedTuple):
    """The log threshold's mean is normal, and its variance `df * scale / chi-squared(df)`."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    df: Float[Array, ""]
    scale: Float[Array, ""]

    def log_density(self, mean: Array, log_sd: Array) -> Array:
        """Less a constant."""
        spread = self.df * (log_sd + self.scale * jnp.exp(-2 * log_sd) / 2)
        return -((mean - self.mean) ** 2) / (2 * self.variance) - spread


class Thresholds(NamedTuple):
    """The model's `rule`. All but `screens` concern the thresholds' logs."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]
    own: Float[Array, " subject"]
    screens: Bool[Array, "level subject"]


class EconomicSampler(ConjointSampler):
    """By default the thresholds are summed out of every other move, and then drawn exactly."""

    tasks: Tasks
    candidates: Candidates
    threshold_prior: ThresholdPrior
    # The threshold's tails underflow in single precision.
    rough_forces: ClassVar[bool] = False

    def trajectory(self, states: list[State]) -> Trajectory:
        """The likelihood has kinks, whose errors would force tiny steps if subjects moved too."""
        return Trajectory(stretch=STRETCH)

    def likelihood(self, rule: Thresholds) -> Likelihood:
        return lambda coefficients: thresholds.marginal_log_likelihood(
            thresholds.steps_of(self.tasks, self.candidates, coefficients), rule.mean, rule.sd
        )

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Any, Rates]:
        if self.tuning is None:
            return self._published_sweep(key, state)
        key_tastes, key_slices, key_own = jax.random.split(key, 3)
        tastes, rates = self.leap(key_tastes, state)
        steps = thresholds.steps_of(self.tasks, self.candidates, tastes.coefficients)

        def log_density(position: Array) -> Array:
            value = thresholds.marginal_log_likelihood(steps, position[0], jnp.exp(position[1]))
            return value.sum() + self.threshold_prior.log_density(*position)

        def move(turn: Array, position: Array) -> Array:
            direction = jnp.diag(jnp.array(WINDOWS))[turn % 2]
            distance = slice_step(
                jax.random.fold_in(key_slices, turn),
                lambda distance: log_density(position + distance * direction),
                jnp.zeros_like(position[0]),
                width=1.0,
            )
            return position + distance * direction

        position = jnp.stack([state.rule.mean, jnp.log(state.rule.sd)])
        position = jax.lax.fori_loop(0, 2 * ROUNDS, move, position)
        mean, sd = position[0], jnp.exp(position[1])
        own, screens = thresholds.draw_thresholds(key_own, steps, mean, sd)
        return tastes, Thresholds(mean, sd, own, screens), rates

    def _log_losses(self, coefficients: Array) -> Array:
        return screening.log_losses(self.tasks, screening.relative_odds(self.tasks, coefficients))

    def _published_sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Any, Rates]:
        keys, rule, prior = jax.random.split(key, 5), state.rule, self.threshold_prior

        def likelihood(coefficients: Array) -> Array:
            screens = self._log_losses(coefficients) < rule.own
            return screening.log_likelihood(self.tasks, coefficients, screens)

        current = screening.log_likelihood(self.tasks, state.tastes.coefficients, rule.screens)
        tastes, current, rates = self.walk(keys[0], state, likelihood, current)
        losses = self._log_losses(tastes.coefficients)
        new = rule.own + state.step_sizes["thresholds"] * jax.random.normal(keys[1], current.shape)
        gain = screening.log_likelihood(self.tasks, tastes.coefficients, losses < new) - current
        gain += ((rule.own - rule.mean) ** 2 - (new - rule.mean) ** 2) / (2 * rule.sd**2)
        accepted, rates["thresholds"] = metropolis(keys[2], gain)
        own = jnp.where(accepted, new, rule.own)

        mean = hierarchy.draw_mean(
            keys[3], own[:, None], rule.sd[None, None], prior.mean[None], prior.variance[None]
        )
        variance_prior = hierarchy.CovariancePrior(prior.df, (prior.df * prior.scale)[None])
        sd = hierarchy.draw_cholesky(keys[4], own[:, None] - mean, variance_prior)
        return tastes, Thresholds(mean[0], sd[0, 0], own, losses < own), rates

    def population(self, state: State) -> dict[str, Array]:
        return super().population(state) | {
            "screened": state.rule.screens.mean(1, dtype=float),
            "log_threshold_mean": state.rule.mean,
            "log_threshold_sd": state.rule.sd,
        }

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        rule = state.rule
        own = screening.log_likelihood(self.tasks, state.tastes.coefficients, rule.screens)
        more = {"screens": rule.screens.T, "log_threshold": rule.own, "log_likelihood": own}
        return super().details(key, state) | more
