"""What the three models' samplers share: the moves on the hierarchy, and their tuning."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice._xla.compiling import CPU_OPTIONS
from jaxchoice.kernels.hmc import (
    acceptance_probability,
    adapt_step_size,
    divergent_share,
    tuning_memory,
)
from jaxchoice.kernels.trees import single
from jaxchoice.models.protocol import Draws
from jaxchoice.models.tastes.moves import draw_population, move_tastes
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning
from jaxchoice.models.tastes.tuning import Information, Trajectory, preconditioners
from jaxchoice.random import open_uniform

# The paper tunes its random walks to this rate.
WALK_ACCEPTANCE = 0.5
# A noisy likelihood caps the rate, and must not drive the step to nothing.
SMALLEST_WALK = 0.02
# In the population's standard deviations. A wide nudge sees past kinks.
NUDGE = 0.1
# The population's marginal posterior is up to this many times as wide as its conditional one.
JOINT_STRETCH = 5.0

Likelihood = Callable[[Array], Array]
Rates = dict[str, Array]


class State(NamedTuple):
    """One chain. `rule` holds whatever the model has beyond the hierarchy."""

    tastes: Tastes
    rule: Any
    step_sizes: dict[str, Float[Array, " _"]]


def _score(likelihood: Likelihood, coefficients: Array) -> Score:
    value, pull_back = jax.vjp(likelihood, coefficients)
    return Score(value, pull_back(jnp.ones_like(value))[0], jnp.zeros(0, value.dtype))


def metropolis(key: PRNGKeyArray, log_ratio: Float[Array, " subject"]) -> tuple[Array, Array]:
    """Which subjects accept, and their mean probability of doing so, with the shape (1,)."""
    acceptance = acceptance_probability(log_ratio)
    accepted = open_uniform(key, log_ratio.shape, log_ratio.dtype) < acceptance
    return accepted, acceptance.mean(keepdims=True)


class ConjointSampler(eqx.Module):
    """See `jaxchoice.models.protocol.Sampler`. With no `tuning`, it makes the paper's moves."""

    prior: TastePrior
    tuning: Tuning | None
    # Whether the population's trajectory takes its forces in single precision.
    rough_forces: ClassVar[bool] = True

    def likelihood(self, rule: Any) -> Likelihood:
        """The smooth log likelihood of each subject's coefficients, for HMC."""
        raise NotImplementedError

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Any, Rates]:
        """The new tastes and rule, and each move's acceptance probabilities."""
        raise NotImplementedError

    def leap(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Rates]:
        """The default moves on the hierarchy."""
        assert self.tuning is not None
        exact, rounded = self.likelihood(state.rule), single(self).likelihood(single(state.rule))

        def rough(coefficients: Array, _: Array) -> Score:
            # Where single precision overflows, the prior alone steers.
            found = _score(rounded, single(coefficients))
            return Score(
                *(jnp.where(jnp.isfinite(x), x, 0).astype(coefficients.dtype) for x in found)
            )

        return move_tastes(
            key,
            lambda coefficients, _: _score(exact, coefficients),
            *(self.prior, self.tuning, state.tastes, state.step_sizes),
            rough if self.rough_forces else None,
        )

    def walk(
        self, key: PRNGKeyArray, state: State, likelihood: Likelihood, current: Array
    ) -> tuple[Tastes, Float[Array, " subject"], Rates]:
        """The paper's random walk and conjugate draws, and each subject's new log likelihood."""
        key_noise, key_accept, key_population = jax.random.split(key, 3)
        tastes = state.tastes
        old = solve_triangular(tastes.cholesky, tastes.deviations.T, lower=True).T
        new = old + state.step_sizes["walk"] * jax.random.normal(key_noise, old.shape, old.dtype)
        deviations = new @ tastes.cholesky.T
        proposed = likelihood(tastes._replace(deviations=deviations).coefficients)
        # A start that simulation finds impossible wanders under the prior until it is not.
        gain = jnp.where(jnp.isneginf(current) & jnp.isneginf(proposed), 0, proposed - current)
        accepted, rate = metropolis(key_accept, gain + (old**2 - new**2).sum(1) / 2)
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
            if self.tuning is None:
                size = adapt_step_size(sizes[move], rate, gain, WALK_ACCEPTANCE)
                sizes[move] = jnp.maximum(size, SMALLEST_WALK)
            else:
                sizes[move] = adapt_step_size(sizes[move], rate, gain)
        stats = {f"accept_{move}": rate.mean() for move, rate in rates.items()}
        if self.tuning is not None:
            stats |= {f"diverged_{move}": divergent_share(rate) for move, rate in rates.items()}
        return State(tastes, rule, sizes), stats

    def population(self, state: State) -> dict[str, Array]:
        return self.prior.as_written(state.tastes).population()

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        """All that prediction needs of the hierarchy."""
        tastes = self.prior.as_written(state.tastes)
        return {
            "coefficient": tastes.coefficients,
            "population_mean": tastes.beta,
            "population_root": tastes.cholesky,
        }

    def _information(self, state: State) -> Information:
        """Difference the gradient. Subjects are independent, so one nudge serves them all."""
        tastes = state.tastes
        here: Any = np.asarray(tastes.deviations)
        nudges = NUDGE * np.linalg.norm(tastes.cholesky, axis=1)
        first, *moved = (
            np.asarray(_gradient(self, state.rule, tastes._replace(deviations=at)))
            for at in (here, *(here + np.diag(nudges)[:, None]))
        )
        curvature = np.nan_to_num(nudges[:, None] * np.stack([first - m for m in moved], -1))
        values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
        own = (vectors * values.clip(0)[:, None]) @ vectors.mT / np.outer(nudges, nudges)
        # Clipping would add up to a large curvature in flat directions, such as a rare aspect's.
        fisher = np.nan_to_num(first[:, :, None] * first[:, None])
        return Information(own, np.zeros((*here.shape, 0)), np.zeros((0, 0)), fisher)

    def trajectory(self, states: list[State]) -> Trajectory:
        """For chains that stand at these states."""
        return Trajectory(jointly=True, stretch=JOINT_STRETCH)

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        if self.tuning is None:
            return self, states
        prior, previous = jax.device_get((self.prior, self.tuning))
        some, memory = states[:2], tuning_memory(progress)
        information = map(self._information, some)
        trajectory = self.trajectory(states)
        tuning = preconditioners(prior, some, information, previous, memory, trajectory)
        # These likelihoods are skewed, and one step does not cross a subject's long tail.
        steps: Any = np.maximum(tuning.subject_steps, 3)
        return replace(self, tuning=tuning._replace(subject_steps=steps)), states


def _subject_gradients(sampler: ConjointSampler, rule: Any, tastes: Tastes) -> Array:
    return _score(sampler.likelihood(rule), tastes.coefficients).coefficients * tastes.stretch


_gradient = jax.jit(_subject_gradients, compiler_options=CPU_OPTIONS)
