"""The posterior of elimination by aspects as a smooth function. The screening rules have none."""

from jaxtyping import Array, Float, PRNGKeyArray

from jaxchoice.models.conjoint.sampler.elimination import ExactSampler
from jaxchoice.models.conjoint.sampler.shared import State
from jaxchoice.models.density import Density, Unknowns
from jaxchoice.models.tastes.unconstrained import HierarchyCoordinates


class EliminationDensity(Density):
    """The order in which aspects are drawn is summed out. The `sampler` lends its likelihood."""

    sampler: ExactSampler
    hierarchy: HierarchyCoordinates

    def shapes(self) -> dict[str, tuple[int, ...]]:
        return self.hierarchy.shapes()

    def log_prior(self, unknowns: Unknowns) -> Float[Array, ""]:
        return self.hierarchy.log_prior(unknowns)

    def log_likelihood(self, unknowns: Unknowns) -> Float[Array, " subject"]:
        return self.sampler.likelihood(None)(self.hierarchy.tastes(unknowns).coefficients)

    def population(self, unknowns: Unknowns, key: PRNGKeyArray | None) -> dict[str, Array]:
        return self.sampler.population(State(self.hierarchy.tastes(unknowns), None, {}))

    def details(self, unknowns: Unknowns, key: PRNGKeyArray) -> dict[str, Array]:
        return self.sampler.details(key, State(self.hierarchy.tastes(unknowns), None, {}))
