"""Counterfactual shares, elasticities and diversion ratios, for any model family."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.labels import place
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.errors import InputError
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.probabilities import RandomUtility, Table
from jaxchoice.results.economics import scenario
from jaxchoice.results.economics.scenario import NUDGE, Scenario
from jaxchoice.results.economics.situations import Situations
from jaxchoice.summaries.naming import intervals

NOTHING, EVERY = "(nothing)", "(all)"
# The most values, over all draws and pairs of alternatives, to hold in memory.
MOST_PAIRS = 3 * 10**7


def _shares(
    situations: Situations, scenarios: list[ChoiceSets]
) -> tuple[Float[np.ndarray, "scenario draw alt"], pd.Index]:
    """The shares in each scenario and draw, and their labels.

    If some consumers are left with nothing that they consider, they have a last column.
    """
    by_draw = [
        [by_scenario[0].weights @ consumers.probability for consumers in by_scenario]
        for by_scenario in situations.choice_probabilities(scenarios)
    ]
    shares, labels = np.swapaxes(by_draw, 0, 1), situations.labels(scenarios[0])
    lost = (1 - shares.sum(2, keepdims=True)).round(9).clip(0)
    if lost.any() and not isinstance(situations.data, PickAnyData):
        shares, labels = np.concatenate([shares, lost], 2), [*labels, NOTHING]
    return shares, pd.Index(labels, name=situations.unit_name)


def scenarios_for(situations: Situations, changes: Scenario) -> list[ChoiceSets]:
    """The choice sets before and after the changes."""
    scenarios = changes.before_and_after(situations.data)
    must_choose = not (situations.has_outside_good or isinstance(situations.data, PickAnyData))
    if must_choose and not scenarios[1].available.any(1).all():
        raise InputError("That leaves some occasions with nothing on offer. Remove less.")
    return scenarios


def counterfactual(situations: Situations, changes: Scenario) -> pd.DataFrame:
    """See `Fit.counterfactual`."""
    (before, after), index = _shares(situations, scenarios_for(situations, changes))
    change = intervals(after - before, index).add_prefix("change_")
    table = intervals(after, index).join(change.rename(columns={"change_mean": "change"}))
    return pd.DataFrame({"before": before.mean(0)}, index).join(table)


def _moving(situations: Situations, variable: str) -> tuple[list[str], bool]:
    """The columns that a variable stands for, and whether it is the same for all alternatives."""
    data, used = situations.data, situations.problem.data.attributes.columns
    if isinstance(data, CaseData):
        by_outcome = [name for name in used if name.startswith((f"{variable}.", f"{variable}_"))]
        if by_outcome and variable not in used:
            return by_outcome, False
    scenario.warn_of_related_columns(situations.problem.data, [variable])
    scenario.require_used(variable, used)
    if not isinstance(data, ChoiceData):
        return [variable], isinstance(data, CaseData)
    fitted = situations.problem.data
    values = scenario.numbers(fitted, variable)
    return [variable], bool((values == values[fitted.starts][fitted.occasion]).all())  # type: ignore[union-attr]


def _refuse_other_channels(variable: str, here: RandomUtility, above: RandomUtility) -> None:
    """The numerical Jacobian moves `utility` alone, so it would miss any other change."""
    if type(here).jacobian is not RandomUtility.jacobian:
        return
    by_utility = replace(here, utility=above.utility, considered=above.considered).probability
    if not np.allclose(by_utility, above.probability, rtol=1e-11, atol=1e-15, equal_nan=True):
        raise InputError(
            f"'{variable}' moves this model's probabilities otherwise than through `utility`, so "
            "slopes in it would be wrong. Ask for a counterfactual, or make the model's `utility` "
            "hold the whole effect, as by dividing it by a scale."
        )


def log_slopes(
    variable: str, here: RandomUtility, below: RandomUtility, above: RandomUtility
) -> Table:
    """The derivative of each utility with respect to the variable's log, by finite differences.

    `here`, `below` and `above` are the same consumers at the variable's value, and at values a
    little below and above it.
    """
    _refuse_other_channels(variable, here, above)
    left, right = here.utility - below.utility, above.utility - here.utility
    slopes = (left + right) / 2
    # On the edge of a step, such as I(price > 3), take the side that does not jump.
    if (jumps := np.abs(left - right) > 0.01 * np.abs(slopes) + 1e-12).any():
        slopes[jumps] = np.where(abs(left[jumps]) < abs(right[jumps]), left[jumps], right[jumps])
    if not slopes.any():
        raise InputError(
            f"No utility moves with '{variable}' here, so nothing has a slope in it. Name a "
            "number that the utility uses."
        )
    return slopes / NUDGE


def _leading_to(situations: Situations, changes: Scenario) -> list[ChoiceSets]:
    """The unchanged choice sets, which a model must be given first, and then any changed ones."""
    return (
        [ChoiceSets.of(situations.data)] if changes.is_empty else scenarios_for(situations, changes)
    )


def _slopes(
    situations: Situations, variable: str, scenarios: list[ChoiceSets]
) -> Iterator[tuple[RandomUtility, Table]]:
    """For each draw, the consumers in the last scenario, and their `log_slopes`."""
    nudges = scenario.nudged(
        scenarios[-1], _moving(situations, variable)[0], situations.request.logged
    )
    for *_, consumers, below, above in situations.choice_probabilities([*scenarios, *nudges]):
        yield consumers, log_slopes(variable, consumers, below, above)


def _pairs(
    draws: Float[np.ndarray, "draw first second"], labels: list[list], names: list[str]
) -> pd.DataFrame:
    """Summarise draws of a matrix, as a table with a row for each pair of labels."""
    return intervals(draws.reshape(len(draws), -1), pd.MultiIndex.from_product(labels, names=names))


def _refuse_oversize(situations: Situations) -> None:
    most = MOST_PAIRS // len(ChoiceSets.of(situations.data).labels) ** 2
    if situations.draws.sizes["chain"] * situations.draws.sizes["draw"] > most:
        raise InputError(
            f"With so many alternatives, all their pairs fit in memory for only {most} draws. Set "
            "`draws` to that or fewer, or ask for a counterfactual."
        )


def elasticities(situations: Situations, variable: str, changes: Scenario) -> pd.DataFrame:
    """See `Fit.elasticities`."""
    together, scenarios = _moving(situations, variable)[1], _leading_to(situations, changes)
    offered = np.flatnonzero(scenarios[-1].offered)
    labels, by_draw = list(scenarios[-1].labels[offered]), []
    if not together:
        _refuse_oversize(situations)
    for consumers, slopes in _slopes(situations, variable, scenarios):
        shares = consumers.weights @ consumers.probability
        values = (
            consumers.jacobian(slopes, together) / np.where(shares > 0, shares, np.inf)[:, None]
        )
        by_draw.append(values[offered] if together else values[np.ix_(offered, offered)])
    names = [situations.unit_name, "changes"]
    return _pairs(np.array(by_draw), [labels, [EVERY] if together else labels], names)


def _refuse_pick_any(situations: Situations) -> None:
    if isinstance(situations.data, PickAnyData):
        raise InputError(
            "In pick-any data no item competes with another, so nothing is diverted. Ask for "
            "elasticities or a counterfactual."
        )


def marginal_diversion(situations: Situations, variable: str, changes: Scenario) -> pd.DataFrame:
    """See `Fit.diversion`."""
    _refuse_pick_any(situations)
    _refuse_oversize(situations)
    if _moving(situations, variable)[1]:
        raise InputError(
            f"'{variable}' is common to all alternatives, so it diverts from none. Name "
            "an attribute such as price, or an alternative to `remove`."
        )
    scenarios = _leading_to(situations, changes)
    by_draw = _slopes(situations, variable, scenarios)
    jacobians = np.array([consumers.jacobian(slopes, False) for consumers, slopes in by_draw])
    losses, labels = jacobians.diagonal(0, 1, 2), situations.labels(scenarios[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        table = _pairs(-jacobians.mT / losses[..., None], [labels] * 2, ["from", "to"])
    return table[((losses != 0).all(0)[:, None] & ~np.eye(len(labels), dtype=bool)).ravel()]


def removal_diversion(situations: Situations, changes: Scenario) -> pd.DataFrame:
    """See `Fit.diversion`."""
    _refuse_pick_any(situations)
    label, scenarios = changes.remove, scenarios_for(situations, changes)
    if not (others := changes.model_copy(update={"remove": []})).is_empty:
        scenarios.insert(1, others.before_and_after(situations.data)[1])
    (*_, before, after), index = _shares(situations, scenarios)
    removed = place(label, index, "on offer in each market and period asked about")
    chosen = before[:, removed] > 0
    if not chosen.any():
        raise InputError(f"Nobody would choose '{label}', so nothing is diverted. Name another.")
    ratios = (after - before)[chosen] / before[chosen, removed, None]
    return _pairs(
        np.delete(ratios, removed, 1),
        [[index[removed]], list(index.delete(removed))],
        ["from", "to"],
    )
