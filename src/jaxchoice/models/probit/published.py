"""The sampler of Kim, DeSarbo and Fong (2018), whose moves all take the utilities as given."""

from typing import Self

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
        self, key: PRNGKeyArray, state: State, inverse_roots: Float[Array, "segment item item"]
    ) -> tuple[State, Float[Array, "segment item item"], dict[str, Array]]:
        return centred.draw_segments(key, self.answers, state, inverse_roots), inverse_roots, {}

    def select(
        self, key: PRNGKeyArray, selection: Selection, gram: Array, cross: Array, slab: Slab
    ) -> tuple[Selection, MoveInfo]:
        return spike_slab.single_site_step(key, selection, gram, cross, slab)

    def adapt(self, states: list[State], stats: Draws, progress: float) -> tuple[Self, list[State]]:
        return self, states
