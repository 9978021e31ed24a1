"""The sampler of Kim, DeSarbo and Fong (2018), whose moves all take the utilities as given."""

from typing import Self

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels import spike_slab
from jaxchoice.kernels.move import MoveInfo
from jaxchoice.kernels.spike_slab import Selection, Slab
from jaxchoice.models.probit.moves import centred
from jaxchoice.models.probit.sampler import MixtureSampler
from jaxchoice.models.probit.state import State
from jaxchoice.models.protocol import Draws


class PublishedSampler(MixtureSampler):
    """It makes no joint move, and draws one coefficient at a time."""

    def move_segments(
        self, key: PRNGKeyArray, state: State
    ) -> tuple[State, Float[Array, "segment item item"], dict[str, Array]]:
        key_latents, key_segments = jax.random.split(key)
        state, inverse = centred.draw_latents(key_latents, self.answers, state)
        return centred.draw_segments(key_segments, self.answers, state, inverse), inverse, {}

    def select(
        self, key: PRNGKeyArray, selection: Selection, gram: Array, cross: Array, slab: Slab
    ) -> tuple[Selection, MoveInfo]:
        return spike_slab.single_site_step(key, selection, gram, cross, slab)

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        return self, states
