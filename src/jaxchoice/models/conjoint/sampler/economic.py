"""The default sampler of economic screening."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels import slice_sampling
from jaxchoice.models.conjoint.density import scores, screening, thresholds
from jaxchoice.models.conjoint.density.screening import Tasks
from jaxchoice.models.conjoint.density.thresholds import Candidates
from jaxchoice.models.conjoint.moves import slices
from jaxchoice.models.conjoint.sampler.shared import (
    ConjointSampler,
    Likelihood,
    Rates,
    Scorer,
    State,
)
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.models.tastes.tuning import Trajectory

# The slice sampler's windows for the log threshold's mean and for the log of its sd.
WINDOWS = 6.0, 2.0
STRETCH = 2.2


class ThresholdPrior(NamedTuple):
    """The log threshold's mean is normal, and its variance `df * scale / chi-squared(df)`."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    df: Float[Array, ""]
    scale: Float[Array, ""]

    def log_density(self, mean: Array, log_sd: Array) -> Array:
        """The log prior density of the mean and the log of the sd, up to a constant."""
        spread = self.df * (log_sd + self.scale * jnp.exp(-2 * log_sd) / 2)
        return -((mean - self.mean) ** 2) / (2 * self.variance) - spread


class Thresholds(NamedTuple):
    """The `rule` of a state: the log thresholds, their mean and sd, and the subjects' screens."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]
    own: Float[Array, " subject"]  # each subject's log threshold
    screens: Bool[Array, "level subject"]


def slice_steps(
    key: PRNGKeyArray, position: Float[Array, "2"], log_density: Callable[[Array], Array]
) -> Float[Array, "2"]:
    """Move the log threshold's mean and the log of its sd in turn."""
    zero, tries = jnp.zeros_like(position[0]), None
    if on_gpu():
        tries = jax.vmap(lambda turn: slices.laid_out(jax.random.fold_in(key, turn), zero, 1.0))(
            jnp.arange(2)
        )

    def move(turn: Array, position: Array) -> Array:
        direction = jnp.diag(jnp.array(WINDOWS))[turn]

        def along(distance: Array) -> Array:
            return log_density(position + distance * direction)

        if tries is None:
            distance, _ = slice_sampling.step(jax.random.fold_in(key, turn), zero, along, width=1.0)
        else:
            distance = slices.first_in_slice(jax.tree.map(lambda x: x[turn], tries), along)
        return position + distance * direction

    return jax.lax.fori_loop(0, 2, move, position)


class EconomicSampler(ConjointSampler):
    """The thresholds are summed out of every other move, and then drawn exactly."""

    tasks: Tasks
    candidates: Candidates
    threshold_prior: ThresholdPrior

    @property
    def low_precision_gradients(self) -> bool:
        """Automatic differentiation, which a GPU uses, underflows in the threshold's tails."""
        return not self.tasks.for_gpu

    def trajectory(self, states: list[State]) -> Trajectory:
        """The likelihood has kinks, whose errors would force tiny steps if subjects moved too."""
        return Trajectory(stretch=STRETCH)

    def likelihood(self, rule: Thresholds) -> Likelihood:
        return lambda coefficients: thresholds.marginal_log_likelihood(
            thresholds.steps_of(self.tasks, self.candidates, coefficients), rule.mean, rule.sd
        )

    def scorer(self, rule: Thresholds) -> Scorer:
        if self.tasks.for_gpu:
            return super().scorer(rule)
        masks = scores.with_numeric_masks(self.tasks, self.candidates)
        return partial(
            scores.of_economic_rule, self.tasks, self.candidates, masks, rule.mean, rule.sd
        )

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Thresholds, Rates]:
        key_tastes, key_slices, key_thresholds = jax.random.split(key, 3)
        tastes, rates = self.leap(key_tastes, state)
        steps = thresholds.steps_of(self.tasks, self.candidates, tastes.coefficients)

        def log_density(position: Array) -> Array:
            value = thresholds.marginal_log_likelihood(steps, position[0], jnp.exp(position[1]))
            return value.sum() + self.threshold_prior.log_density(*position)

        position = jnp.stack([state.rule.mean, jnp.log(state.rule.sd)])
        position = slice_steps(key_slices, position, log_density)
        mean, sd = position[0], jnp.exp(position[1])
        log_thresholds, screens = thresholds.draw_thresholds(key_thresholds, steps, mean, sd)
        return tastes, Thresholds(mean, sd, log_thresholds, screens), rates

    def population(self, state: State) -> dict[str, Array]:
        return super().population(state) | {
            "screened": state.rule.screens.mean(1, dtype=float),
            "log_threshold_mean": state.rule.mean,
            "log_threshold_sd": state.rule.sd,
        }

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        rule = state.rule
        log_likelihood = screening.log_likelihood(
            self.tasks, state.tastes.coefficients, rule.screens
        )
        of_screening = {
            "screens": rule.screens.T,
            "log_threshold": rule.own,
            "log_likelihood": log_likelihood,
        }
        return super().details(key, state) | of_screening
