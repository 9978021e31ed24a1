"""The hierarchy's priors, unknowns and tuning, as pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxchoice.kernels.hierarchy import CovariancePrior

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

    def population(self) -> dict[str, Array]:
        """The quantities in a summary, with terms in the sampler's order."""
        sd = jnp.linalg.norm(self.cholesky, axis=1)
        unit = self.cholesky / sd[:, None]
        correlations = (unit @ unit.T)[np.triu_indices(sd.size, 1)]
        return {"beta": self.beta, "constant": self.constants, "sd": sd, "corr": correlations}


class Score(NamedTuple):
    """Each subject's log likelihood, and gradients."""

    value: Float[Array, " subject"]
    coefficients: Float[Array, "subject term"]
    constants: Float[Array, " alt"]  # summed over subjects


class Tuning(NamedTuple):
    """What warm-up learns, shared by all chains and fixed afterwards."""

    subject_information: Float[Array, "subject random random"]
    population_information: Float[Array, "direction direction"]
    # Columns are whitened steps in (beta, the Cholesky factor's lower triangle, constants).
    directions: Float[Array, "parameter direction"]
    # The same for each subject's standardised deviations. With no columns, they stay as they are.
    subject_directions: Float[Array, "subject random subject_direction"]
    subject_steps: Int[Array, ""]
    population_steps: Int[Array, ""]
    # The chains' centre, from which a search for a conditional mode can start.
    anchor_beta: Float[Array, " term"]
    anchor_constants: Float[Array, " alt"]
