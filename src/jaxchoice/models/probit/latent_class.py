"""The default sampler where the items are independent and each has only a threshold."""

from typing import Self

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.models.probit.moves import centred, tallied
from jaxchoice.models.probit.sampler import MixtureSampler
from jaxchoice.models.probit.state import State
from jaxchoice.models.protocol import Draws

# Where segments overlap, their members change slowly. A round is cheap, so a sweep has many.
ROUNDS = 16


class LatentClassSampler(MixtureSampler):
    """It works on tallies of the answers. It has no tuning, and never reads the utilities."""

    def step(
        self, key: PRNGKeyArray, state: State, gain: Float[Array, ""]
    ) -> tuple[State, dict[str, Array]]:
        tallies = tallied.tally(self.answers)

        def one_round(number: Array, state: State) -> State:
            keys = jax.random.split(jax.random.fold_in(key, number), 3)
            state = tallied.draw_coefficients(keys[0], tallies, state.slab(self.prior), state)
            state = centred.draw_hyperparameters(keys[1], self.prior, state)
            return tallied.draw_segments(keys[2], tallies, state)

        state = jax.lax.fori_loop(0, ROUNDS if len(state.beta) > 1 else 1, one_round, state)
        return state, {"empty_segments": (state.counts == 0).sum()}

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        return self, states
