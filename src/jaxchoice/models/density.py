"""A posterior as one smooth function of unconstrained coordinates.

`jc.log_density`, `jc.find_mode` and NUTS all rest on the `Density` that a problem gives.
"""

import math
from typing import Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.errors import InputError
from jaxchoice.models.protocol import Problem, Settled, Spread

Unknowns = dict[str, Array]
Position = Float[Array, " dim"]
# Two blocks of unknowns have a special meaning. Both are standard normal under the prior.
SUBJECTS, NOISE = "subjects", "noise"


class Density(eqx.Module):
    """A posterior with no discrete unknowns. Its fields are the arrays of the data and the priors.

    A subclass names its blocks of unknowns in `shapes`, and gives their `log_prior`, the
    `log_likelihood` and the `population`'s values. Every unknown ranges over all real numbers, and
    should be scaled so that values between -1 and 1 are reasonable starts.

    A block named "subjects", with a row for each subject, holds their standardised random effects.
    A block named "noise" holds normal variates that only `population` uses. Either comes last, and
    its standard normal prior is added here.
    """

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each block of unknowns, in the order that a position has them."""
        raise NotImplementedError

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        """The log prior of the unconstrained unknowns, with any Jacobian, up to a constant."""
        raise NotImplementedError

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, "..."]:
        """The log likelihood, or terms that sum to it. With "subjects", there is one for each."""
        raise NotImplementedError

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        """As `Sampler.population`. What was summed out is drawn; with no key, it is averaged."""
        raise NotImplementedError

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        """As `Sampler.details`."""
        return {}

    def statistics(self, unknowns: Unknowns) -> dict[str, Array]:
        """Any scalars that the problem's `warnings` should see."""
        return {}

    @property
    def mode_caveat(self) -> str | None:
        """Why the curvature at this density's mode gives no standard errors, if it does not."""
        return None

    def locate(
        self, positions: list[np.ndarray], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[np.ndarray]]:
        """The density and its starts after any search on the host, as in `Locating`."""
        return self, positions

    def settled(self) -> Settled | None:
        """What that search decided, as in `Settling`."""
        return None

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(map(math.prod, self.shapes().values()))

    def unknowns(self, position: Position) -> Unknowns:
        """A position cut into its blocks."""
        shapes = self.shapes()
        blocks = jax.lax.split(position, [math.prod(shape) for shape in shapes.values()])
        return {name: x.reshape(shapes[name]) for name, x in zip(shapes, blocks, strict=True)}

    def initial_position(self, key: PRNGKeyArray) -> Position:
        """A random start."""
        return jax.random.uniform(key, (self.size,), minval=-1, maxval=1)

    def log_density(self, position: Position) -> Float[Array, ""]:
        """The log posterior, up to a constant."""
        unknowns = self.unknowns(position)
        squares = sum((unknowns[name] ** 2).sum() for name in (SUBJECTS, NOISE) if name in unknowns)
        return self.log_prior(unknowns) + jnp.sum(self.log_likelihood(unknowns)) - squares / 2


@runtime_checkable
class HasDensity(Protocol):
    """A problem that may give its posterior as a `Density`."""

    def density(self) -> Density:
        """The density. If the discrete unknowns cannot be summed out, an `InputError` says why."""


def density_of(problem: Problem) -> Density:
    """A problem's density, with its arrays on the host."""
    if not isinstance(problem, HasDensity):
        raise no_density(problem.model.kind, "its problem has no `density` method")
    return jax.tree.map(np.asarray, problem.density())


def no_density(kind: str, reason: str, remedy: str = "") -> InputError:
    """The error for a model whose posterior is no smooth function."""
    return InputError(
        f"The model '{kind}' has no log density for NUTS, `log_density` or `find_mode`, because "
        f'{reason}. {remedy}{"Or fit" if remedy else "Fit"} it with method = "default".'
    )
