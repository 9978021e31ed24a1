"""The hierarchy's priors, unknowns and tuning, as pytrees."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxchoice.kernels.hierarchy import CovariancePrior
from jaxchoice.kernels.separation import SeparationPrior


class Centring(NamedTuple):
    """From the unknowns of a sampler that runs on centred columns, to those of the user's own.

    The first two hold, for each mean and constant, the multiples of `Tastes.typical` to add.
    """

    to_written: Float[Array, "term+alt term"]
    to_prior: Float[Array, "term+alt term"]  # which gives the quantities that have normal priors
    deviations: Float[Array, "random random"]
    covariate_effects: Float[Array, "trait trait"]
    covariate_values: Float[Array, "subject trait"]  # the user's own, less their means


class TastePrior(NamedTuple):
    """Priors on utility. The first `covariance.scale.size` terms have random coefficients."""

    beta_mean: Float[Array, " term"]
    beta_variance: Float[Array, " term"]  # zero holds a coefficient's mean at `beta_mean`
    constant_variance: Float[Array, ""]
    free: Bool[Array, " alt"]  # the constants that are not held at zero
    covariance: CovariancePrior | SeparationPrior
    covariate_variance: Float[Array, "trait random"] | None = None
    centring: Centring | None = None

    @property
    def precisions(self) -> Float[Array, " term+alt"]:
        """Of the `gaps`; zero for a mean that is held."""
        of_beta = jnp.where(self.beta_variance > 0, 1 / self.beta_variance, 0)
        return jnp.append(of_beta, jnp.ones(self.free.size, of_beta.dtype) / self.constant_variance)

    def gaps(self, tastes: "Tastes") -> Float[Array, " term+alt"]:
        """How far the means, and then the constants, are from where their priors expect them."""
        gaps = jnp.append(tastes.beta - self.beta_mean, tastes.constants)
        return gaps if self.centring is None else gaps + self.centring.to_prior @ tastes.typical

    def constant_gaps(self, tastes: "Tastes") -> Float[Array, " alt"]:
        """The constants' part of `gaps`. No other gap depends on a constant."""
        return self.gaps(tastes)[tastes.beta.size :]

    def log_density(self, tastes: "Tastes") -> Float[Array, ""]:
        """Of the means, the constants and any trends, less a constant."""
        squares = self.precisions @ self.gaps(tastes) ** 2
        if tastes.upper_level is not None and self.covariate_variance is not None:
            squares += (tastes.upper_level.covariate_effects**2 / self.covariate_variance).sum()
        return -squares / 2

    def as_written(self, tastes: "Tastes") -> "Tastes":
        """A sampler's tastes in the user's own terms. The covariance's root is not triangular."""
        centring, upper_level = self.centring, tastes.upper_level
        if centring is None:
            return tastes
        beta, constants = jnp.split(centring.to_written @ tastes.typical, [tastes.beta.size])
        if upper_level is not None:
            covariate_effects = (
                centring.covariate_effects @ upper_level.covariate_effects @ centring.deviations.T
            )
            upper_level = upper_level._replace(
                covariate_effects=covariate_effects, covariate_values=centring.covariate_values
            )
        return Tastes(
            tastes.beta + beta,
            tastes.constants + constants,
            centring.deviations @ tastes.cholesky,
            tastes.deviations @ centring.deviations.T,
            upper_level,
        )


class UpperLevel(NamedTuple):
    """How subjects' traits and sign constraints enter. Only the trends are unknown."""

    covariate_effects: Float[Array, "trait random"]
    covariate_values: Float[Array, "subject trait"]  # centred
    signs: Float[Array, " random"]  # zero for a coefficient that is normal

    def signed(self, normal: Float[Array, "subject random"]) -> Float[Array, "subject random"]:
        """The coefficients that some underlying normal values stand for."""
        return jnp.where(self.signs == 0, normal, self.signs * jnp.exp(normal * self.signs**2))


class Tastes(NamedTuple):
    """Everything in the utility. For a signed coefficient, all is on the scale of its log."""

    beta: Float[Array, " term"]
    constants: Float[Array, " alt"]
    cholesky: Float[Array, "random random"]
    deviations: Float[Array, "subject random"]  # from the mean that a subject's traits give
    upper_level: UpperLevel | None = None

    @property
    def normal_values(self) -> Float[Array, "subject term"]:
        """Each subject's own coefficients, or for a signed one the log of its size."""
        own, upper_level = self.deviations, self.upper_level
        own = (
            own
            if upper_level is None
            else own + upper_level.covariate_values @ upper_level.covariate_effects
        )
        return self.beta + jnp.pad(own, ((0, 0), (0, self.beta.size - own.shape[1])))

    @property
    def coefficients(self) -> Float[Array, "subject term"]:
        """Each subject's own coefficients."""
        random, normal = self.deviations.shape[1], self.normal_values
        if self.upper_level is None:
            return normal
        return normal.at[:, :random].set(self.upper_level.signed(normal[:, :random]))

    @property
    def typical(self) -> Float[Array, " term"]:
        """The median coefficients of a subject whose traits are average."""
        if self.upper_level is None:
            return self.beta
        random = self.upper_level.signs.size
        return jnp.append(self.upper_level.signed(self.beta[None, :random]), self.beta[random:])

    @property
    def stretch(self) -> Float[Array, "#subject term"]:
        """The derivative of each coefficient in its underlying normal value."""
        if self.upper_level is None:
            return jnp.ones_like(self.beta[None])
        signs = jnp.pad(self.upper_level.signs, (0, self.beta.size - self.upper_level.signs.size))
        return jnp.where(signs == 0, 1, self.coefficients)

    def population(self) -> dict[str, Array]:
        """The quantities in a summary, with terms in the sampler's order."""
        sd, upper_level = jnp.linalg.norm(self.cholesky, axis=1), self.upper_level
        unit = self.cholesky / sd[:, None]
        correlations = (unit @ unit.T)[np.triu_indices(sd.size, 1)]
        values = {"beta": self.beta, "constant": self.constants, "sd": sd, "corr": correlations}
        if upper_level is None:
            return values
        centre, signed = self.beta[: sd.size], upper_level.signs != 0
        level = centre + signed * sd**2 / 2
        means = jnp.where(
            signed,
            upper_level.signed(
                level + upper_level.covariate_values @ upper_level.covariate_effects
            ).mean(0),
            centre,
        )
        return values | {
            "beta": self.beta.at[: sd.size].set(means),
            "sd": jnp.where(signed, jnp.exp(level) * jnp.sqrt(jnp.expm1(sd**2)), sd),
            "log_mean": centre,
            "log_sd": sd,
            "covariate": upper_level.covariate_effects.T,
        }


class Score(NamedTuple):
    """Each subject's log likelihood, and gradients."""

    value: Float[Array, " subject"]
    coefficients: Float[Array, "subject term"]
    constants: Float[Array, " alt"]  # summed over subjects


class Warp(Protocol):
    """Other coordinates for `beta`, in which the population's trajectory runs. It is a pytree."""

    def moved(
        self, beta: Float[Array, " term"], change: Float[Array, " term"]
    ) -> tuple[Float[Array, " term"], Float[Array, ""]]:
        """`beta` after a change in those coordinates, and the log Jacobian there."""

    def information(
        self, beta: Float[np.ndarray, " term"], information: Float[np.ndarray, "size size"]
    ) -> Float[np.ndarray, "size size"]:
        """On the host, information whose first rows are for `beta`, in those coordinates."""


class Tuning(NamedTuple):
    """What warm-up learns, shared by all chains and fixed afterwards."""

    subject_information: Float[Array, "subject random random"]
    population_information: Float[Array, "direction direction"]
    # Columns are whitened steps in (beta, the covariance's coordinates, trends, constants).
    directions: Float[Array, "parameter direction"]
    # The same for each subject's standardised deviations. With no columns, they stay as they are.
    subject_directions: Float[Array, "subject random subject_direction"]
    subject_steps: Int[Array, ""]
    population_steps: Int[Array, ""]
    # The chains' centre, from which a search for a conditional mode can start.
    anchor_beta: Float[Array, " term"]
    anchor_constants: Float[Array, " alt"]
    order: Int[Array, " random"]  # of the terms in the covariance's coordinates
    sd_knees: Float[Array, " random"]  # in that order, for the prior that separates the sds
    warp: Warp | None = None
