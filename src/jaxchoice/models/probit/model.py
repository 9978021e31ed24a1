"""The family's public model."""

from typing import Any, ClassVar

import numpy as np

from jaxchoice.data.formula import Formula
from jaxchoice.data.identification import collinear
from jaxchoice.data.kinds import Data, require
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.errors import InputError, listing
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.probit import simulate
from jaxchoice.models.probit.coordinates import Coordinates
from jaxchoice.models.probit.keys import MixtureKeys
from jaxchoice.models.probit.problem import MixtureProblem
from jaxchoice.models.probit.results import MixtureResults
from jaxchoice.models.protocol import Simulation

MOST_ITEMS, MOST_CORRELATIONS = 300, 20_000


class ProbitMixture(MixtureKeys):
    """Segments of subjects, each with a multivariate probit that uses its own choice of terms.

    Args:
        utility: A formula, such as "price + brand". It has an intercept unless it says "0 +".
        segments: How many.
        selection: Whether coefficients can be zero.
        always: A formula of the terms that are never left out. It too has an intercept, unless
            it says "0 +".
        correlations: "full" for a matrix in each segment, or "identity" for independent items.
        starts: How many random starts each chain searches from. With zero, there is no search.
        prior: A dict with any keys of a config's [prior] table.
    """

    kind: ClassVar[str] = "probit_mixture"
    results_class: ClassVar[type[FamilyResults]] = MixtureResults
    needs_float64: ClassVar[str | None] = None
    earlier_defaults: ClassVar[dict[int, dict[str, dict[str, Any]]]] = {
        1: {"prior": {"centred": [], "pooled": [], "correlations": "jointly_uniform"}}
    }

    def _ignored_settings(self) -> list[str]:
        always, found = Formula(self.always), []
        # A lone "1" is the default, which says nothing of what the user meant.
        if always.intercept and always.terms and self.formula.intercept is False:
            found.append(
                '[model] always names the intercept, but the utility has none. Take the "1" out of '
                'always, or the "0 +" out of the utility.'
            )
        if always.intercept is False and not self.selection and self.formula.intercept is not False:
            found.append(
                'The "0" in [model] always has no effect: with selection = false, the intercept is '
                'in every segment. For a model without one, start the utility with "0 +".'
            )
        return found

    def _refuse_oversize(self, data: PickAnyData) -> None:
        items, subjects = len(data.alternatives), len(data.subjects)
        if items > MOST_ITEMS:
            raise InputError(
                f"The data have {items:,} items, and the limit is {MOST_ITEMS}. Check the column "
                "that names the alternatives, or group them."
            )
        count = self.segments * items * (items - 1) // 2
        if self.correlations == "full" and not 0 < count <= MOST_CORRELATIONS:
            raise InputError(
                f"{self.segments} segments with {items} items have {count:,} correlations, and "
                f'there must be from 1 to {MOST_CORRELATIONS:,}. Set correlations = "identity".'
            )
        if self.segments > subjects:
            raise InputError(f"The data have only {subjects} subjects. Ask for fewer segments.")

    def bind(self, data: Data) -> MixtureProblem:
        data = require(PickAnyData, data)
        answered = data.answered()
        if np.ptp(data.signs[answered]) == 0:
            raise InputError(
                f"Every answer is {'yes' if data.signs.max() > 0 else 'no'}. An absent row or an "
                "empty cell counts as no answer at all, so write out both the yeses and the noes."
            )
        self._refuse_oversize(data)
        design = self.design(data)
        centred = self.prior.centred_terms(design.names)
        coordinates = Coordinates.of(self.formula, data, design, centred)
        x = coordinates.regressors
        unit = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        if (involved := collinear(unit.T @ unit)).any():
            terms = listing(f"'{name}'" for name in np.array(design.names)[involved])
            raise InputError(
                f"Among the answered rows, {terms} cannot be told from zero or from each other. "
                "Take a term out of the formula."
            )
        model = self.model_copy(
            update={"prior": self.prior.for_terms(design.names, coordinates.spread)}
        )
        cautions = self._ignored_settings() + coordinates.cautions
        return MixtureProblem(
            model, data, design, self.selectable(design), coordinates.basis, cautions
        )

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate a survey. See `SimulationSettings` for the keys."""
        return simulate.simulate(self, simulate.SimulationSettings(**settings))
