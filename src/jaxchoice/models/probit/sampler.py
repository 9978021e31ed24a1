"""The mixture's default sampler."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import ghk, spike_slab
from jaxchoice.kernels.hmc import adapt_step_size, tuning_memory, varied
from jaxchoice.kernels.move import MoveInfo, divergent_share
from jaxchoice.kernels.spike_slab import Selection, Slab
from jaxchoice.models.probit import starting
from jaxchoice.models.probit.moves import centred, flips, joint, uncentred
from jaxchoice.models.probit.state import Answers, MixturePrior, State
from jaxchoice.models.probit.tuning import retuned
from jaxchoice.models.protocol import Draws, Spread

# A correlation's marginal posterior can be many times as wide as its conditional one, so long
# trajectories repay their cost. With independent items, a quarter turn does.
TRAJECTORY_LENGTH, QUARTER_TURN = 6.0, 1.5
MOST_STEPS = 64
# Every draw keeps the segments of up to this many subjects, by which its labels are matched.
WATCHED_SUBJECTS = 1000


class MixtureSampler(eqx.Module):
    """See `jaxchoice.models.protocol.Sampler`."""

    answers: Answers
    prior: MixturePrior
    steps: Int[Array, ""]  # of the joint move
    correlated: bool = eqx.field(static=True)
    selecting: bool = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    uniform_margins: bool = eqx.field(static=True)  # of the correlations' prior
    places: Int[Array, " item"]  # where each of the user's items is in `answers`

    def locate(
        self, states: list[State], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[State]]:
        def start(chain_rng: np.random.Generator) -> State:
            beta = starting.search(
                chain_rng, self.answers, self.prior, len(states[0].beta), self.starts
            )
            return starting.first_state(chain_rng, self.answers, self.prior, self.correlated, beta)

        return self, spread(start, rng.spawn(len(states))) if self.starts else states

    def move_uncentred(
        self, key: PRNGKeyArray, state: State, inverse_roots: Array, steps: Int[Array, ""]
    ) -> tuple[State, Float[Array, " segment"]]:
        """From the utilities to their uniforms, through the moves on those, and back."""
        key_segments, key_steps, key_joint, key_flips = jax.random.split(key, 4)
        answers, steps = self.answers, varied(key_steps, steps)
        means = answers.means(state.beta, state.member)
        uniforms = ghk.uniforms_of(state.latents, means, inverse_roots, state.member, answers.signs)
        state, paths = uncentred.draw_segments(key_segments, answers, state, uniforms)
        state, paths, acceptance = joint.move_jointly(
            key_joint, answers, state, paths, steps, self.correlated, self.uniform_margins
        )
        if self.selecting:
            slab = state.slab(self.prior)
            state, paths = flips.flip_terms(key_flips, answers, slab, state, paths)
        errors = ghk.own(state.member, state.roots @ paths.path.shocks)
        return state._replace(latents=answers.means(state.beta, state.member) + errors), acceptance

    def move_segments(
        self, key: PRNGKeyArray, state: State, inverse_roots: Float[Array, "segment item item"]
    ) -> tuple[State, Float[Array, "segment item item"], dict[str, Array]]:
        """The new state, its correlations' inverse Cholesky factors, and any acceptance rates."""
        state, acceptance = self.move_uncentred(key, state, inverse_roots, self.steps)
        return state, inverse_root(state.roots @ state.roots.mT), {"joint": acceptance}

    def select(
        self, key: PRNGKeyArray, selection: Selection, gram: Array, cross: Array, slab: Slab
    ) -> tuple[Selection, MoveInfo]:
        """One segment's coefficients, and which of them are included."""
        return spike_slab.step(key, selection, gram, cross, slab)

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        keys, answers = jax.random.split(key, 5), self.answers
        means, member = answers.means(state.beta, state.member), state.member
        inverse = inverse_root(state.roots @ state.roots.mT)
        latents = ghk.redraw_latents(
            keys[0], state.latents, means, inverse.mT @ inverse, member, answers.signs
        )
        state = state._replace(latents=latents)
        state, inverse, rates = self.move_segments(keys[1], state, inverse)
        selection, _ = jax.vmap(self.select, (0, 0, 0, 0, None))(
            jax.random.split(keys[2], len(state.beta)),
            Selection(state.beta, state.included),
            *centred.regressions(answers, state, inverse.mT @ inverse),
            state.slab(self.prior),
        )
        state = state._replace(beta=selection.coefficients, included=selection.included)
        if self.correlated:
            state, rates["correlation"] = centred.move_correlations(
                keys[3], answers, state, self.uniform_margins
            )
        state = centred.draw_hyperparameters(keys[4], self.prior, state)

        # An empty segment says nothing of the steps that it will need once it has members.
        gains = gain * (state.counts > 0)
        sizes = {
            f"{move}_step": adapt_step_size(getattr(state.tuning, f"{move}_step"), rate, gains)
            for move, rate in rates.items()
        }
        stats = {f"accept_{move}": rate[state.counts.argmax()] for move, rate in rates.items()}
        for move, rate in rates.items():
            # An empty segment's steps are not tuned, and it gets exact draws from the prior.
            diverged = jax.vmap(divergent_share)(rate)
            stats[f"diverged_{move}"] = diverged.mean(where=state.counts > 0)
        stats["empty_segments"] = (state.counts == 0).sum()
        return state._replace(tuning=state.tuning._replace(**sizes)), stats

    def population(self, state: State) -> dict[str, Array]:
        """Labels are arbitrary here, until the problem's `relabel` has matched them."""
        values = {"beta": state.beta, "size": jnp.exp(state.log_sizes)}
        if self.selecting:
            values["inclusion"] = state.included
            values["inclusion_rate"] = jax.nn.sigmoid(state.inclusion_log_odds)
        if self.correlated:
            roots = state.roots[:, self.places]
            values["corr"] = (roots @ roots.mT)[:, *np.triu_indices(roots.shape[1], 1)]
        stride = -(-state.segment.size // WATCHED_SUBJECTS)
        return values | {"membership": state.segment[::stride].astype("int8")}

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        return {"membership": state.segment.astype("int8")}

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        states = retuned(self.answers, states, tuning_memory(progress))
        size = np.median([state.tuning.joint_step[state.segment] for state in states])
        length = TRAJECTORY_LENGTH if self.correlated else QUARTER_TURN
        steps: Any = np.array(np.clip(round(length / size), 2, MOST_STEPS))
        return replace(self, steps=steps), states
