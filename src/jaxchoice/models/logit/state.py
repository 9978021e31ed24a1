"""The priors and unknowns of the logit family, as pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.kernels.sticks import ConcentrationPrior

Record = TypeVar("Record")


def on_host(record: Callable[..., Record], *fields: Any) -> Record:
    """A record of NumPy arrays, which become the JAX arrays that it declares once on a device."""
    return record(*fields)


class TastePrior(NamedTuple):
    """Priors on utility. The first `covariance.scale.size` terms have random coefficients."""

    beta_mean: Float[Array, " term"]
    beta_variance: Float[Array, " term"]  # zero holds a coefficient's mean at `beta_mean`
    constant_variance: Float[Array, ""]
    free: Bool[Array, " alt"]  # the constants that are not held at zero
    covariance: CovariancePrior


class SetPrior(NamedTuple):
    """Priors on the mixture that consideration sets come from."""

    shapes: Float[Array, "2 inside"]  # of each attention probability's beta prior
    concentration: ConcentrationPrior


class Tastes(NamedTuple):
    """Everything in the utility."""

    beta: Float[Array, " term"]
    constants: Float[Array, " alt"]
    cholesky: Float[Array, "random random"]
    deviations: Float[Array, "subject random"]

    @property
    def coefficients(self) -> Float[Array, "subject term"]:
        """Each subject's own coefficients."""
        fixed = self.beta.size - self.deviations.shape[1]
        return self.beta + jnp.pad(self.deviations, ((0, 0), (0, fixed)))


class Mixture(NamedTuple):
    """The consideration sets and the mixture that they come from."""

    sets: Bool[Array, "subject alt"]
    labels: Int[Array, " subject"]
    attention_logits: Float[Array, "cluster inside"]
    stick_logits: Float[Array, " cluster-1"]
    concentration: Float[Array, ""]


class State(NamedTuple):
    """One chain. A plain logit has no mixture."""

    tastes: Tastes
    mixture: Mixture | None
    step_sizes: dict[str, Float[Array, " _"]]

    @property
    def sets(self) -> Bool[Array, "subject alt"] | None:
        """The consideration sets, or `None` if everything is considered."""
        return None if self.mixture is None else self.mixture.sets


class Tuning(NamedTuple):
    """What warm-up learns, shared by all chains and fixed afterwards."""

    subject_information: Float[Array, "subject random random"]
    population_information: Float[Array, "direction direction"]
    # Columns are whitened steps in (beta, the Cholesky factor's lower triangle, constants).
    directions: Float[Array, "parameter direction"]
    subject_steps: Int[Array, ""]
    population_steps: Int[Array, ""]
    # Where the published sampler's mode searches start.
    anchor_beta: Float[Array, " term"]
    anchor_constants: Float[Array, " alt"]
