"""The default sampler of conjunctive screening.

Each subject has a switch for each level, and screens the level if it is on. An ordinal attribute's
cut-off is its best level that is switched on, and all worse levels are screened too. Beta priors on
the switches' probabilities give that cut-off a Dirichlet prior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice._xla.reductions import fold
from jaxchoice.kernels import slice_sampling
from jaxchoice.models.conjoint.density import scores, screening
from jaxchoice.models.conjoint.density.screening import Odds, Tasks
from jaxchoice.models.conjoint.moves import slices
from jaxchoice.models.conjoint.sampler.shared import (
    ConjointSampler,
    Likelihood,
    Rates,
    Scorer,
    State,
)
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.random import open_uniform

# A larger log likelihood ratio would overflow, and is as good as certainty.
LARGEST_GAIN = 600.0

# Makes a slice step from the current value, given a log density.
SliceStep = Callable[[Callable[[Array], Array]], Array]


class Switches(NamedTuple):
    """The `rule` of a state: the probability that each level's switch is on, and the switches."""

    chance: Float[Array, " level"]
    on: Bool[Array, "level subject"]


class Turn(NamedTuple):
    """What one level's update starts from. The levels' turns can be stacked on a first axis."""

    level: Int[Array, "*level"]
    uniform: Float[Array, "*level subject"]
    chance: Float[Array, "*level"]


class ConjunctiveSampler(ConjointSampler):
    """Each level's probability is drawn with its switches summed out, and then the switches."""

    tasks: Tasks
    shapes: Float[Array, "2 level"]  # of the beta prior on each switch's probability
    implies: Bool[Array, "level level"]

    def likelihood(self, rule: Switches) -> Likelihood:
        tasks = screening.within_screens(self.tasks, rule.on)
        return lambda coefficients: screening.log_likelihood(tasks, coefficients)

    def scorer(self, rule: Switches) -> Scorer:
        if self.tasks.for_gpu:
            return super().scorer(rule)
        tasks = jax.lax.optimization_barrier(screening.within_screens(self.tasks, rule.on))
        return partial(scores.of_logit, tasks)

    def _draw_probability(
        self, slice_step: SliceStep, level: Array, current: Array, likelihood_ratio: Array
    ) -> Array:
        """A slice step on one level's probability, with the subjects' switches summed out."""
        a, b = self.shapes[:, level]

        def log_density(probability: Array) -> Array:
            prior = (a - 1) * jnp.log(probability) + (b - 1) * jnp.log1p(-probability)
            return prior + jnp.log(1 - probability + probability * likelihood_ratio).sum()

        return slice_step(log_density)

    def _move_level(
        self,
        slice_step: SliceStep,
        turn: Turn,
        odds: Odds,
        passes: list[Array],
        has: list[Array],
    ) -> Switches:
        """Draw one level's probability and switches.

        `passes` marks the alternatives that pass all the other screens, and `has` those that have
        this level.
        """
        level, uniform, current = turn
        ratios = [
            fold(jnp.add, jnp.where(p, group_odds, 0))
            / fold(jnp.add, jnp.where(p & ~h, group_odds, 0))
            for p, h, group_odds in zip(passes, has, odds, strict=True)
        ]
        # How many times likelier the choices are with this level screened.
        likelihood_ratio = jnp.exp(
            jnp.minimum(screening.sum_of_logs(self.tasks, ratios), LARGEST_GAIN)
        )
        likelihood_ratio = jnp.where(self.tasks.chosen[level], 0, likelihood_ratio)
        probability = self._draw_probability(slice_step, level, current, likelihood_ratio)
        on = uniform * (1 - probability) < (1 - uniform) * probability * likelihood_ratio
        return Switches(probability, on)

    def _by_counts(self, key: PRNGKeyArray, turns: Turn, odds: Odds, on: Array) -> Switches:
        """The CPU's form, which keeps count of the screens that each alternative fails."""
        groups = self.tasks.groups

        def move(failed: list[Array], step: tuple[Turn, Array]) -> tuple[list[Array], Switches]:
            turn, on = step

            def slice_step(log_density: Callable[[Array], Array]) -> Array:
                key_level = jax.random.fold_in(key, turn.level)
                return slice_sampling.step(key_level, turn.chance, log_density)[0]

            # XLA does not vectorise arithmetic that it has fused with a slice.
            has, block_on = jax.lax.optimization_barrier(
                ([~g.lacks[:, turn.level] for g in groups], [on[g.owner] for g in groups])
            )
            failed = [n - (h & m) for n, h, m in zip(failed, has, block_on, strict=True)]
            new = self._move_level(slice_step, turn, odds, [n == 0 for n in failed], has)
            failed = [
                n + (h & new.on[g.owner]) for n, h, g in zip(failed, has, groups, strict=True)
            ]
            return failed, new

        failed = [
            fold(jnp.add, (~g.lacks & on[:, None, g.owner]).astype("int16"), 1) for g in groups
        ]
        return jax.lax.scan(move, failed, (turns, on))[1]

    def _by_bits(self, key: PRNGKeyArray, turns: Turn, odds: Odds, on: Array) -> Switches:
        """The GPU's form, which rewrites nothing but each subject's screens between two levels.

        A set of levels is held as the bits of a few words, which are an array's first axis.
        """
        groups, (word, place) = self.tasks.groups, np.divmod(np.arange(len(on)), 32)
        bits = jnp.asarray((np.arange(word[-1] + 1)[:, None] == word) << place, jnp.uint32)
        held = [
            jnp.where(g.lacks, 0, bits[:, None, :, None, None]).sum(2, dtype=bits.dtype)
            for g in groups
        ]

        def meet(first: Array, second: Array) -> Array:
            return fold(jnp.bitwise_or, first & second) != 0

        def move(screens: Array, step: tuple[Turn, slices.Tries]) -> tuple[Array, Array]:
            turn, tries = step
            bit = bits[:, turn.level, None]
            others = screens & ~bit
            passes = [
                ~meet(levels, g.of_owner(others)[:, None, None])
                for levels, g in zip(held, groups, strict=True)
            ]
            has = [meet(levels, bit[:, None, None]) for levels in held]
            new = self._move_level(partial(slices.first_in_slice, tries), turn, odds, passes, has)
            return jnp.where(new.on, others | bit, others), new.chance

        # A level's probability stays as it is until its turn, so all the tries are laid out now.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, turns.level)
        tries = jax.vmap(slices.laid_out)(keys, turns.chance)
        screens = jnp.where(on, bits[..., None], 0).sum(1, dtype=bits.dtype)
        screens, chance = jax.lax.scan(move, screens, (turns, tries))
        return Switches(chance, meet(screens[:, None], bits[..., None]))

    def _move_switches(self, key: PRNGKeyArray, coefficients: Array, rule: Switches) -> Switches:
        """Update one level at a time. Both forms make the same move."""
        key_on, key_probability = jax.random.split(key)
        uniforms = open_uniform(key_on, rule.on.shape, coefficients.dtype)
        turns = Turn(jnp.arange(len(uniforms)), uniforms, rule.chance)
        odds = screening.relative_odds(self.tasks, coefficients)
        form = self._by_bits if on_gpu() else self._by_counts
        return form(key_probability, turns, odds, rule.on)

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
