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
from jaxchoice.models.protocol import Settled, Spread

Unknowns = dict[str, Array]
Position = Float[Array, " dim"]
# Two blocks of unknowns have a special meaning. Both are standard normal under the prior.
SUBJECTS, NOISE = "subjects", "noise"


def undefined(owner: object, method: str) -> InputError:
    """The error for a method that a model's author has yet to write."""
    return InputError(
        f"{type(owner).__name__} has no `{method}` method. Add it, as the manual's guide to adding "
        "a model shows."
    )


class Density(eqx.Module):
    """A posterior with no discrete unknowns. Its fields are the arrays of the data and the priors.

    It is an Equinox module. Declare a field that is no array or number, such as a string, with
    `equinox.field(static=True)`.

    A subclass names its blocks of unknowns in `shapes`, and gives their `log_prior`, the
    `log_likelihood` and the `population`'s values. Every unknown ranges over all real numbers, and
    should be scaled so that values between -1 and 1 are reasonable starts.

    A block named "subjects", with a row for each subject, holds their standardised random effects.
    A block named "noise" holds normal variates that only `population` uses. Either comes last, and
    its standard normal prior is added here.
    """

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each block of unknowns, in the order that a position has them.

        Returns:
            Each block's shape by its name, such as `{"beta": (3,), "log_sd": ()}`.
        """
        raise undefined(self, "shapes")

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        """The log prior of the unconstrained unknowns, with any Jacobian, up to a constant.

        Args:
            unknowns: The blocks of a position, by name.

        Returns:
            One number.
        """
        raise undefined(self, "log_prior")

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, "..."]:
        """The log likelihood.

        Args:
            unknowns: The blocks of a position, by name.

        Returns:
            The total, or terms that sum to it. With a "subjects" block, there must be one term for
            each subject.
        """
        raise undefined(self, "log_likelihood")

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        """The parameters that users see, in their own units.

        Args:
            unknowns: The blocks of a position, by name.
            key: For drawing any parameter that was summed out. With `None`, give its expectation.

        Returns:
            One draw's arrays by name, which the problem's `label` turns into `fit.posterior`.
        """
        raise undefined(self, "population")

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        """Any bulky values, such as each subject's own coefficients.

        Args:
            unknowns: The blocks of a position, by name.
            key: For drawing any value that was summed out.

        Returns:
            One draw's arrays by name, which the problem's `label` turns into `fit.subject_draws`.
        """
        return {}

    def statistics(self, unknowns: Unknowns) -> dict[str, Array]:
        """Any signs of trouble that the problem's `warnings` should see.

        Args:
            unknowns: The blocks of a position, by name.

        Returns:
            Scalars by name, which join `fit.sample_stats`.
        """
        return {}

    @property
    def mode_caveat(self) -> str | None:
        """Why the curvature at this density's mode gives no standard errors, if it does not."""
        return None

    def locate(
        self, positions: list[np.ndarray], rng: np.random.Generator, spread: Spread
    ) -> tuple[Self, list[np.ndarray]]:
        """Make any search that must come before sampling. It runs on the host.

        Args:
            positions: A random start for each chain.
            rng: For any random numbers.
            spread: Works like `map`, but over the engine's threads.

        Returns:
            The density, whose pytree must keep its structure, and a start for each chain.
        """
        return self, positions

    def settled(self) -> Settled | None:
        """What `locate` decided of the model, such as its number of nodes.

        Returns:
            What a saved run must record of it, or `None` if it decided nothing.
        """
        return None

    @property
    def size(self) -> int:
        """The length of a position."""
        return sum(map(math.prod, self.shapes().values()))

    def unknowns(self, position: Position) -> Unknowns:
        """Cut a position into its blocks.

        Args:
            position: All the unknowns, in one vector.

        Returns:
            The blocks by name, with their `shapes`.
        """
        shapes = self.shapes()
        blocks = jax.lax.split(position, [math.prod(shape) for shape in shapes.values()])
        return {name: x.reshape(shapes[name]) for name, x in zip(shapes, blocks, strict=True)}

    def initial_position(self, key: PRNGKeyArray) -> Position:
        """A random start.

        Args:
            key: A JAX random key.

        Returns:
            A position whose coordinates are uniform from -1 to 1.
        """
        return jax.random.uniform(key, (self.size,), minval=-1, maxval=1)

    def log_density(self, position: Position) -> Float[Array, ""]:
        """The log prior plus the log likelihood.

        Args:
            position: All the unknowns, in one vector.

        Returns:
            The log posterior, up to a constant.
        """
        unknowns = self.unknowns(position)
        squares = sum((unknowns[name] ** 2).sum() for name in (SUBJECTS, NOISE) if name in unknowns)
        return self.log_prior(unknowns) + jnp.sum(self.log_likelihood(unknowns)) - squares / 2


@runtime_checkable
class HasDensity(Protocol):
    """A problem that may give its posterior as a `Density`."""

    def density(self) -> Density:
        """The density. If the discrete unknowns cannot be summed out, an `InputError` says why."""


def no_density(kind: str, reason: str, remedy: str = "") -> InputError:
    """The error for a model whose posterior is no smooth function."""
    return InputError(
        f"The model '{kind}' has no log density for NUTS, `log_density` or `find_mode`, because "
        f'{reason}. {remedy}{"Or fit" if remedy else "Fit"} it with method = "default".'
    )
