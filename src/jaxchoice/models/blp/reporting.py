"""What both samplers report of a state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.models.blp.density import Target


class Report(eqx.Module):
    """Turns a position and a path of states into the quantities that users see."""

    beta_mean: Float[Array, " factor"]
    estimated: Float[Array, " factor"]  # zero where a factor is held at its prior mean
    step_weights: Float[Array, "market step"]  # an average over the market's own periods
    moving: Int[Array, " dynamic"]

    def _factors(self, path: Array) -> Array:
        return self.beta_mean + self.estimated * path[..., : self.beta_mean.size]

    def population(self, target: Target, position: Array, path: Array) -> dict[str, Array]:
        """See `jaxchoice.models.protocol.Sampler`."""
        root, variances = target.root(position), target.variances(position)
        sd = jnp.linalg.norm(root, axis=1)
        values = {
            "beta": jnp.einsum("mt,mtk->mk", self.step_weights, self._factors(path)),
            "sd": sd,
            "shock_variance": variances.shock,
        }
        if target.correlated:
            values["corr"] = (root @ root.T / jnp.outer(sd, sd))[np.triu_indices(sd.size, 1)]
        if target.dynamic:
            values["state_variance"] = variances.state
        if target.instrumented:
            values["endogeneity"] = variances.slope * jnp.sqrt(variances.price / variances.shock)
            values["first_stage"] = path[:, 0, target.factors :]
            values["first_stage_variance"] = variances.price
        return values

    def details(self, path: Array) -> dict[str, Array]:
        """The paths of the factors that move."""
        return {"factor": self._factors(path)[..., self.moving]} if self.moving.size else {}


class Reporting(eqx.Module):
    """What the samplers share. It reads only a state's `position` and `path`."""

    target: Target
    report: Report

    def divisible(self) -> tuple[Array, ...]:
        """The blocks of cells, which are in the markets' order."""
        panel = self.target.panel
        return *panel.cells[:3], panel.regressors, panel.offset, panel.price

    def population(self, state: Any) -> dict[str, Array]:
        return self.report.population(self.target, state.position, state.path)

    def details(self, key: PRNGKeyArray, state: Any) -> dict[str, Array]:
        return self.report.details(state.path)
