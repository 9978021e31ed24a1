"""Many consumers' choice probabilities under one posterior draw and one lineup.

Every quantity of economics is written on top of these. A `unit` is one consumer in one situation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxchoice.errors import InputError

Table = Float[np.ndarray, "unit alt"]
Units = Float[np.ndarray, " unit"]
Changes = Float[np.ndarray, "change unit some"]
# The largest change in utility by which a derivative is taken.
NUDGE = 1e-5


class ChoiceProbabilities:
    """Consumers who each choose one alternative, or none if they consider none."""

    @property
    def probability(self) -> Table:
        raise NotImplementedError

    @property
    def weights(self) -> Units:
        """Equal over the units that can choose, since no other leaves a record."""
        able = np.asarray(self.probability.any(1))
        return able / max(able.sum(), 1)

    def simulate(self, rng: np.random.Generator) -> Bool[np.ndarray, "unit alt"]:
        """What each unit takes."""
        passed = self.probability.cumsum(1) > rng.random((len(self.probability), 1))
        return np.diff(passed, prepend=False)

    def left_out(self, chosen: Int[np.ndarray, " unit"], whole_subjects: bool) -> Units:
        """The log likelihoods whose inverses weight this draw, to leave a fitted choice out."""
        return np.log(self.probability[np.arange(chosen.size), chosen])


@dataclass(frozen=True, eq=False)
class GivenProbabilities(ChoiceProbabilities):
    """A rule that has probabilities, but no utility."""

    given: Table
    exact: bool

    @property
    def probability(self) -> Table:
        return self.given

    def left_out(self, chosen: Int[np.ndarray, " unit"], whole_subjects: bool) -> Units:
        if not self.exact:
            raise InputError("Its probabilities are simulated. Raise max_states, or hold data out.")
        return super().left_out(chosen, whole_subjects)


@dataclass(frozen=True, eq=False)
class RandomUtility(ChoiceProbabilities):
    """A rule that maximises utility."""

    utility: Table  # finite even where it is not considered
    considered: Bool[np.ndarray, "unit alt"]
    coefficients: dict[str, Units] | None  # None if they differ between alternatives
    # The share of the population that each unit stands for, if the units are an importance sample.
    # They sum to one, and all the crowds of one draw have the same.
    masses: Units | None = field(default=None, kw_only=True)

    @property
    def weights(self) -> Units:
        """In proportion to any `masses`, over the units that can choose."""
        if self.masses is None:
            return super().weights
        weights = self.masses * self.probability.any(1)
        return weights / (weights.sum() or 1)

    def mean(self, values: Units, among: Bool[np.ndarray, " unit"] | slice = slice(None)) -> float:
        """The mean over the consumers that some units stand for."""
        masses = None if self.masses is None else self.masses[among]
        return float(np.average(values[among], weights=masses))

    def quantiles(
        self,
        values: Float[np.ndarray, "*series unit"],
        levels: Sequence[float],
        among: Bool[np.ndarray, " unit"],
    ) -> Float[np.ndarray, "level *series"]:
        """Quantiles over the consumers that some units stand for."""
        if self.masses is None or np.ptp(self.masses) == 0:
            return np.quantile(values[..., among], levels, -1)
        masses = self.masses[among]
        return np.quantile(values[..., among], levels, -1, method="inverted_cdf", weights=masses)

    @property
    def values(self) -> Units:
        """The expected utility of choosing, up to a constant."""
        raise self._lacks("values")

    def jacobian(self, slopes: Table, together: bool) -> Float[np.ndarray, "alt changes"]:
        """How shares respond as one alternative's utility moves by its slope, or all do.

        This takes central differences of `probability`. A subclass may know a faster formula.
        """

        def shares(change: Table) -> Float[np.ndarray, " alt"]:
            return self.weights @ replace(self, utility=self.utility + change).probability

        step = NUDGE / (np.abs(slopes).max() or 1)
        moves = [slopes] if together else (slopes * own for own in np.eye(slopes.shape[1]))
        differences = [shares(step * move) - shares(-step * move) for move in moves]
        return np.column_stack(differences) / (2 * step)

    @property
    def worth(self) -> Table:
        """The expected utility that would be lost with each alternative alone."""
        raise self._lacks("worth")

    def gains(self, after: Self) -> Table:
        """The change in expected utility, split among the alternatives that cause it."""
        raise self._lacks("gains")

    def mean_probability(self, after: Self) -> Table:
        """The mean probabilities on the way to other utilities.

        Times the changes in utility, they add up to the change in expected utility.
        """
        raise self._lacks("mean_probability")

    def probability_alone(self, columns: Int[np.ndarray, " some"], changes: Changes) -> Changes:
        """Some alternatives' probabilities, each if its utility alone were to change."""
        raise self._lacks("probability_alone")

    def comparable(self, after: Self) -> tuple[Self, Self]:
        """This crowd and a later one, in a form in which their expected utilities compare."""
        return self, after

    def _lacks(self, name: str) -> InputError:
        return InputError(
            f"This rests on `{name}`, which the model's {type(self).__name__} does not define. Add "
            "it there, or ask for a counterfactual."
        )


class LogitProbabilities(RandomUtility):
    """The logit within what is considered."""

    def __init__(
        self,
        utility: Table,
        considered: Bool[np.ndarray, "unit alt"],
        coefficients: dict[str, Units] | None,
        masses: Units | None = None,
    ) -> None:
        # The field is keyword-only so that subclasses can add fields with no default.
        super().__init__(utility, considered, coefficients, masses=masses)

    @cached_property
    def _parts(self) -> tuple[Table, Units, Units]:
        utility = np.where(self.considered, self.utility, -np.inf)
        best = utility.max(1, initial=-1e300)
        odds = np.exp(utility - best[:, None])
        return odds, odds.sum(1), best

    @cached_property
    def probability(self) -> Table:
        odds, totals, _ = self._parts
        return odds / np.maximum(totals, 1)[:, None]

    @property
    def values(self) -> Units:
        with np.errstate(divide="ignore"):
            return np.log(self._parts[1]) + self._parts[2]

    def jacobian(self, slopes: Table, together: bool) -> Float[np.ndarray, "alt changes"]:
        weighted, moved = self.probability * self.weights[:, None], self.probability * slopes
        if together:
            return (self.weights @ moved - moved.sum(1) @ weighted)[:, None]
        return np.diag(self.weights @ moved) - weighted.T @ moved

    @property
    def worth(self) -> Table:
        return -np.log1p(-self.probability)

    def _relative_odds(self, after: Self) -> tuple[Table, Table]:
        """The odds before and after, over the logarithmic mean of their two totals.

        These are the weights of Vartia's index, which splits a change in a log-sum exactly.
        """
        change = (after.values - self.values)[:, None]
        old, new = 1 / scipy.special.exprel(np.stack([change, -change]))
        return self.probability * old, after.probability * new

    def gains(self, after: Self) -> Table:
        old, new = self._relative_odds(after)
        return new - old

    def mean_probability(self, after: Self) -> Table:
        changes = np.abs(after.utility - self.utility)
        means = np.maximum(*self._relative_odds(after)) * scipy.special.exprel(-changes)
        # Where a screen is crossed on the way, the probabilities jump, and are simply averaged.
        jumps = (self.considered != after.considered).any(1)
        means[jumps] = (self.probability[jumps] + after.probability[jumps]) / 2
        return means

    def probability_alone(self, columns: Int[np.ndarray, " some"], changes: Changes) -> Changes:
        return scipy.special.expit(scipy.special.logit(self.probability[:, columns]) + changes)
