"""The family's public model."""

from typing import Any, ClassVar

import numpy as np

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.kinds import Data, require
from jaxchoice.errors import InputError
from jaxchoice.models.clustered import simulate
from jaxchoice.models.clustered.keys import ClusteredKeys
from jaxchoice.models.clustered.problem import ClusteredProblem
from jaxchoice.models.clustered.regressors import Regressors
from jaxchoice.models.clustered.results import ClusteredResults
from jaxchoice.models.family_results import FamilyResults
from jaxchoice.models.protocol import Simulation

MOST_LEVELS, MOST_CONTROLS, MOST_COEFFICIENTS = 2000, 200, 100_000


class ClusteredLogit(ClusteredKeys):
    """A multinomial logit in which outcomes, and one variable's levels, share coefficients.

    Args:
        controls: A formula in the choosers' traits, such as "age + log(income)".
        categorical: The column with many levels.
        cluster: "both", "outcomes", "levels" or "none". The default is all that there is.
        random: A variable on which each subject has its own slope for each outcome.
        random_origin: Where on that variable subjects do not differ: at "zero" or at its "mean".
            The default is zero, unless the variable lies far from zero, as a year does.
        base: The outcome whose coefficients are zero. The default is the first.
        reference: The level whose effects are zero. The default is the first.
        max_outcome_clusters: The truncation. By default it follows the prior, and grows if need be.
        max_level_clusters: Likewise.
        prior: A dict with any keys of a config's [prior] table.
    """

    kind: ClassVar[str] = "clustered_logit"
    results_class: ClassVar[type[FamilyResults]] = ClusteredResults
    needs_float64: ClassVar[str | None] = None
    earlier_defaults: ClassVar[dict[int, dict[str, dict[str, Any]]]] = {
        1: {
            "model": {"random_origin": "zero"},
            "prior": {"centred_controls": False, "centred_random": False},
        }
    }

    def bind(self, data: Data) -> ClusteredProblem:
        data = require(CaseData, data)
        if np.ptp(data.choices()) == 0:
            raise InputError("Every case has the same outcome. Check the column given as choice.")
        x = Regressors.read(self, data)
        self._refuse_sizes(x)
        if self.random and len(data.subjects) == len(data.attributes):
            raise InputError(
                "Random slopes need subjects with several cases. Name the `subject` column, or "
                "leave out random."
            )
        x.refuse_collinear(self.random or "")
        cluster = self.cluster or ("both" if self.categorical else "outcomes")
        sides = {"outcome": len(x.outcomes), "level": len(x.levels)}
        units = {side: count for side, count in sides.items() if cluster in ("both", f"{side}s")}
        origin = self.random_origin
        if origin is None and self.random:
            origin = "mean" if x.random_is_far_from_zero and not self.prior.conjugate else "zero"
        centred = self.prior.centres_controls(x)
        prior = self.prior.model_copy(update={"centred_controls": centred})
        x = x.placed(centred, origin)
        resolved = {
            "cluster": cluster,
            "base": x.outcomes.tolist()[0],
            "reference": x.levels.tolist()[0] if self.categorical else None,
            "random_origin": origin,
            "prior": prior.resolved(x, units),
        }
        return ClusteredProblem(self.model_copy(update=resolved), data, x, units)

    def _refuse_sizes(self, x: Regressors) -> None:
        if self.categorical and not 1 < len(x.levels) <= MOST_LEVELS:
            raise InputError(
                f"Column '{self.categorical}' has {len(x.levels):,} distinct values, and the "
                f"categorical needs from 2 to {MOST_LEVELS:,}. Group its values, or name another."
            )
        count = (len(x.outcomes) - 1) * (len(x.names) + len(x.levels))
        if len(x.names) > MOST_CONTROLS or count > MOST_COEFFICIENTS:
            raise InputError(
                f"{len(x.outcomes):,} outcomes, {len(x.names)} controls and {len(x.levels):,} "
                f"levels make {count:,} coefficients. The limits are {MOST_CONTROLS} controls and "
                f"{MOST_COEFFICIENTS:,} coefficients. Group some outcomes or levels."
            )

    def simulate(self, **settings: Any) -> Simulation:
        """Simulate cases. See `SimulationSettings` for the keys."""
        return simulate.simulate(self, simulate.SimulationSettings(**settings))
