"""The default sampler: HMC with the factors integrated out, and then a draw of the factors."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.kernels import hmc
from jaxchoice.kernels.metric import Metric, refined, widest
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.blp import modes
from jaxchoice.models.blp.cells import starting_from
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.reporting import Report, Reporting
from jaxchoice.models.protocol import Draws, Spread

TARGET_ACCEPTANCE = 0.8
# About a quarter of a whitened normal's period, once the step's own jitter is allowed for.
TRAJECTORY = 2.0
MOST_STEPS = 100
# A trajectory whose log density falls by this much more than the dimension has diverged.
DIVERGENCE = 1000.0
HISTORY = 256
# The metric is left alone in the last of warm-up, so that the step size can settle.
LAST_REFINEMENT = 0.85


class State(NamedTuple):
    """One chain."""

    position: Float[Array, " dim"]
    path: Float[Array, "market step state"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " dim"]
    utility: Float[Array, "block cell product"]
    step_size: Float[Array, ""]
    troubles: Int[Array, "2"]  # failed inversions and divergences since warm-up
    history: Float[Array, "2 recent dim"]  # a ring of positions and gradients
    sweeps: Int[Array, ""]


class HmcSampler(Reporting):
    """See `jaxchoice.models.protocol.Sampler`."""

    metric: Metric
    at_mode: Metric
    length: Float[Array, ""]  # of a trajectory, on average

    @classmethod
    def start(
        cls, target: Target, report: Report, positions: list[np.ndarray]
    ) -> tuple[Self, list[State]]:
        """A sampler and states of the right shapes, for `locate` to complete."""
        shared, markets, dim = target.shared, target.panel.rows.size, positions[0].size
        own = (dim - shared) // markets
        metric = Metric(
            np.eye(shared), np.zeros((markets, own, shared)), np.tile(np.eye(own), (markets, 1, 1))
        )
        shapes: Any = target.panel.gram.shape[:3], (), dim, target.panel.offset.shape
        rest: Any = (
            *map(np.zeros, shapes),
            np.array(0.8 * dim**-0.25),
            np.zeros(2, int),
            np.zeros((2, HISTORY, dim)),
            np.array(0),
        )
        length: Any = np.array(TRAJECTORY)
        states = [State(position, *rest) for position in positions]  # type: ignore[arg-type]
        return cls(target, report, metric, metric, length), states

    def locate(
        self, states: list[Any], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[State]]:
        metric, starts = modes.locate(self.target, [s.position for s in states], rng, spread)
        kept = "position", "log_density", "gradient", "utility"
        return replace(self, metric=metric, at_mode=metric), [
            state._replace(**{name: getattr(start, name) for name in kept})
            for state, start in zip(states, starts, strict=True)
        ]

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        key_length, key_move, key_path = jax.random.split(key, 3)
        length = self.length * jax.random.uniform(key_length, minval=0.6, maxval=1.4)
        steps = jnp.minimum(jnp.ceil(length / state.step_size), MOST_STEPS).astype(int)
        lowest = state.log_density - DIVERGENCE - state.position.size
        differentiate = jax.value_and_grad(self.target.log_density, has_aux=True)

        def point(value: Array, gradient: Array, solution: Any, failures: Array) -> hmc.Point:
            force = jnp.where(value > lowest, self.metric.pull(gradient), jnp.nan)
            return hmc.Point(value[None], force[None], (gradient, solution, failures))

        def evaluate(shift: Array, previous: hmc.Point) -> hmc.Point:
            _, start, failures = previous.cache

            def afresh() -> hmc.Point:
                position = state.position + self.metric.shift(shift[0])
                (value, solution), gradient = differentiate(position, start)
                return point(value, gradient, solution, failures + (~solution.converged).sum())

            # A trajectory that has failed or diverged stays so, and is rejected.
            return jax.lax.cond(jnp.isfinite(shift).all(), afresh, lambda: previous)

        solution = starting_from(self.target.panel.cells, state.utility)
        first = point(state.log_density, state.gradient, solution, jnp.array(0))
        shift, end, acceptance, accepted = hmc.hmc_proposal(
            key_move, evaluate, first, state.step_size[None], steps
        )
        gradient, solution, failures = end.cache
        moved = state.position + self.metric.shift(shift[0])
        position, log_density, gradient, utility = where_all(
            accepted[0],
            (moved, end.log_density[0], gradient, solution.utility),
            (state.position, state.log_density, state.gradient, state.utility),
        )
        diverged = ~jnp.isfinite(end.gradient).all() & (failures == 0)
        troubles = jnp.where(gain > 0, 0, state.troubles + jnp.stack([failures, diverged]))
        step_size = hmc.adapt_step_size(state.step_size[None], acceptance, gain, TARGET_ACCEPTANCE)
        state = State(
            position,
            self.target.draw_path(key_path, utility, self.target.variances(position)),
            *(log_density, gradient, utility, step_size[0], troubles),
            state.history.at[:, state.sweeps % HISTORY].set(jnp.stack([position, gradient])),
            state.sweeps + 1,
        )
        return state, {
            "accept_hmc": acceptance[0],
            "lp": log_density,
            "n_steps": steps,
            "step_size": state.step_size,
            "failed_inversions": troubles[0],
            "divergences": troubles[1],
            # A failed inversion rejects a trajectory too, but has a warning of its own.
            "diverged_hmc": hmc.divergent_share(acceptance) * (failures == 0),
        }

    def adapt(self, states: list[Any], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        sweeps, sampler = int(states[0].sweeps), self
        recent = np.arange(max(sweeps // 3, sweeps - HISTORY, 5), sweeps) % HISTORY
        if recent.size and progress <= LAST_REFINEMENT:
            history = np.concatenate([state.history[:, recent] for state in states], axis=1)
            metric = refined(self.at_mode, *history)
            length: Any = np.array(TRAJECTORY * widest(metric, history[0]))
            sampler = replace(self, metric=metric, length=length)
        # Chains share a metric, so their mean step size is less noisy than any one's.
        steps = np.log(stats["step_size"])
        step_size = np.exp(steps[:, steps.shape[1] // 2 :].mean())
        return sampler, [state._replace(step_size=np.array(step_size)) for state in states]
