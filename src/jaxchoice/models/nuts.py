"""BlackJAX's No-U-Turn sampler on any `Density`, as a `Sampler` that the engine can run.

Warm-up follows Stan's plan. Each chain adapts its step size by dual averaging. The mass matrix is
estimated from all the chains together, over windows that grow. On a GPU, every chain waits for the
longest trajectory, so once the chains have found the posterior they share one step size.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import nuts
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla import across_chains
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.density import Density
from jaxchoice.models.protocol import Draws, Settled, Spread
from jaxchoice.models.records import on_host

TARGET_ACCEPTANCE = 0.85
FIRST_STEP_SIZE = 0.1
# The shares of warm-up at which the mass matrix is estimated again, given this many new draws.
WINDOW_ENDS, FEWEST_DRAWS = (0.04, 0.1, 0.2, 0.4, 0.8), 10
# Before this share of warm-up, a chain that is still far out may need much smaller steps.
SHARED_STEP_FROM = 0.1
# With more coordinates than this, the mass matrix is diagonal.
MOST_DENSE = 150

_first_averages, _update_averages, _ = dual_averaging_adaptation(TARGET_ACCEPTANCE)


class NutsState(NamedTuple):
    """One chain."""

    position: Float[Array, " dim"]
    # These are kept here because drawing what the density has summed out takes a key.
    population: dict[str, Array]
    step_size: DualAveragingAdaptationState
    moments: WelfordAlgorithmState  # of the positions in this window of warm-up


def _fresh_tuning(
    step_size: float, inverse_mass: np.ndarray
) -> tuple[DualAveragingAdaptationState, WelfordAlgorithmState]:
    averages = _first_averages(step_size)._replace(log_step_size_avg=np.log(step_size))
    moments = np.zeros(len(inverse_mass)), np.zeros(inverse_mass.shape), np.zeros(())
    return jax.tree.map(lambda x: np.asarray(x, float), averages), WelfordAlgorithmState(*moments)


class NutsSampler(eqx.Module):
    """See `jaxchoice.models.protocol.Sampler`."""

    density: Density
    inverse_mass: Float[Array, "..."]  # a matrix, or its diagonal
    last_window_end: Float[Array, ""]

    def locate(
        self, states: list[NutsState], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[NutsState]]:
        positions = [np.asarray(state.position) for state in states]
        density, positions = self.density.locate(positions, rng, spread)
        states = [
            on_host(NutsState, x, *state[1:]) for x, state in zip(positions, states, strict=True)
        ]
        return replace(self, density=density), states

    def settled(self) -> Settled | None:
        return self.density.settled()

    def step(
        self, key: PRNGKeyArray, state: NutsState, gain: Float[Array, ""]
    ) -> tuple[NutsState, dict[str, Array]]:
        key_move, key_population = jax.random.split(key)
        averages, adapting = state.step_size, gain > 0
        size = jnp.exp(jnp.where(adapting, averages.log_step_size, averages.log_step_size_avg))
        log_density = jax.jit(lambda position: self.density.log_density(position))
        start = nuts.init(state.position, log_density)
        end, info = nuts.build_kernel()(key_move, start, log_density, size, self.inverse_mass)

        _, update_moments, _ = welford_algorithm(self.inverse_mass.ndim == 1)
        acceptance = info.acceptance_rate
        if across_chains.together():
            # `adapt` gives every chain the same step size, and the same acceptance keeps it so.
            sharing = self.last_window_end >= SHARED_STEP_FROM
            acceptance = jnp.where(sharing, across_chains.mean(acceptance), acceptance)
        adapted = (
            _update_averages(averages, acceptance),
            update_moments(state.moments, end.position),
        )
        unknowns = self.density.unknowns(end.position)
        state = NutsState(
            end.position,
            self.density.population(unknowns, key_population),
            *where_all(adapting, adapted, (averages, state.moments)),
        )
        return state, self.density.statistics(unknowns) | {
            "accept_nuts": info.acceptance_rate,
            "diverged_nuts": info.is_divergent.astype(size.dtype),
            "lp": end.logdensity,
            "n_steps": info.num_integration_steps,
            "step_size": size,
        }

    def population(self, state: NutsState) -> dict[str, Array]:
        return state.population

    def details(self, key: PRNGKeyArray, state: NutsState) -> dict[str, Array]:
        return self.density.details(self.density.unknowns(state.position), key)

    def adapt(
        self, states: list[NutsState], stats: Draws, progress: float
    ) -> tuple[Self, list[NutsState]]:
        due = any(self.last_window_end < end <= progress for end in WINDOW_ENDS)
        # The step size needs the rest of warm-up to settle on a new mass matrix.
        if not due or progress > 0.95 or states[0].moments.sample_size < FEWEST_DRAWS:
            return self, states
        count = sum(state.moments.sample_size - 1 for state in states)
        covariance = np.sum([state.moments.m2 for state in states], 0) / count
        if covariance.ndim == 2:  # few draws say little about many correlations
            trust = count / (count + 2 * len(covariance))
            covariance = trust * covariance + (1 - trust) * np.diag(covariance.diagonal())
        # A little of the old matrix keeps the new one positive if no chain has moved.
        inverse_mass = covariance + 1e-3 / count * np.asarray(self.inverse_mass)
        size = np.exp(np.mean([state.step_size.log_step_size_avg for state in states]))
        tuning = _fresh_tuning(size, inverse_mass)
        sampler = on_host(type(self), self.density, inverse_mass, np.array(progress))
        return sampler, [NutsState(*state[:2], *tuning) for state in states]


def start(
    density: Density, chains: int, rng: np.random.Generator
) -> tuple[NutsSampler, list[NutsState]]:
    """A sampler, and a dispersed first state for each chain, as `Problem.start` gives them."""
    density = jax.tree.map(np.asarray, density)
    keys = [jax.random.key(int(seed)) for seed in rng.integers(2**31, size=chains)]
    positions = [np.asarray(density.initial_position(key)) for key in keys]
    shapes = jax.eval_shape(
        lambda density, position, key: density.population(density.unknowns(position), key),
        *(density, positions[0], keys[0]),
    )
    population = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    inverse_mass = np.eye(density.size) if density.size <= MOST_DENSE else np.ones(density.size)
    tuning = _fresh_tuning(FIRST_STEP_SIZE, inverse_mass)
    sampler = on_host(NutsSampler, density, inverse_mass, np.zeros(()))
    return sampler, [on_host(NutsState, x, population, *tuning) for x in positions]
