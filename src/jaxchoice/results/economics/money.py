"""Prices, the marginal utility of income, and willingness to pay."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxchoice.data import columns
from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Formula
from jaxchoice.data.kinds import Data
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, PredictionWarning
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.probabilities import RandomUtility, Table, Units
from jaxchoice.models.protocol import Centring
from jaxchoice.results.economics import scenario, substitution
from jaxchoice.results.economics.scenario import NUDGE
from jaxchoice.results.economics.situations import Situations
from jaxchoice.summaries.naming import intervals

Rows = Float[np.ndarray, " row"]
# The share of consumers and draws that may contradict demand theory without a warning, as by having
# a price coefficient that is not negative.
TOLERATED_SHARE = 0.001


@dataclass(frozen=True, eq=False)
class Price:
    """The column that holds the prices, or their logs, in a group of choice situations."""

    situations: Situations
    name: str

    def __post_init__(self) -> None:
        if isinstance(self.situations.data, CaseData):
            raise InputError(
                "Each outcome has coefficients of its own, so there is no single marginal utility "
                "of income. Ask for elasticities or odds ratios."
            )
        scenario.warn_of_related_columns(self.situations.problem.data, [self.name])
        scenario.require_used(self.name, self.situations.problem.data.attributes.columns)

    def of(self, data: Data) -> Rows:
        """Each row's price in money, or zero if it has none."""
        values = scenario.numbers(data, self.name)
        if not self.situations.request.logged:
            return np.nan_to_num(values)
        free = np.isnan(values)
        if isinstance(data, ChoiceData):
            free |= (values == 0) & (data.alternative == len(data.inside))
        return np.where(free, 0, np.exp(values))

    def table(self, choice_sets: ChoiceSets) -> Table:
        """The prices by situation and alternative, with zero for any outside good."""
        return self.situations.dense(choice_sets, self.of)

    def changed(self, data: Data, prices: Rows) -> Data:
        """The data with other prices."""
        with np.errstate(divide="ignore"):
            written = np.log(prices) if self.situations.request.logged else prices
        values = np.where(prices == self.of(data), scenario.numbers(data, self.name), written)
        table = columns.spelt_as(data.attributes, [self.name])
        return replace(data, attributes=table.assign(**{self.name: values}))

    def scaled(self, choice_sets: ChoiceSets, factor: float) -> ChoiceSets:
        """The choice sets with every price multiplied. Only their utilities may be read."""
        variants = [self.changed(data, factor * self.of(data)) for data in choice_sets.variants]
        return replace(choice_sets, variants=variants, nudged=self.name)

    def nudged(self, choice_sets: ChoiceSets) -> list[ChoiceSets]:
        """The choice sets with prices a little lower, and with prices a little higher."""
        return [self.scaled(choice_sets, np.exp(step)) for step in (-NUDGE, NUDGE)]

    def marginal_utility(
        self, prices: Table, here: RandomUtility, below: RandomUtility, above: RandomUtility
    ) -> Table:
        """The marginal utility of income, as minus the slope of each utility in its own price.

        It is zero for an alternative that has no price.
        """
        slopes = substitution.log_slopes(self.name, here, below, above)
        return np.divide(-slopes, prices, np.zeros_like(slopes), where=prices != 0)

    def warn_of_wrong_signs(self, share: float, consequence: str) -> None:
        """Warn if too large a share of consumers and draws have a non-negative slope in price."""
        if share > TOLERATED_SHARE:
            shares = isinstance(self.situations.data, ShareData)
            warnings.warn(
                f"The coefficient of '{self.name}' can cross zero: it is not negative for "
                f"{share:.1%} of consumers and draws. {consequence}, so rely on the medians"
                + ("." if shares else ", or in a hierarchy give it a sign in `signs`."),
                PredictionWarning,
                stacklevel=5,
            )


def purchase_mean(consumers: RandomUtility, prices: Table) -> Callable[[Table], Units]:
    """A function that averages each consumer's values over the alternatives that have a price.

    The weights are the choice probabilities. It gives NaN where no alternative has a price.
    """
    weights = consumers.probability * (prices != 0)
    weights = np.where(weights.any(1, keepdims=True), weights, prices != 0)
    with np.errstate(invalid="ignore"):
        weights = weights / weights.sum(1, keepdims=True)
    return lambda values: (weights * values).sum(1)


def _mentions(price: Price) -> re.Pattern[str]:
    """A pattern that finds the price's column in the name of a term."""
    return re.compile(rf"(?<![\w.]){re.escape(price.name)}(?![\w.])")


def _price_interactions(price: Price, names: list[str]) -> dict[str, dict[str, Table]]:
    """For each term that does not involve the price, its interactions with the price.

    An interaction is the term times some function of the price, and is given with the values of
    that function.
    """
    priced = _mentions(price)
    interactions: dict[str, dict[str, Table]] = {
        name: {} for name in names if not priced.search(name)
    }
    if not interactions:
        raise InputError(f"Every term has '{price.name}' in it, so there is nothing to pay for.")
    by_factors = {frozenset(name.split(":")): name for name in interactions}
    for name in (name for name in names if name not in interactions):
        of_price = [text for text in name.split(":") if priced.search(text)]
        if term := by_factors.get(frozenset(name.split(":")).difference(of_price)):
            texts = (f"`{text}`" if text == price.name else text for text in of_price)
            factors, data = Formula(":".join(texts)).factors.values(), price.situations.data
            values = np.prod(
                [np.asarray(factor.evaluate(data.attributes)) for factor in factors], 0
            )
            finite = np.nan_to_num(values, posinf=0, neginf=0)
            interactions[term][name] = price.situations.dense(
                ChoiceSets.of(data), lambda _, rows=finite: rows
            )
    return interactions


def _at_means(price: Price) -> dict[str, dict[str, float]]:
    """The weights on other coefficients that give each term's effect at the regressors' means.

    A price that enters in money, and not as a log, is the exception. A price of zero has a real
    meaning, so willingness to pay is measured there.
    """
    problem = price.situations.problem
    if not isinstance(problem, Centring):
        return {}

    def is_in_money(term: str) -> bool:
        factors = filter(_mentions(price).search, term.split(":"))
        return not price.situations.request.logged and any("log(" not in text for text in factors)

    return {
        term: {other: weight for other, weight in weights.items() if not is_in_money(other)}
        for term, weights in problem.weights_at_means(price.situations.data).items()
    }


def willingness_to_pay(situations: Situations, name: str) -> pd.DataFrame:
    """See `Fit.willingness_to_pay`."""
    price, choice_sets = Price(situations, name), ChoiceSets.of(situations.data)
    prices, quantiles, wrong_signs = price.table(choice_sets), [], []
    terms: dict[str, dict[str, Table]] = {}
    at_means: dict[str, dict[str, Any]] = _at_means(price)
    for consumers, *nudged in situations.choice_probabilities(
        [choice_sets, *price.nudged(choice_sets)]
    ):
        mean, coefficients = purchase_mean(consumers, prices), consumers.coefficients
        if coefficients is None:
            raise InputError(
                "This model's choice probabilities come with no `coefficients`, so no term has a "
                "value of its own. Ask for a counterfactual instead."
            )
        income_utility = mean(price.marginal_utility(prices, consumers, *nudged))
        terms = terms or _price_interactions(price, list(coefficients))
        utilities = []
        for term, interactions in terms.items():
            weights = at_means.get(term, {}) | {k: mean(x) for k, x in interactions.items()}
            added = (coefficients[other] * weight for other, weight in weights.items())
            utilities.append(coefficients[term] + sum(added))
        ratios = np.array([utility / income_utility for utility in utilities])
        quantiles.append(consumers.quantiles(ratios, [0.5, 0.25, 0.75], ~np.isnan(income_utility)))
        wrong_signs.append(consumers.mean(income_utility <= 0))
    price.warn_of_wrong_signs(
        float(np.mean(wrong_signs)), "Dividing by it can then give any number"
    )
    median, low, high = np.swapaxes(quantiles, 0, 1)
    table = intervals(median, pd.Index(terms, name="term")).assign(median=np.median(median, 0))
    return table.assign(lower_quartile=np.median(low, 0), upper_quartile=np.median(high, 0))
