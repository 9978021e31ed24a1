"""What the three models' samplers share: the moves on the hierarchy, and their tuning."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxchoice._xla.compiling import CPU_OPTIONS, GPU_OPTIONS
from jaxchoice._xla.platforms import on_gpu
from jaxchoice.kernels.hmc import adapt_pooled_step_size, tuning_memory
from jaxchoice.kernels.move import divergent_share
from jaxchoice.kernels.trees import single
from jaxchoice.models.protocol import Draws
from jaxchoice.models.tastes.moves import move_tastes
from jaxchoice.models.tastes.state import Score, TastePrior, Tastes, Tuning
from jaxchoice.models.tastes.tuning import Information, Trajectory, preconditioners

# The step of the finite differences that estimate curvature, in the population's standard
# deviations. It is wide so that it averages over kinks in the likelihood.
NUDGE = 0.1
# The population's marginal posterior is up to this many times as wide as its conditional one.
JOINT_STRETCH = 5.0

Likelihood = Callable[[Array], Array]
Scorer = Callable[[Array], Score]
Rates = dict[str, Array]


class State(NamedTuple):
    """One chain. `rule` holds whatever the model has beyond the hierarchy."""

    tastes: Tastes
    rule: PyTree
    step_sizes: dict[str, Float[Array, " _"]]


class ConjointSampler(eqx.Module):
    """The base of the three models' samplers. See `jaxchoice.models.protocol.Sampler`."""

    prior: TastePrior
    tuning: Tuning | None  # which only the default samplers need

    def likelihood(self, rule: PyTree) -> Likelihood:
        """The smooth log likelihood of each subject's coefficients, for HMC."""
        raise NotImplementedError

    def scorer(self, rule: PyTree) -> Scorer:
        """The `likelihood` with its gradient, by default from automatic differentiation."""
        likelihood = self.likelihood(rule)

        def score(coefficients: Array) -> Score:
            value, pull_back = jax.vjp(likelihood, coefficients)
            return Score(value, pull_back(jnp.ones_like(value))[0], jnp.zeros(0, value.dtype))

        return score

    @property
    def low_precision_gradients(self) -> bool:
        """Whether the gradients inside trajectories are computed in single precision."""
        return True

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, PyTree, Rates]:
        """Make one iteration. Returns the tastes, the rule and the acceptance probabilities."""
        raise NotImplementedError

    def leap(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, Rates]:
        """Make the default HMC and conjugate moves on the hierarchy, given the state's rule."""
        assert self.tuning is not None
        exact, rounded = self.scorer(state.rule), single(self).scorer(single(state.rule))

        def low_precision_score(coefficients: Array, _: Array) -> Score:
            # Where single precision overflows, only the prior's gradient guides the trajectory.
            score = rounded(single(coefficients))
            return Score(
                *(jnp.where(jnp.isfinite(x), x, 0).astype(coefficients.dtype) for x in score)
            )

        return move_tastes(
            key,
            lambda coefficients, _: exact(coefficients),
            *(self.prior, self.tuning, state.tastes, state.step_sizes),
            low_precision_score if self.low_precision_gradients else None,
        )

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        tastes, rule, rates = self.sweep(key, state)
        sizes = state.step_sizes | {
            move: adapt_pooled_step_size(state.step_sizes[move], rate, gain)
            for move, rate in rates.items()
        }
        stats = {f"accept_{move}": rate.mean() for move, rate in rates.items()}
        stats |= {f"diverged_{move}": divergent_share(rate) for move, rate in rates.items()}
        return State(tastes, rule, sizes), stats

    def population(self, state: State) -> dict[str, Array]:
        return self.prior.as_written(state.tastes).population()

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        """The individual-level draws, and all else that prediction needs of the hierarchy."""
        tastes = self.prior.as_written(state.tastes)
        return {
            "coefficient": tastes.coefficients,
            "population_mean": tastes.beta,
            "population_root": tastes.cholesky,
        }

    def _information(self, state: State) -> Information:
        """Estimate the likelihood's curvature by finite differences of its gradient.

        Subjects are independent, so a coefficient is nudged for all of them at once.
        """
        tastes = state.tastes
        deviations: Any = np.asarray(tastes.deviations)
        nudges = NUDGE * np.linalg.norm(tastes.cholesky, axis=1)
        points = deviations, *(deviations + np.diag(nudges)[:, None])
        if on_gpu():  # one call, which copies the data to the device once
            first, *moved = np.asarray(_gradients(self, state.rule, tastes, np.stack(points)))
        else:
            first, *moved = (
                np.asarray(_gradient(self, state.rule, tastes._replace(deviations=nudged)))
                for nudged in points
            )
        curvature = np.nan_to_num(nudges[:, None] * np.stack([first - m for m in moved], -1))
        values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
        clipped = (vectors * values.clip(0)[:, None]) @ vectors.mT / np.outer(nudges, nudges)
        # Summed over subjects, the clipped estimates would overstate the curvature in flat
        # directions, such as a rare aspect's. Sums use the outer products of the gradients instead.
        fisher = np.nan_to_num(first[:, :, None] * first[:, None])
        return Information(clipped, np.zeros((*deviations.shape, 0)), np.zeros((0, 0)), fisher)

    def trajectory(self, states: list[State]) -> Trajectory:
        """How the population's HMC move should run, for chains that are at these states."""
        return Trajectory(jointly=True, stretch=JOINT_STRETCH)

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        prior, previous = jax.device_get((self.prior, self.tuning))
        first_states, memory = states[:2], tuning_memory(progress)
        information = map(self._information, first_states)
        trajectory = self.trajectory(states)
        tuning = preconditioners(prior, first_states, information, previous, memory, trajectory)
        # These likelihoods are skewed, and one step does not cross a subject's long tail.
        steps: Any = np.maximum(tuning.subject_steps, 3)
        return replace(self, tuning=tuning._replace(subject_steps=steps)), states


def _subject_gradients(sampler: ConjointSampler, rule: PyTree, tastes: Tastes) -> Array:
    return sampler.scorer(rule)(tastes.coefficients).coefficients * tastes.stretch


_gradient = jax.jit(_subject_gradients, compiler_options=CPU_OPTIONS)


@partial(jax.jit, compiler_options=GPU_OPTIONS)
def _gradients(
    sampler: ConjointSampler,
    rule: PyTree,
    tastes: Tastes,
    points: Float[Array, "point subject term"],
) -> Float[Array, "point subject term"]:
    """The gradients at several values of the deviations, in turn so that little memory is used."""
    return jax.lax.map(
        lambda point: _subject_gradients(sampler, rule, tastes._replace(deviations=point)), points
    )
