"""BLP's posterior as a smooth function.

The coefficients are integrated out, as the default sampler has them. So that a position still
decides them, it ends with the standard normals from which they are drawn given everything else.
"""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.models.blp.integration.cells import Solution
from jaxchoice.models.blp.sampler import HmcSampler, State
from jaxchoice.models.density import NOISE, Density, Unknowns
from jaxchoice.models.protocol import Settled, Spread
from jaxchoice.models.records import on_host


class ShareDensity(Density):
    """The `sampler` lends its search, which settles the nodes and finds the mode.

    The variances' coordinates are whitened by the curvature at that mode.
    """

    sampler: HmcSampler
    first_state: State  # before the search
    centre: Float[Array, " dim"]
    noise: int = eqx.field(static=True)

    @classmethod
    def of(cls, sampler: HmcSampler, state: State) -> Self:
        """From a sampler and a state that have not searched yet."""
        sizes = []

        def counting(_: int, like: Array) -> Array:
            sizes.append(like.size)
            return like

        jax.eval_shape(
            lambda target, state: target.path(
                counting, state.utility, target.variances(state.position)
            ),
            *(sampler.target, state),
        )
        return on_host(cls, sampler, state, np.zeros_like(state.position), sum(sizes))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"variances": self.centre.shape, NOISE: (self.noise,)}

    def locate(
        self, positions: list[np.ndarray], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[np.ndarray]]:
        size, first = self.centre.size, self.first_state
        starts = [first._replace(position=first.position + x[:size] / 2) for x in positions]
        sampler, states = self.sampler.locate(starts, rng, spread)
        centre = np.mean([state.position for state in states], 0)
        whiten = sampler.metric.inverse()
        located = [
            np.append(whiten.shift(np.asarray(state.position) - centre), x[size:])
            for state, x in zip(states, positions, strict=True)
        ]
        return replace(self, sampler=sampler, centre=centre), located

    def settled(self) -> Settled:
        return self.sampler.settled()

    def _position(self, unknowns: Unknowns) -> Float[Array, " dim"]:
        return self.centre + self.sampler.metric.shift(unknowns["variances"])

    def _solved(self, unknowns: Unknowns) -> tuple[Float[Array, ""], Solution]:
        start = self.sampler.starting_at(self.sampler.utility_at_mode)
        return self.sampler.target.log_likelihood(self._position(unknowns), start)

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        return self.sampler.target.log_prior(self._position(unknowns))

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, ""]:
        value, _ = self._solved(unknowns)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)  # the shares could not be inverted

    def _state(self, unknowns: Unknowns) -> State:
        target, position, used = self.sampler.target, self._position(unknowns), 0
        utility = self._solved(unknowns)[1].utility

        def normals(_: int, like: Array) -> Array:
            nonlocal used
            used += like.size
            return unknowns[NOISE][used - like.size : used].reshape(like.shape)

        path = target.path(normals, utility, target.variances(position))
        return self.first_state._replace(position=position, path=path, utility=utility)

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        return self.sampler.population(self._state(unknowns))

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        return self.sampler.details(key, self._state(unknowns))
