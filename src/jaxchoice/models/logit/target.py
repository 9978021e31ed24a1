"""The logits' posteriors as smooth functions, with consideration sets and clusters summed out."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxchoice.kernels import sticks
from jaxchoice.models.density import Density, Unknowns, no_density
from jaxchoice.models.logit import density, empty_sets
from jaxchoice.models.logit.sampler import LogitSampler
from jaxchoice.models.logit.state import Mixture, SetPrior, State
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes.unconstrained import HierarchyCoordinates
from jaxchoice.random import categorical

# The most pairs of an occasion and a consideration set that one evaluation may sum over.
MOST_TERMS = 2 * 10**7


class LogitDensity(Density):
    """The logit or the mixed logit. The `sampler` lends its data and its reports."""

    sampler: LogitSampler
    hierarchy: HierarchyCoordinates

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.hierarchy.shapes()

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        return self.hierarchy.log_prior(unknowns)

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, " subject"]:
        tastes = self.hierarchy.tastes(unknowns)
        return density.log_likelihood(self.sampler.panel, tastes.coefficients, tastes.constants)

    def _state(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> State:
        return State(self.hierarchy.tastes(unknowns), None, {})

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        return self.sampler.population(self._state(unknowns, key))

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        key_state, key_details = jax.random.split(key)
        return self.sampler.details(key_details, self._state(unknowns, key_state))


class ConsiderationDensity(LogitDensity):
    """The consideration logit, summed over every set that a subject might have.

    Minus the concentration times the log of what a stick leaves is standard exponential, whatever
    the concentration is. The logs of those exponentials are the sticks' coordinates.
    """

    set_prior: SetPrior
    sets: Bool[Array, "set alt"]
    truncation: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, logit: LogitDensity, set_prior: SetPrior, truncation: int, kind: str
    ) -> "ConsiderationDensity":
        """List the sets, if they are few enough. An outside option is in all of them."""
        panel, inside = logit.sampler.panel, set_prior.shapes.shape[1]
        if panel.real.size * 2**inside > MOST_TERMS:
            raise no_density(
                kind,
                f"its likelihood is a sum over 2^{inside} consideration sets on each of "
                f"{int(panel.real.sum()):,} occasions, and the limit is {MOST_TERMS:,} terms",
                "Use fewer alternatives. ",
            )
        sets = np.array(list(itertools.product([False, True], repeat=inside)))
        sets = np.pad(sets, ((0, 0), (0, panel.picks.shape[1] - inside)), constant_values=True)
        return on_host(cls, logit.sampler, logit.hierarchy, set_prior, sets, truncation)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.hierarchy.shapes(
            attention=(self.truncation, self.set_prior.shapes.shape[1]),
            sticks=(self.truncation - 1,),
            log_concentration=(int(self.truncation > 1),),
        )

    @property
    def mode_caveat(self) -> str | None:
        if self.truncation == 1:
            return None
        return (
            "a mixture of consideration sets has many modes, and its spare clusters are not "
            "identified. Use the estimates as a rough guide, or set max_clusters = 1"
        )

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        (a, b), (shape, rate) = self.set_prior
        logits, logs = unknowns["attention"], unknowns["log_concentration"]
        total = (a * logits - (a + b) * jax.nn.softplus(logits)).sum()
        total += (unknowns["sticks"] - jnp.exp(unknowns["sticks"])).sum()
        return super().log_prior(unknowns) + total + (shape * logs - rate * jnp.exp(logs)).sum()

    def _stick_logits(self, unknowns: Unknowns) -> Float[Array, " stick"]:
        hazards = jnp.exp(unknowns["sticks"] - unknowns["log_concentration"].sum())
        return hazards + jnp.log(-jnp.expm1(-hazards))

    def _log_joint_prior(self, unknowns: Unknowns) -> Float[Array, "set cluster"]:
        """The log probability that a subject is in a cluster and has a set."""
        logits = unknowns["attention"]
        logs = self.sets[:, : logits.shape[1]] @ logits.T + jax.nn.log_sigmoid(-logits).sum(1)
        if self.sampler.given_non_empty:
            logs -= empty_sets.log_non_empty(logits)
        return logs + sticks.log_weights_of(self._stick_logits(unknowns))

    def _log_joint(self, unknowns: Unknowns) -> Float[Array, "subject set"]:
        """The log probability that a subject has a set and makes its choices."""
        tastes, panel = self.hierarchy.tastes(unknowns), self.sampler.panel
        odds = density.relative_odds(panel, tastes.coefficients, tastes.constants)
        # Odds are relative to the choice, so a set that holds it has a total of one or more.
        totals = odds @ self.sets.T
        logs = -density.by_subject(panel, jnp.log(jnp.where(totals < 1, 1, totals)).sum(1))
        logs += jax.nn.logsumexp(self._log_joint_prior(unknowns), 1)
        return jnp.where(panel.picks @ ~self.sets.T > 0, -jnp.inf, logs)

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, " subject"]:
        return jax.nn.logsumexp(self._log_joint(unknowns), 1)

    def _occupancy(self, unknowns: Unknowns) -> Float[Array, " cluster"]:
        """The probability that each cluster has a member."""
        given_set = jax.nn.softmax(self._log_joint_prior(unknowns))
        memberships = jax.nn.softmax(self._log_joint(unknowns)) @ given_set
        return 1 - (1 - memberships).clip(0).prod(0)

    def _state(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> State:
        drawn = labels = jnp.zeros(self.hierarchy.subjects, int)
        if key is not None:
            key_sets, key_labels = jax.random.split(key)
            drawn = categorical(key_sets, self._log_joint(unknowns))
            labels = categorical(key_labels, self._log_joint_prior(unknowns)[drawn])
        weights = self._stick_logits(unknowns), jnp.exp(unknowns["log_concentration"].sum())
        mixture = Mixture(self.sets[drawn], labels, unknowns["attention"], *weights)
        return State(self.hierarchy.tastes(unknowns), mixture, {})

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        values = super().population(unknowns, key)
        if key is None and self.truncation > 1:
            values["clusters"] = self._occupancy(unknowns).sum()
        return values

    def statistics(self, unknowns: Unknowns) -> dict[str, Array]:
        return {"at_capacity": self._occupancy(unknowns)[-1]} if self.truncation > 1 else {}
