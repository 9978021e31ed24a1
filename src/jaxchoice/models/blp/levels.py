"""Dividing the unexplained part of utility among intercepts, absorbed effects and shocks.

The likelihood projects out the absorbed effects, and each equation's overall level goes with them.
That level is then given back to an intercept, so that the effects average zero over each market's
rows. If markets have the utility's intercept in common, its effects average zero over all the rows
instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxchoice.models.blp.variances import Variances


class Levels(NamedTuple):
    """Where each equation's level goes. The first stages' equations come before demand's."""

    intercepts: Float[Array, "equation state"]  # what adds one to an equation; zero if nothing can
    in_common: Bool[Array, ""]
    market: Int[Array, "block cell"]
    observed: Bool[Array, "block cell product"]
    rows: Float[Array, " market"]

    def _totals(self, values: Array) -> Float[Array, "market equation"]:
        return jnp.zeros((self.rows.size, values.shape[3])).at[self.market].add(values.sum(2))

    def of_states(
        self,
        normals: Callable[[Array], Array],
        unexplained: Float[Array, "block cell product equation"],
        variances: Variances,
    ) -> Float[Array, "market state"]:
        """Draw what to add to the intercepts. `normals(x)` gives normals shaped like `x`."""
        totals, rows = self._totals(unexplained), self.rows[:, None]
        totals -= jnp.sqrt(rows) * jnp.matvec(variances.root, normals(totals))
        means = totals / rows
        demand = jnp.where(self.in_common, totals[:, -1].sum() / rows.sum(), means[:, -1])
        return means.at[:, -1].set(demand) @ self.intercepts

    def errors(
        self,
        key: PRNGKeyArray,
        unexplained: Float[Array, "block cell product equation"],
        variances: Variances,
    ) -> Float[Array, "block cell product equation"]:
        """Errors from their prior, given that they add up to what the intercepts have left.

        Free draws are moved to meet those totals, each by its covariance with them. Demand's
        error is a regression on the first stages' errors, plus a residual that is independent.
        """
        noise = jax.random.normal(key, unexplained.shape) * self.observed[..., None]
        errors = noise @ variances.root[self.market].mT
        gaps = self._totals(unexplained - errors) / self.rows[:, None]
        from_first_stages = (variances.regressions[:, -1] * gaps).sum(1)
        by_market, weights = gaps[:, -1] - from_first_stages, variances.residual
        # A common intercept fixes only the total over markets, which they share by their variances.
        overall = weights * (self.rows @ by_market) / (self.rows @ weights)
        residual = jnp.where(self.in_common, overall, by_market) * self.intercepts[-1].any()
        gaps = gaps.at[:, -1].set(from_first_stages + residual)
        return errors + gaps[self.market, None] * self.observed[..., None]
