"""The default sampler of conjunctive screening.

Each subject has a switch for each level, and screens the level if it is on. An ordinal attribute's
cut-off is its best level that is switched on, and all worse levels are screened too. Beta priors on
the switches' probabilities give that cut-off a Dirichlet prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice._xla.reductions import fold
from jaxchoice.kernels import slice_sampling
from jaxchoice.models.conjoint.density import screening
from jaxchoice.models.conjoint.density.screening import Tasks
from jaxchoice.models.conjoint.sampler.shared import ConjointSampler, Likelihood, Rates, State
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.random import open_uniform

# A larger log likelihood ratio would overflow, and is as good as certainty.
LARGEST_GAIN = 600.0


class Switches(NamedTuple):
    """The `rule` of a state: the probability that each level's switch is on, and the switches."""

    chance: Float[Array, " level"]
    on: Bool[Array, "level subject"]


class ConjunctiveSampler(ConjointSampler):
    """Each level's probability is drawn with its switches summed out, and then the switches."""

    tasks: Tasks
    shapes: Float[Array, "2 level"]  # of the beta prior on each switch's probability
    implies: Bool[Array, "level level"]

    def likelihood(self, rule: Switches) -> Likelihood:
        tasks = screening.within_screens(self.tasks, rule.on)
        return lambda coefficients: screening.log_likelihood(tasks, coefficients)

    def _draw_probability(
        self, key: PRNGKeyArray, level: Array, current: Array, likelihood_ratio: Array
    ) -> Array:
        """A slice step on one level's probability, with the subjects' switches summed out."""
        a, b = self.shapes[:, level]

        def log_density(probability: Array) -> Array:
            prior = (a - 1) * jnp.log(probability) + (b - 1) * jnp.log1p(-probability)
            return prior + jnp.log(1 - probability + probability * likelihood_ratio).sum()

        return slice_sampling.step(key, current, log_density)[0]

    def _move_switches(self, key: PRNGKeyArray, coefficients: Array, rule: Switches) -> Switches:
        """Update one level at a time, keeping count of the screens that each alternative fails."""
        tasks, groups = self.tasks, self.tasks.groups
        odds, (key_on, key_probability) = (
            screening.relative_odds(tasks, coefficients),
            jax.random.split(key),
        )

        def move(
            failed: list[Array], turn: tuple[Array, Array, Switches]
        ) -> tuple[list[Array], Switches]:
            level, uniform, (probability, on) = turn
            # XLA does not vectorise arithmetic that it has fused with a slice.
            has, block_on = jax.lax.optimization_barrier(
                ([~g.lacks[:, level] for g in groups], [on[g.owner] for g in groups])
            )
            failed = [n - (h & m) for n, h, m in zip(failed, has, block_on, strict=True)]
            ratios = [
                fold(jnp.add, jnp.where(n == 0, group_odds, 0))
                / fold(jnp.add, jnp.where((n == 0) & ~h, group_odds, 0))
                for n, h, group_odds in zip(failed, has, odds, strict=True)
            ]
            # How many times likelier the choices are with this level screened.
            likelihood_ratio = jnp.exp(
                jnp.minimum(screening.sum_of_logs(tasks, ratios), LARGEST_GAIN)
            )
            likelihood_ratio = jnp.where(tasks.chosen[level], 0, likelihood_ratio)
            probability = self._draw_probability(
                jax.random.fold_in(key_probability, level), level, probability, likelihood_ratio
            )
            on = uniform * (1 - probability) < (1 - uniform) * probability * likelihood_ratio
            failed = [n + (h & on[g.owner]) for n, h, g in zip(failed, has, groups, strict=True)]
            return failed, Switches(probability, on)

        failed = [
            fold(jnp.add, (~g.lacks & rule.on[:, None, g.owner]).astype("int16"), 1) for g in groups
        ]
        uniforms = open_uniform(key_on, rule.on.shape, coefficients.dtype)
        return jax.lax.scan(move, failed, (jnp.arange(len(uniforms)), uniforms, rule))[1]

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Switches, Rates]:
        key_switches, _, key_tastes = jax.random.split(key, 3)
        rule = self._move_switches(key_switches, state.tastes.coefficients, state.rule)
        tastes, rates = self.leap(key_tastes, state._replace(rule=rule))
        return tastes, rule, rates

    def population(self, state: State) -> dict[str, Array]:
        log_unscreened = jnp.where(self.implies, jnp.log1p(-state.rule.chance)[:, None], 0).sum(0)
        return super().population(state) | {"screened": -jnp.expm1(log_unscreened)}

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        rule = state.rule
        return super().details(key, state) | {
            "screens": rule.on.T @ self.implies,
            "switch_chance": rule.chance,
            "log_likelihood": self.likelihood(rule)(state.tastes.coefficients),
        }
