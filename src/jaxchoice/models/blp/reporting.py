"""What both samplers report of a state."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.variances import Variances


class Report(eqx.Module):
    """Turns a position and a path of states into the quantities that users see."""

    factor_mean: Float[Array, "market factor"]  # in the prior
    factor_basis: Float[Array, "market factor state"]
    taste_basis: Float[Array, "random random"]
    first_stage_mean: Float[Array, "endogenous instrument"]
    first_stage_basis: Float[Array, "market instrument instrument"]
    step_weights: Float[Array, "market step"]  # an average over the market's own periods
    moving: Int[Array, " dynamic"]
    reverting: Int[Array, " reverting"]
    pooled: Int[Array, " pooled"]
    effect_slots: Int[Array, " effect"]
    correlated: bool = eqx.field(static=True)  # in the user's terms

    def _factors(self, path: Array, states: int | None = None) -> Array:
        """The factors that the first few states make, or that all of them do."""
        basis = self.factor_basis[..., :states]
        return self.factor_mean[:, None] + path[..., : basis.shape[2]] @ basis.mT

    def population(self, target: Target, position: Array, path: Array) -> dict[str, Array]:
        """See `jaxchoice.models.protocol.Sampler`."""
        root, variances = self.taste_basis @ target.root(position), target.variances(position)
        sd = jnp.linalg.norm(root, axis=1)
        average = self.step_weights[:, None] @ path
        values = {"beta": self._factors(average)[:, 0], "sd": sd, "shock_variance": variances.shock}
        if self.reverting.size:
            without_departures = self._factors(average, self.factor_mean.shape[1])
            values["long_run_mean"] = without_departures[:, 0, self.reverting]
        if self.correlated:
            values["corr"] = (root @ root.T / jnp.outer(sd, sd))[np.triu_indices(sd.size, 1)]
        if target.dynamic:
            values["state_variance"] = variances.state
        if target.pooled:
            means = self.factor_mean[:, self.pooled] + path[:, 0, -target.pooled :]
            values |= {"pooled_mean": means.mean(0), "pooled_sd": variances.pooled_sd}
        return values | (self._first_stage(target, variances, path) if target.endogenous else {})

    def _first_stage(self, target: Target, variances: Variances, path: Array) -> dict[str, Array]:
        root = variances.root
        sd = jnp.linalg.norm(root, axis=2)
        correlations = root @ root.mT / (sd[:, None] * sd[..., None])
        gamma = target.first_stage(path) @ self.first_stage_basis.mT
        values = {
            "endogeneity": correlations[:, -1, :-1],
            "first_stage": self.first_stage_mean + gamma,
            "first_stage_variance": sd[:, :-1] ** 2,
        }
        if target.endogenous == 1:
            return {name: by_equation[:, 0] for name, by_equation in values.items()}
        pairs = np.triu_indices(target.endogenous, 1)
        return values | {"first_stage_corr": correlations[:, *pairs]}

    def details(self, path: Array) -> dict[str, Array]:
        """The paths of the factors that move."""
        if not self.moving.size:
            return {}
        return {"factor": self._factors(path)[..., self.moving]}

    def effects(
        self, key: PRNGKeyArray, target: Target, position: Array, path: Array, utility: Array
    ) -> dict[str, Array]:
        """A draw of any absorbed effects. `path` must have been drawn given the same utilities."""
        if not self.effect_slots.size:
            return {}
        effects = target.draw_effects(key, utility, path, target.variances(position))
        effects = effects[self.effect_slots].T
        first_stage = effects[0] if target.endogenous == 1 else effects[:-1]
        return {"effect": effects[-1]} | (
            {"first_stage_effect": first_stage} if target.endogenous else {}
        )
