"""The change in consumer surplus, for a price that enters utility in any way.

Prices move first, and cost each consumer the area under its demand along their path. Everything
else then changes at the new prices, and what that adds to each alternative's expected utility is
turned into money. Where utility is linear in price, the sum is the textbook's change in the
log-sum over the price coefficient.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxchoice.errors import InputError, PredictionWarning
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.probabilities import RandomUtility, Table, Units
from jaxchoice.results.economics import substitution
from jaxchoice.results.economics.money import TOLERATED_SHARE, Price, purchase_mean
from jaxchoice.results.economics.scenario import Scenario
from jaxchoice.results.economics.situations import Situations
from jaxchoice.summaries.naming import intervals

# A path's steps change no price by more than this share, as far as their number allows.
STEP, FEWEST_STEPS, MOST_STEPS = 0.03, 4, 64
# A path starts and ends this share of the way in, so that a screen or a step in utility that lies
# exactly at an end is not spread over a whole step.
INSET = 1e-9
# A whole demand curve is integrated over these panels of the log of the rise in price.
PANELS, FEWEST_NODES, MOST_NODES = np.array([0, 0.1, 0.4, 1.2, 3, 7]), 2, 5
# Demand has died away once spending falls to this share, even if a polynomial later turns upward.
DIED_AWAY = 1e-4
# Each point of a path or a curve holds a design matrix, so large data get fewer points. This limits
# the points times the situations times the alternatives.
MOST_CELLS = 10**7
# This many draws decide whether utility is linear in price. One would not do, because variable
# selection sets a term to zero in some draws.
PROBING_DRAWS = 16


def _path(
    price: Price, before: ChoiceSets, after: ChoiceSets
) -> tuple[list[ChoiceSets], ChoiceSets]:
    """Scenarios on the straight line from the old prices to the new, and the one at its end."""
    old, new = price.of(before.data), price.of(after.data)
    if (old == new).all():
        return [], before

    def priced_at(prices: Float[np.ndarray, " row"]) -> ChoiceSets:
        return replace(before, variants=[price.changed(before.data, prices)] * len(before.variants))

    # Steps are equal in the log of the price that changes most. If a price touches or crosses zero
    # it has no log, and the steps are equal in money.
    ratios = np.divide(new, old, np.where(old == new, 1.0, 0), where=old * new > 0)
    widest, steps = 0.0, MOST_STEPS // 4
    if ratios.all():
        widest = max(np.log(ratios), key=abs)
        steps = np.ceil(abs(widest) / STEP)
    steps = max(min(steps, MOST_STEPS, MOST_CELLS // before.available.size), FEWEST_STEPS)
    even, end = np.linspace(INSET, 1 - INSET, int(steps) + 1), priced_at(new)
    parts = even * scipy.special.exprel(widest * even) / scipy.special.exprel(widest)
    return [
        replace(priced_at(old + part * (new - old)), nearest=before if part < 0.5 else end)
        for part in parts
    ], end


def _demand_curve_nodes(
    price: Price, choice_sets: ChoiceSets
) -> Float[np.ndarray, "2 node"] | None:
    """The logs of the rises in price at which to read demand, and their quadrature weights.

    There are none if utility is linear in price, and `None` says that the formula fails at high
    prices, as `log(income - price)` does.
    """
    factors = [1, 0.5, 2, np.exp(PANELS[-1])]
    probes = [ChoiceSets.of(price.situations.data)]
    probes += [price.scaled(probes[0], factor) for factor in factors]
    try:
        utilities = np.array(
            [
                [
                    consumers.utility[:: 1 + len(consumers.utility) // 1000]
                    for consumers in choice_probabilities[1:]
                ]
                for choice_probabilities in price.situations.thinned(
                    PROBING_DRAWS
                ).choice_probabilities(probes)
            ]
        ).swapaxes(0, 1)
    except InputError:
        return None
    slopes = (utilities[1:] - utilities[0]).T / np.subtract(factors[1:], 1)
    if np.allclose(slopes, slopes[..., :1], 1e-7, 1e-10):
        return np.zeros((2, 0))
    widths = np.diff(PANELS)[:, None]
    count = np.clip(
        MOST_CELLS // choice_sets.available.size // widths.size, FEWEST_NODES, MOST_NODES
    )
    nodes, weights = scipy.special.roots_sh_legendre(count)
    # The last node has no weight, and starts the tail.
    rises = np.append(PANELS[:-1, None] + widths * nodes, PANELS[-1])
    return np.stack([rises, np.append(widths * weights, 0)])


def _area_under_demand(
    consumers: RandomUtility,
    columns: Int[np.ndarray, " moved"],
    changes: Float[np.ndarray, "node unit moved"],
    nodes: Float[np.ndarray, "2 node"],
) -> Float[np.ndarray, "unit moved"]:
    """The area from each price upward, in units of that price. It is infinite if it has no bound.

    `changes` are those in the columns' utilities at the nodes.
    """
    rises, weights = nodes
    spending = consumers.probability_alone(columns, changes) * np.exp(rises)[:, None, None]
    spending *= np.minimum.accumulate(spending) > DIED_AWAY * consumers.probability[:, columns]
    # Past the last node, demand keeps its last elasticity.
    decay = np.log(spending[-2] / spending[-1]) / (rises[-1] - rises[-2])
    tail = np.where(spending[-1] == 0, 0, spending[-1] / decay.clip(0))
    return np.tensordot(weights, spending, 1) + tail


class _OtherChanges:
    """Values the changes that are not in price, for one draw at a time.

    A change in an alternative's attributes is worth what the same change in its utility would cost
    through its own price, at the margin. An alternative that comes or goes is worth the area under
    its whole demand curve.
    """

    def __init__(self, price: Price, before: ChoiceSets, after: ChoiceSets) -> None:
        self._price, self._prices = price, price.table(after)
        priced = self._prices[:, : after.offered.size].any(0)
        self._leaving = np.flatnonzero(before.offered & ~after.offered & priced)
        self._entering = np.flatnonzero(after.offered & ~before.offered & priced)
        self._moved = np.append(self._leaving, self._entering)
        self._nodes = _demand_curve_nodes(price, after) if self._moved.size else np.zeros((2, 0))
        rises = [] if self._nodes is None else self._nodes[0]
        self.scenarios = price.nudged(after) + [price.scaled(after, np.exp(rise)) for rise in rises]
        self._wrong: list[float] = []
        self._unbounded: list[float] = []

    def gains(
        self,
        before: RandomUtility,
        after: RandomUtility,
        choice_probabilities: Sequence[RandomUtility],
    ) -> Units:
        """Each consumer's gain in money, or NaN if its utility does not fall with price.

        `choice_probabilities` are those in `self.scenarios`, under the same draw.
        """
        before, after = before.comparable(after)
        can_choose = before.weights > 0
        if np.isinf(after.values[can_choose]).any():
            raise InputError(
                "Some subjects are left with nothing that they consider, and with no outside "
                "option their loss has no bound. Raise a price instead of removing."
            )
        income_utility = self._price.marginal_utility(
            self._prices, after, *choice_probabilities[:2]
        )
        average = purchase_mean(before, self._prices)(income_utility)
        income_utility = np.where(income_utility == 0, average[:, None], income_utility)
        changed = (before.utility != after.utility) | (before.considered != after.considered)
        # Who is left out must not depend on who considers the alternatives that come or go.
        changed[:, self._moved] = True
        unbounded = self._average_over_demand(
            income_utility, before, after, choice_probabilities[2:]
        )
        wrong_sign = (changed & (income_utility <= 0)).any(1)
        self._wrong.append(before.mean(wrong_sign, can_choose))
        self._unbounded.append(before.mean(unbounded & ~wrong_sign, can_choose))
        return np.where(
            wrong_sign, np.nan, np.where(changed, before.gains(after) / income_utility, 0).sum(1)
        )

    def _average_over_demand(
        self,
        income_utility: Table,
        before: RandomUtility,
        after: RandomUtility,
        curve: Sequence[RandomUtility],
    ) -> Bool[np.ndarray, " unit"]:
        """Average the marginal utility of income over each added or removed alternative's demand.

        The averages are written into `income_utility`. This returns a flag for each consumer whose
        area under demand has no bound, and who so keeps the value at the present price.
        """
        unbounded = np.full(len(income_utility), self._nodes is None)
        for consumers, columns in [(before, self._leaving), (after, self._entering)]:
            if self._nodes is not None and curve and columns.size:
                changes = np.array([point.utility[:, columns] for point in curve])
                changes -= after.utility[:, columns]
                area = _area_under_demand(consumers, columns, changes, self._nodes)
                area *= self._prices[:, columns]
                mean = consumers.worth[:, columns] / area
                income_utility[:, columns] = np.where(
                    np.isfinite(mean) & (mean > 0), mean, income_utility[:, columns]
                )
                unbounded |= np.isinf(area).any(1)
        return unbounded

    @property
    def troubles(self) -> tuple[float, float]:
        """The shares of consumers and draws with the wrong sign, and with unbounded demand."""
        return float(np.mean(self._wrong)), float(np.mean(self._unbounded))


def surplus(situations: Situations, name: str, changes: Scenario) -> pd.DataFrame:
    """See `Fit.surplus`."""
    price, (before, after) = (
        Price(situations, name),
        substitution.scenarios_for(situations, changes),
    )
    for choice_probabilities in situations.thinned(1).choice_probabilities(
        [before, *price.nudged(before), after]
    ):
        # This is called only to refuse a price in which utility has no slope.
        price.marginal_utility(price.table(before), *choice_probabilities[:3])
    path, repriced = _path(price, before, after)
    steps = [price.table(end) - price.table(start) for start, end in pairwise(path)]
    others = None if changes.changes_only(name) else _OtherChanges(price, before, after)
    other_scenarios = [] if others is None else [repriced, after, *others.scenarios]
    scenarios, by_draw = [before, *path, *other_scenarios], []
    for first, *choice_probabilities in situations.affordable(len(scenarios)).choice_probabilities(
        scenarios
    ):
        gains = np.zeros(len(first.utility))
        # Consumers who consider nothing give NaN here, and are not counted.
        with np.errstate(divide="ignore", invalid="ignore"):
            for (start, end), step in zip(pairwise(choice_probabilities), steps, strict=False):
                gains -= (start.mean_probability(end) * step).sum(1)
            if others is not None:
                start, end, *probes = choice_probabilities[len(path) :]
                gains += others.gains(start, end, probes)
        if (counted := (first.weights > 0) & ~np.isnan(gains)).any():
            by_draw.append([first.mean(gains, counted), *first.quantiles(gains, [0.5], counted)])
    if not by_draw:
        raise InputError(
            f"No consumer's utility falls with '{name}' in any draw, so these changes have no "
            "value in money. Check that it is the price, or ask about a change in it alone."
        )
    if others is not None:
        wrong, unbounded = others.troubles
        price.warn_of_wrong_signs(wrong, "They are left out, and ratios to it have no mean")
        if unbounded > TOLERATED_SHARE:
            warnings.warn(
                f"For {unbounded:.1%} of consumers and draws, demand under this formula does not "
                f"fall to zero however high '{name}' goes, so an alternative's worth has no bound. "
                "For them it is valued by the slope at its present price. Rely on the medians, or "
                "ask about a rise in price.",
                PredictionWarning,
                stacklevel=4,
            )
    index = pd.Index(["mean", "median"], name="over consumers")
    return intervals(np.array(by_draw), index).assign(median=np.median(by_draw, 0))
