"""The clustered logit's default sampler."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxchoice.kernels.hmc import adapt_pooled_step_size, measured_chains, tuning_memory
from jaxchoice.kernels.move import divergent_share
from jaxchoice.models.clustered import growth
from jaxchoice.models.clustered.density import Cases
from jaxchoice.models.clustered.moves import clusterings, random_slopes, trajectory
from jaxchoice.models.clustered.state import Expected, Information, Panel, Prior, State
from jaxchoice.models.protocol import Draws
from jaxchoice.random import categorical

SIDES = "outcome", "level"
TRAJECTORY_LENGTH, MOST_STEPS = 2.5, 40
# Tabulated cases are so cheap that a sweep makes several trajectories, with these multiples of that
# length. Long ones cross the tails of coefficients that the data bound on one side only. Unequal
# ones cannot all bring a coefficient back to where it began.
TABULATED_LENGTHS = 2.9, 1.7, 1.0
# A small sd of random slopes ranges far more widely than its curvature at one state suggests.
LENGTH_WITH_RANDOM_SLOPES = 5.0
# A split of outcomes may gain nothing until the levels split too, and the reverse. So this share
# of warm-up favours splits, by a bonus that fades.
SEARCH, FIRST_BONUS = 0.5, 2.0
# The truncation is too tight if the last cluster is in use in more of the draws than this.
OVERFLOW_SHARE = 0.05
# Past this many, correlations are not kept at every draw.
MOST_CORRELATIONS = 5000


class Scales(NamedTuple):
    """The centres and scales that standardise the regressors for the sampler."""

    centre: Float[Array, " control"]  # the means of the user's controls
    slopes: Float[Array, "control control"]  # the user's slopes are the sampler's times this
    random: Float[Array, ""]
    random_centre: Float[Array, " other"]  # where the constants have their prior


class ClusteredSampler(eqx.Module):
    """See `jaxchoice.models.protocol.Sampler`."""

    cases: Cases
    expected: Expected
    prior: Prior
    panel: Panel | None
    information: Information | None  # for the default sampler's random slopes
    scales: Scales
    steps: Int[Array, ""]
    bonus: Float[Array, ""]
    # Each side's rounds of reallocation. There are none, and so none to compile, unless warm-up
    # finds a need. Only the arrays' lengths matter: a checkpoint would not save a static number.
    rounds: tuple[Int[Array, " outcome_round"], Int[Array, " level_round"]]
    growing: tuple[bool, bool] = eqx.field(static=True)  # whether each truncation may be raised
    # The factors and the loadings mix slowly given each other. Drawing them needs no pass over the
    # cases, so each iteration does it this many times.
    population_draws: ClassVar[int] = 10
    reallocates: ClassVar[bool] = True

    def _extra(self, state: State) -> Array | None:
        if self.panel is None or state.random is None:
            return None
        return self.panel.extra(state.random)

    def move_coefficients(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        """HMC on all the continuous unknowns: one trajectory, or several where they are cheap."""
        fixed = self.cases, self.expected, self.prior, self.panel, self.information

        def follow(state: State, task: tuple[PRNGKeyArray, Array]) -> tuple[State, Array]:
            state, rate = trajectory.move(task[0], *fixed, state, task[1])
            size = adapt_pooled_step_size(state.step_size, rate, gain, 0.8)
            return state._replace(step_size=size), rate

        if self.cases.repeats is None:
            state, rates = follow(state, (key, self.steps))
        else:
            steps = jnp.ceil(self.steps * jnp.array(TABULATED_LENGTHS)).astype(self.steps.dtype)
            state, rates = jax.lax.scan(follow, state, (jax.random.split(key, steps.size), steps))
        diverged = divergent_share(rates)
        return state, {"accept_coefficients": rates.mean(), "diverged_coefficients": diverged}

    def move_labels(
        self, key: PRNGKeyArray, state: State, bonus: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        """The default moves on whichever sides are clustered."""
        coefficients, concentrations = state.coefficients, state.concentrations
        stats: dict[str, Array] = {}
        moves, extra = (clusterings.move_outcomes, clusterings.move_levels), self._extra(state)
        for side, key_side in enumerate(jax.random.split(key)):
            if self.prior[-2:][side] is not None:
                coefficients, concentration, rates = moves[side](
                    key_side,
                    self.cases,
                    self.prior,
                    coefficients,
                    concentrations[side],
                    extra,
                    bonus,
                    self.rounds[side].size,
                )
                stats |= {f"{SIDES[side]}_{move}": rate for move, rate in rates.items()}
                concentrations = concentrations.at[side].set(concentration)
        return state._replace(coefficients=coefficients, concentrations=concentrations), stats

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        keys = jax.random.split(key, 3)
        state, stats = self.move_coefficients(keys[0], state, gain)
        state, jumps = self.move_labels(keys[1], state, self.bonus * (gain > 0))
        stats |= jumps
        if self.panel is not None and state.random is not None:
            draw = partial(random_slopes.draw_population, self.prior, self.panel)
            coefficients, random = jax.lax.fori_loop(
                0,
                self.population_draws,
                lambda turn, carry: draw(jax.random.fold_in(keys[2], turn), *carry),
                (state.coefficients, state.random),
            )
            state = state._replace(coefficients=coefficients, random=random)
        for side, used in self._clustered(state).items():
            stats[f"last_{side}_cluster"] = used[-1]
        return state, stats

    def _clustered(self, state: State) -> dict[str, Array]:
        sides = zip(SIDES, self.prior[-2:], state.coefficients.used, strict=True)
        return {side: used for side, distribution, used in sides if distribution is not None}

    def population(self, state: State) -> dict[str, Array]:
        """In the data's units. `beta` has the slopes, the levels' effects and any random mean."""
        slopes, offsets = (part[1:] for part in state.coefficients.by_outcome())
        slopes @= self.scales.slopes
        coefficients = state.coefficients
        terms = [
            slopes,
            coefficients.effects[coefficients.outcome_labels[1:]][:, coefficients.level_labels[1:]],
        ]
        values = {"constant": offsets[:, 0] - slopes @ self.scales.centre}
        if (random := state.random) is not None:
            terms.append(random.mean[:, None] / self.scales.random)
            values["constant"] -= random.mean / self.scales.random * self.scales.random_centre
            sd = jnp.sqrt(random.loadings**2 + random.uniqueness)
            values["sd"], unit = sd / self.scales.random, random.loadings / sd
            if 0 < sd.size * (sd.size - 1) // 2 <= MOST_CORRELATIONS:
                values["corr"] = jnp.outer(unit, unit)[np.triu_indices(sd.size, 1)]
        for side, used in self._clustered(state).items():
            values[f"{side}_clusters"] = used.sum()
            values[f"{side}_concentration"] = state.concentrations[SIDES.index(side)]
        return values | {"beta": jnp.hstack(terms)}

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        coefficients, keys = state.coefficients, jax.random.split(key, 3)
        # A spare column holds what a new level gets where levels are not clustered.
        spare = coefficients._replace(effects=jnp.pad(coefficients.effects, ((0, 0), (0, 1))))
        column: Any = coefficients.effects.shape[1]
        if self.prior.levels is not None:
            concentration = state.concentrations[1]
            weights = clusterings.draw_log_weights(
                keys[0], coefficients.level_labels, column, concentration
            )
            column = categorical(keys[1], weights)
        effects = self.prior.refresh_empty(keys[2], spare).effects[:, column]
        values = {
            "outcome_cluster": coefficients.outcome_labels.astype("int16"),
            "level_cluster": coefficients.level_labels.astype("int16"),
            "new_level_effect": effects[coefficients.outcome_labels[1:]],
        }
        if state.random is not None:
            values["coefficient"] = (state.random.own / self.scales.random).astype("float32")
            values["loading"] = state.random.loadings / self.scales.random
        return values

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        size = np.median([state.step_size for state in states])
        information = self.information
        length = TRAJECTORY_LENGTH if information is None else LENGTH_WITH_RANDOM_SLOPES
        steps: Any = np.array(np.clip(round(length / size), 2, MOST_STEPS))
        if information is not None:
            by_chain = (
                random_slopes.information(self.cases, self.panel, state.coefficients, state.random)
                for state in measured_chains(states)
            )
            information = _averaged(information, by_chain, progress)
        expected = self.expected
        if self.panel is None:
            sums = (
                trajectory.expected_sums(self.cases, s.coefficients)
                for s in measured_chains(states)
            )
            expected = _averaged(expected, sums, progress)
        bonus: Any = np.array(FIRST_BONUS * max(1 - progress / SEARCH, 0))
        tuned = replace(self, steps=steps, bonus=bonus, expected=expected, information=information)
        return tuned._grown(states, stats) if SEARCH + 0.1 < progress < 0.9 else (tuned, states)

    def _grown(self, states: list[State], stats: Draws) -> tuple[Self, list[State]]:
        """Start reallocating where clusters are many, and raise any truncation level that binds."""
        rounds: list[Any] = list(self.rounds)
        for side, distribution in enumerate(self.prior[-2:]):
            if distribution is None:
                continue
            clusters = float(np.mean([np.unique(s.coefficients[3 + side]).size for s in states]))
            if self.reallocates and not rounds[side].size:
                random = self.panel is not None
                rounds[side] = np.arange(
                    growth.reallocation_rounds(self.cases, side, clusters, random)
                )
            full = np.mean(stats.get(f"last_{SIDES[side]}_cluster", 0)) > 2 * OVERFLOW_SHARE
            # Reallocation spreads the labels further, so it may find a truncation too tight.
            if self.growing[side] and (full or rounds[side].size > self.rounds[side].size):
                units, current = self.cases.counts.shape[side], states[0].coefficients.effects.shape
                least = current[side] * 3 // 2 if full else current[side]
                truncation = max(least, growth.truncation_given(distribution, units, clusters))
                states = [growth.with_truncation(state, side, truncation) for state in states]
        return replace(self, rounds=(rounds[0], rounds[1])), states


def _averaged(estimate: PyTree, by_chain: Iterable[PyTree], progress: float) -> PyTree:
    """An estimate of curvature, with the chains' new measurements averaged in."""
    memory = tuning_memory(progress)
    return jax.tree.map(
        lambda old, *new: memory * np.array(old) + (1 - memory) * np.mean(new, 0),
        *(estimate, *by_chain),
    )
