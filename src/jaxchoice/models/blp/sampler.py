"""The default sampler: HMC with the factors integrated out, and then a draw of the factors.

Each evaluation of the posterior inverts every period's shares, so most steps are taken on a
surrogate, which warm-up fits. An MCMC iteration (a *sweep*) makes one of two moves. A *trajectory*
follows the surrogate's dynamics, corrected at intervals by the posterior's gradient. A *leap* makes
several HMC *transitions* on the surrogate, and then accepts or rejects their end under the
posterior. `kernels.guided_hmc` explains why both are exact.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxchoice._xla import across_chains
from jaxchoice.kernels import guided_hmc, hmc
from jaxchoice.kernels.metric import Metric, Values, refined, widest
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.kernels.trees import where_all
from jaxchoice.models.blp.common import ShareSampler
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.blp.integration.cells import Solution, starting_from
from jaxchoice.models.blp.integration.nodes import Rule
from jaxchoice.models.blp.moves.surrogate import Surrogate, has_many_tastes
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.protocol import Draws, Spread

# The target acceptance rates of a trajectory on the posterior, and of a transition on the
# surrogate, whose steps are cheap.
TARGET_ACCEPTANCE = 0.8, 0.95
# The length of a transition on the surrogate: somewhat over a quarter of a whitened normal's
# period.
TRAJECTORY = 2.0
# A trajectory whose log density falls by this much more than the dimension has diverged.
DIVERGENCE = 1000.0
HISTORY = 256
# A move holds several copies of each vectorised chain's inverse Jacobians. If one copy for all the
# chains would be larger than this, every inversion starts from the Jacobians at the mode instead.
MOST_JACOBIAN_BYTES = 2**29
# The metric is left alone in the last of warm-up, so that the step size can settle.
LAST_REFINEMENT = 0.85
# One iteration in this many is a trajectory and the others are leaps. The first period applies
# while the surrogate is on trial, and the second once leaps are accepted at `GOOD_ACCEPTANCE`.
# Trajectories take a chain out of places where the surrogate is poor. For that they need only be
# short, but they must come at regular intervals.
PERIOD_ON_TRIAL, PERIOD_IF_GOOD, GOOD_ACCEPTANCE = 3, 8, 0.5
# A trajectory's length between good leaps. Otherwise it is a share of a transition's, since one
# that ended across the mode would be as far from it as before, and the tails would mix slowly.
BETWEEN_LEAPS, SHARE_OF_A_TRANSITION = 1.2, 0.85
# With many tastes the posterior has long, curved ridges, along which trajectories only creep. So
# transitions on the surrogate are this many times longer, and leaps pay at this lower acceptance.
ALONG_RIDGES, GOOD_ON_RIDGES = 2.0, 0.2


class State(NamedTuple):
    """One chain."""

    position: Float[Array, " dim"]
    path: Float[Array, "market step state"]
    log_density: Float[Array, ""]
    gradient: Float[Array, " dim"]  # NaN after a leap, once warm-up is over
    utility: Float[Array, "block cell product"]
    step_size: Float[Array, "2"]  # on the posterior, and on the surrogate
    troubles: Int[Array, "2"]  # failed inversions and divergences since warm-up
    # Whether the latest trajectory diverged, and the share of the latest leap's transitions that
    # did. Each stands until the next move of its kind, so that its mean over draws is its rate.
    diverged: Float[Array, "2"]
    # A ring buffer of positions and gradients: those of the states, and then those of the
    # proposals.
    history: Float[Array, "4 recent dim"]
    sweeps: Int[Array, ""]


class HmcSampler(ShareSampler):
    """See `jaxchoice.models.protocol.Sampler`."""

    metric: Metric
    at_mode: Metric
    length: Float[Values, ""]  # of a transition on the surrogate, on average
    surrogate: Surrogate
    trajectory_period: Int[Values, ""]
    # The inversions' solution at the mode, from which each move's first inversion starts.
    utility_at_mode: Float[Values, "block cell product"]
    inverse_at_mode: Float[Values, "block cell product product"]
    # Whether gradients come from float32. It takes longer to compile, so it is kept for models with
    # many tastes, whose trajectories take many gradients.
    low_precision_gradients: bool = eqx.field(static=True)

    @classmethod
    def start(
        cls, target: Target, report: Report, rule: Rule, positions: list[np.ndarray]
    ) -> tuple[Self, list[State]]:
        """A sampler and states of the right shapes, for `locate` to complete."""
        shared, markets, dim = target.shared, target.panel.rows.size, positions[0].size
        per_market, rows = (dim - shared) // markets, target.panel.offset.shape
        metric = Metric(
            np.eye(shared),
            np.zeros((markets, per_market, shared)),
            np.tile(np.eye(per_market), (markets, 1, 1)),
        )
        other_fields: Any = (
            *(np.zeros(target.panel.gram.shape[:3]), np.zeros(()), np.zeros(dim), np.zeros(rows)),
            np.array([1.6, 0.5]) * dim**-0.25,
            np.zeros(2, int),
            np.zeros(2),
            np.zeros((4, HISTORY, dim)),
            np.array(0),
        )
        tuning: Any = (
            *(metric, metric, np.array(TRAJECTORY)),
            *(Surrogate.rough(np.zeros(dim), metric), np.array(PERIOD_ON_TRIAL)),
            *(np.zeros(rows), np.broadcast_to(np.nan, (*rows, rows[-1]))),
            rule.shifted and has_many_tastes(target),
        )
        states = [State(position, *other_fields) for position in positions]  # type: ignore[arg-type]
        return cls(*cls.unsettled(target, report, rule), *tuning), states

    def locate(
        self, states: list[State], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[State]]:
        sampler, search = self.search(states, rng, spread)
        _, target, mode, metric = search.peak
        walker = Walker(target, mode.utility)
        sampler = replace(
            sampler,
            metric=metric,
            at_mode=metric,
            surrogate=Surrogate.at_mode(target, mode, metric),
            utility_at_mode=walker(mode.position).utility,
            inverse_at_mode=walker.solution.inverse,
        )
        kept = "position", "log_density", "gradient", "utility"
        return sampler, [
            state._replace(**{name: getattr(point, name) for name in kept})
            for state, point in zip(states, search.points, strict=True)
        ]

    def divisible(self) -> tuple[PyTree, ...]:
        return *super().divisible(), self.utility_at_mode, self.inverse_at_mode

    def starting_at(self, utility: Float[Values, "block cell product"]) -> Solution:
        """A start for the inversions at these mean utilities, with the Jacobians at the mode."""
        start = starting_from(self.target.panel.cells, jnp.asarray(utility))
        return start._replace(inverse=jnp.asarray(self.inverse_at_mode))

    @property
    def _keeps_jacobians(self) -> bool:
        """Whether a chain carries its inverse Jacobians from one evaluation to the next."""
        chains = across_chains.count()
        return chains == 1 or chains * self.inverse_at_mode.nbytes <= MOST_JACOBIAN_BYTES

    def _carried(self, solution: Solution) -> Solution:
        """What is kept of a solution, as a start for the next."""
        return solution if self._keeps_jacobians else solution._replace(inverse=jnp.zeros(0))

    def _evaluate(
        self, position: Array, start: Solution, needs_value: Array, needs_gradient: Array
    ) -> tuple[Float[Array, ""], Float[Array, " dim"], Solution]:
        """The log density and its gradient. One that is not needed may be approximate, or NaN."""

        def exactly(start: Solution, known: Array) -> tuple[Array, Array, Solution]:
            start = start if self._keeps_jacobians else self.starting_at(start.utility)
            value, pull_back, solution = jax.vjp(
                lambda position: self.target.log_density(position, start), position, has_aux=True
            )
            missing = needs_gradient & ~jnp.isfinite(known).all()
            gradient = across_chains.only_if(missing, lambda: pull_back(jnp.ones(()))[0], known)
            return value, gradient, self._carried(solution)

        def in_low_precision() -> tuple[Array, Array, Solution]:
            # A low-precision answer depends on its start, and a reversible move must not.
            (value, solution), gradient = jax.value_and_grad(self.target.log_density, has_aux=True)(
                position, self.starting_at(self.utility_at_mode), True
            )
            return value, gradient, where_all(jnp.isfinite(value), self._carried(solution), start)

        unknown = jnp.nan * position
        if not self.low_precision_gradients:
            return exactly(start, unknown)
        approximate = jax.lax.cond(
            needs_gradient, in_low_precision, lambda: (unknown[0], unknown, start)
        )
        enough = ~needs_value & jnp.isfinite(approximate[1]).all()
        return across_chains.only_if(
            ~enough, lambda: exactly(approximate[2], approximate[1]), approximate
        )

    def _propose(self, key: PRNGKeyArray, state: State, leap: Array, learning: Array) -> MoveInfo:
        """Make a leap or a trajectory.

        Each point's cache holds the gradient, the inversions' solution and a count of failures.
        """
        lowest = state.log_density - DIVERGENCE - state.position.size

        def point(value: Array, gradient: Array, solution: Solution, failures: Array) -> hmc.Point:
            whitened_gradient = jnp.where(value > lowest, self.metric.pull(gradient), jnp.nan)
            return hmc.Point(value, whitened_gradient, (gradient, solution, failures))

        def posterior(shift: Array, previous: hmc.Point, last: Array) -> hmc.Point:
            _, start, failures = previous.cache

            def afresh() -> hmc.Point:
                position = state.position + self.metric.shift(shift)
                value, gradient, solution = self._evaluate(position, start, last, learning | ~leap)
                return point(value, gradient, solution, failures + (~solution.converged).sum())

            # A trajectory that has failed or diverged stays so, and is rejected.
            lost = previous._replace(log_density=jnp.nan * previous.log_density)
            return across_chains.only_if(jnp.isfinite(shift).all(), afresh, lost)

        metric = self.metric.for_the_device()
        guide = self.surrogate._replace(whitening=self.surrogate.whitening.for_the_device())

        def surrogate(shift: Array) -> Array:
            return guide.log_density(self.target, state.position + metric.shift(shift))

        # A leap ends nearer to the mode than to where it began.
        start = self.starting_at(jnp.where(leap, self.utility_at_mode, state.utility))
        first = point(state.log_density, state.gradient, self._carried(start), jnp.array(0))
        good = self.trajectory_period == PERIOD_IF_GOOD
        trajectory = jnp.where(good, BETWEEN_LEAPS, SHARE_OF_A_TRANSITION * self.length)
        transition = self.length * (ALONG_RIDGES if has_many_tastes(self.target) else 1)
        step_sizes = across_chains.first(state.step_size)  # vectorised chains tune them together
        plan = guided_hmc.Plan(leap, jnp.where(leap, transition, trajectory), *step_sizes)
        return guided_hmc.step(key, hmc.HmcState.at_zero(first), posterior, surrogate, plan)[1]

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        key_move, key_path = jax.random.split(key)
        # Every chain has made as many sweeps, so vectorised chains all make the same move.
        sweeps = across_chains.first(state.sweeps)
        leap = sweeps % self.trajectory_period > 0
        acceptance, proposal = self._propose(key_move, state, leap, gain > 0)
        shift, end, accepted, evaluations, inner, inner_divergence = proposal
        end_gradient, solution, failures = end.cache
        proposed = state.position + self.metric.shift(shift)
        position, log_density, gradient, utility = where_all(
            accepted,
            (proposed, end.log_density, end_gradient, solution.utility),
            (state.position, state.log_density, state.gradient, state.utility),
        )
        # A failed inversion rejects a trajectory too, but has a warning of its own.
        diverged = (acceptance == 0) & (failures == 0) & ~leap
        # A proposal far below the chain would spend the emulator on a place that does not matter.
        plausible = end.log_density > state.log_density - 10 - 3 * position.size**0.5
        history_entry = position, gradient, proposed, jnp.where(plausible, end_gradient, jnp.nan)
        kind = jnp.stack([~leap, leap])
        step_size = hmc.adapt_step_size(
            state.step_size,
            across_chains.mean(jnp.stack([acceptance, inner])),
            gain * kind,
            jnp.array(TARGET_ACCEPTANCE),
        )
        state = State(
            position,
            self.target.draw_path(key_path, utility, self.target.variances(position)),
            *(log_density, gradient, utility, step_size),
            jnp.where(gain > 0, 0, state.troubles + jnp.stack([failures, diverged])),
            jnp.where(kind, jnp.stack([diverged, inner_divergence]), state.diverged),
            state.history.at[:, sweeps % HISTORY].set(jnp.stack(history_entry)),
            state.sweeps + 1,
        )
        return state, {
            "accept_hmc": acceptance,
            "lp": log_density,
            "leap": leap.astype(int),
            "n_steps": evaluations,
            "step_size": step_size[0],
            "surrogate_step_size": step_size[1],
            "failed_inversions": state.troubles[0],
            "divergences": state.troubles[1],
            "diverged_hmc": state.diverged[0],
            "diverged_leap": jnp.where(self.trajectory_period > 1, state.diverged[1], 0),
        }

    def _with_refined_metric(self, states: list[State]) -> Self:
        sweeps = int(states[0].sweeps)
        recent = np.arange(max(sweeps // 3, sweeps - HISTORY, 5), sweeps) % HISTORY
        if not recent.size:
            return self
        history = np.concatenate([state.history[:2, recent] for state in states], axis=1)
        metric = refined(self.at_mode, *history)
        return replace(
            self, metric=metric, length=np.array(TRAJECTORY * widest(metric, history[0]))
        )

    def _with_fitted_surrogate(self, states: list[State]) -> Self:
        """Refit the surrogate to recent proposals, since rejected ones show where it is wrong."""
        sweeps = int(states[0].sweeps)
        recent = np.arange(max(sweeps - HISTORY, sweeps // 5), sweeps) % HISTORY
        proposals = np.stack([state.history[2:, recent] for state in states], axis=2)
        positions, gradients = proposals[:, np.isfinite(proposals).all((0, 3))]
        return replace(self, surrogate=self.surrogate.fitted(self.target, positions, gradients))

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        few = list(hmc.measured_chains(states))
        sampler = self._with_refined_metric(few) if progress <= LAST_REFINEMENT else self
        leaps = stats["accept_hmc"][stats["leap"] > 0]
        enough = GOOD_ON_RIDGES if has_many_tastes(self.target) else GOOD_ACCEPTANCE
        good = leaps.size > 0 and leaps.mean() > enough
        period = PERIOD_IF_GOOD if good else PERIOD_ON_TRIAL if progress < 1 else 1
        sampler = replace(sampler._with_fitted_surrogate(few), trajectory_period=np.array(period))
        # Chains share a metric, so their mean step size is less noisy than any one's.
        steps = np.log([stats["step_size"], stats["surrogate_step_size"]])
        step_size = np.exp(steps[..., steps.shape[2] // 2 :].mean((1, 2)))
        return sampler, [state._replace(step_size=step_size) for state in states]
