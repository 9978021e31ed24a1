"""The default sampler where the items are independent within a segment."""

from typing import ClassVar

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.kernels.hmc import varied
from jaxchoice.models.probit.moves import flips, marginal, one_sided
from jaxchoice.models.probit.sampler import MixtureSampler
from jaxchoice.models.probit.state import State


class IndependentSampler(MixtureSampler):
    """The likelihood has a closed form, which takes the place of the GHK weights."""

    # A quarter of a turn carries a normal posterior to an independent draw.
    trajectory_length: ClassVar[float] = 1.5

    def move_segments(
        self, key: PRNGKeyArray, state: State
    ) -> tuple[State, Float[Array, "segment item item"], dict[str, Array]]:
        keys, answers = jax.random.split(key, 6), self.answers
        state = marginal.draw_segments(keys[0], answers, state)
        likelihood = marginal.likelihood_given(answers, state.member)
        state, acceptance = marginal.move_coefficients(
            keys[1], likelihood, self.masses(state), state, varied(keys[2], self.steps)
        )
        if self.selecting:
            slab = state.slab(self.prior)
            state, _ = flips.flip_terms(
                keys[3], lambda x: (*likelihood(x), None), slab, state, None
            )
        state = marginal.draw_latents(keys[4], answers, state)
        state = one_sided.draw_coefficients(keys[5], answers, self.dummies, state)
        # The correlation matrices are identities, and so are their factors and their inverses.
        return state, state.roots, {"joint": acceptance}
