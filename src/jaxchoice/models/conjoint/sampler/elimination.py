"""The samplers of elimination by aspects. A subject's coefficients are its log weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla.platforms import on_gpu
from jaxchoice.models.conjoint.density import elimination, lifetimes, routes
from jaxchoice.models.conjoint.density.elimination import Paths, Task
from jaxchoice.models.conjoint.density.lifetimes import Pages
from jaxchoice.models.conjoint.density.routes import Routes
from jaxchoice.models.conjoint.moves import levels
from jaxchoice.models.conjoint.moves.warping import RareWarp
from jaxchoice.models.conjoint.sampler.shared import (
    JOINT_STRETCH,
    ConjointSampler,
    Likelihood,
    Rates,
    State,
)
from jaxchoice.models.tastes.state import Tastes
from jaxchoice.models.tastes.tuning import Trajectory

# About this many runs of the process are made at once, which keeps them in a core's cache.
RUNS_AT_ONCE = 8000
# Enough for a few chains to fill a GPU, and few enough for hundreds to fit in its memory.
RUNS_AT_ONCE_ON_GPU = 2**18
# With a none option the data say little about some aspects' sds and correlations, whose marginal
# posteriors are then this many times as wide as their conditional ones. A shorter trajectory only
# takes a random walk over them. This length is used where the cheap form of the likelihood is.
LONG_STRETCH = 12.0


def estimate(
    key: PRNGKeyArray,
    tasks: Task,
    attribute: Int[Array, " aspect"],
    grid: Float[Array, "simulation attribute"],
    weights: Float[Array, "task aspect"],
    places: Int[Array, "task place"],
) -> Float[Array, "task place"]:
    """Simulated choice probabilities, whose errors are independent over tasks.

    `grid` is a modified Latin hypercube sample (MLHS). Shuffling it for each task would cost more
    than simulating, so each task adds random shifts to it, modulo one. The result is again an MLHS.
    """

    def for_task(arguments: tuple[Task, Array, Array, Array]) -> Array:
        task, weights, places, shift = arguments
        uniforms = grid + shift
        uniforms -= uniforms >= 1
        return elimination.simulated_probabilities(task, attribute, weights, uniforms, places)

    shifts = jax.random.uniform(key, (len(weights), grid.shape[1]), grid.dtype)
    batch = max((RUNS_AT_ONCE_ON_GPU if on_gpu() else RUNS_AT_ONCE) // len(grid), 1)
    return jax.lax.map(for_task, (tasks, weights, places, shifts), batch_size=batch)


class EliminationSampler(ConjointSampler):
    """What the exact sampler and the simulated one both report."""

    def population(self, state: State) -> dict[str, Array]:
        # Only differences between log weights matter, so each is reported less their mean.
        tastes = self.prior.as_written(state.tastes)
        values = {"importance": jax.nn.softmax(tastes.coefficients).mean(0)}
        about_mean = tastes._replace(
            cholesky=tastes.cholesky - tastes.cholesky.mean(0)
        ).population()
        values["sd"] = about_mean["sd"]
        if tastes.beta.size > 2:  # two such differences are each other's negatives
            values["corr"] = about_mean["corr"]
        if tastes.upper_level is not None:
            values["covariate"] = (
                tastes.upper_level.covariate_effects.T
                - tastes.upper_level.covariate_effects.mean(1)
            )
        return values

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        identified = jax.nn.log_softmax(state.tastes.coefficients)
        return super().details(key, state) | {"coefficient": identified}


class ExactSampler(EliminationSampler):
    """HMC on the exact likelihood. It has no `rule`."""

    paths: Paths | Pages | Routes  # the first two are for a CPU, and the last for a GPU
    task_count: Int[Array, ""]

    def likelihood(self, rule: None) -> Likelihood:
        paths = self.paths

        def log_likelihood(log_weights: Array) -> Array:
            if isinstance(paths, Routes):
                return routes.log_likelihood(paths, log_weights)
            if isinstance(paths, Pages):
                return lifetimes.log_likelihood(paths, log_weights)
            logs = jnp.log(elimination.exact_probabilities(paths, log_weights))
            return jax.ops.segment_sum(logs, paths.outcome_owner, len(log_weights))

        return log_likelihood

    def sweep(self, key: PRNGKeyArray, state: State) -> tuple[Tastes, None, Rates]:
        key_leap, key_level = jax.random.split(key)
        tastes, rates = self.leap(key_leap, state)
        if not isinstance(self.paths, Routes):  # a GPU is spared this move's many small kernels
            tastes = levels.move_covariance(
                jax.random.fold_in(key, 2), self.prior.covariance, tastes
            )
        return levels.draw_mean(key_level, self.prior, tastes), None, rates

    def trajectory(self, states: list[State]) -> Trajectory:
        anchor = np.mean([state.tastes.beta for state in states], 0)
        free = np.asarray(self.prior.beta_variance) > 0
        warp = RareWarp.about(anchor, free, int(self.task_count))
        stretch = LONG_STRETCH if isinstance(self.paths, Pages) else JOINT_STRETCH
        return Trajectory(jointly=True, stretch=stretch, warp=warp)

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        log_likelihood = self.likelihood(None)(state.tastes.coefficients)
        return super().details(key, state) | {"log_likelihood": log_likelihood}
