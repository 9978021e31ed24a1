"""The mixture's default sampler."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice._xla.linalg import inverse_root
from jaxchoice.kernels import ghk, spike_slab
from jaxchoice.kernels.hmc import adapt_step_size, tuning_memory, varied
from jaxchoice.kernels.move import MoveInfo, divergent_share
from jaxchoice.kernels.spike_slab import Selection, Slab
from jaxchoice.models import relabelling
from jaxchoice.models.probit import starting
from jaxchoice.models.probit.moves import centred, flips, joint, last_item, one_sided, uncentred
from jaxchoice.models.probit.state import Answers, MixturePrior, State
from jaxchoice.models.probit.tuning import retuned
from jaxchoice.models.protocol import Draws, Spread

MOST_STEPS = 64


class MixtureSampler(eqx.Module):
    """See `jaxchoice.models.protocol.Sampler`."""

    # A correlation's marginal posterior can be many times as wide as its conditional one, so long
    # trajectories repay their cost.
    trajectory_length: ClassVar[float] = 6.0

    answers: Answers
    prior: MixturePrior
    steps: Int[Array, ""]  # of the joint move
    correlated: bool = eqx.field(static=True)
    selecting: bool = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    uniform_margins: bool = eqx.field(static=True)  # of the correlations' prior
    places: Int[Array, " item"]  # where each of the user's items is in `answers`
    dummies: Bool[Array, "group term"]  # see `one_sided.dummy_groups`

    def locate(
        self, states: list[State], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[State]]:
        def start(chain_rng: np.random.Generator) -> State:
            beta = starting.search(
                chain_rng, self.answers, self.prior, len(states[0].beta), self.starts
            )
            return starting.first_state(chain_rng, self.answers, self.prior, self.correlated, beta)

        return self, spread(start, rng.spawn(len(states))) if self.starts else states

    def masses(self, state: State) -> Float[Array, "segment term term"]:
        """The mass matrices of the coefficients in HMC."""
        return uncentred.beta_precisions(state) + one_sided.wall_precisions(self.dummies, state)

    def move_uncentred(
        self, key: PRNGKeyArray, state: State, inverse_roots: Array, steps: Int[Array, ""]
    ) -> tuple[State, Float[Array, " segment"]]:
        """From the utilities to their uniforms, through the moves on those, and back."""
        key_segments, key_steps, key_joint, key_flips = jax.random.split(key, 4)
        answers, steps = self.answers, varied(key_steps, steps)
        means = answers.means(state.beta, state.member)
        uniforms = ghk.uniforms_of(state.latents, means, inverse_roots, state.member, answers.signs)
        state, paths = uncentred.draw_segments(key_segments, answers, state, uniforms)
        # This move draws from the jointly uniform prior, so it is valid only under that.
        if not self.uniform_margins and len(answers.signs) > 1:
            key_joint, key_last = jax.random.split(key_joint)
            state, paths = last_item.draw_residual_sd(key_last, answers, state, paths)
        state, paths, acceptance = joint.move_jointly(
            key_joint, answers, self.masses(state), state, paths, steps, self.uniform_margins
        )
        path = paths.path
        if self.selecting:
            likelihood = partial(uncentred.likelihood, answers, state, paths.uniforms)
            state, path = flips.flip_terms(
                key_flips, likelihood, state.slab(self.prior), state, path
            )
        errors = ghk.own(state.member, state.roots @ path.shocks)
        return state._replace(latents=answers.means(state.beta, state.member) + errors), acceptance

    def move_segments(
        self, key: PRNGKeyArray, state: State
    ) -> tuple[State, Float[Array, "segment item item"], dict[str, Array]]:
        """The new state, its correlations' inverse Cholesky factors, and any acceptance rates."""
        keys = jax.random.split(key, 3)
        state, inverse = centred.draw_latents(keys[0], self.answers, state)
        state, acceptance = self.move_uncentred(keys[1], state, inverse, self.steps)
        state = one_sided.draw_coefficients(keys[2], self.answers, self.dummies, state)
        return state, inverse_root(state.roots @ state.roots.mT), {"joint": acceptance}

    def select(
        self, key: PRNGKeyArray, selection: Selection, gram: Array, cross: Array, slab: Slab
    ) -> tuple[Selection, MoveInfo]:
        """One segment's coefficients, and which of them are included."""
        move = spike_slab.step if self.selecting else spike_slab.block_step
        return move(key, selection, gram, cross, slab)

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        keys, answers = jax.random.split(key, 4), self.answers
        state, inverse, rates = self.move_segments(keys[0], state)
        selection, _ = jax.vmap(self.select, (0, 0, 0, 0, None))(
            jax.random.split(keys[1], len(state.beta)),
            Selection(state.beta, state.included),
            *centred.regressions(answers, state, inverse.mT @ inverse),
            state.slab(self.prior),
        )
        state = state._replace(beta=selection.coefficients, included=selection.included)
        if self.correlated:
            state, rates["correlation"] = centred.move_correlations(
                keys[2], answers, state, self.uniform_margins
            )
        state = centred.draw_hyperparameters(keys[3], self.prior, state)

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
        return values | {"membership": relabelling.watched(state.segment)}

    def details(self, key: PRNGKeyArray, state: State) -> dict[str, Array]:
        return {"membership": state.segment.astype("int8")}

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        states = retuned(self.answers, states, tuning_memory(progress))
        size = np.median([state.tuning.joint_step[state.segment] for state in states])
        steps: Any = np.array(np.clip(round(self.trajectory_length / size), 2, MOST_STEPS))
        return replace(self, steps=steps), states
