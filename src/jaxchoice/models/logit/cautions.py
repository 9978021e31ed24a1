"""Settings of a logit that are valid, but are seldom what was meant."""

import numpy as np

from jaxchoice.data.formula import Formula
from jaxchoice.data.labels import places, spell
from jaxchoice.models.tastes.centring import Span
from jaxchoice.models.tastes.utility import Utility


def outside_without_constant(utility: Utility) -> list[str]:
    """Nothing but the slopes would then say how often the outside option is chosen."""
    data = utility.data
    if not data.has_outside or utility.free.any():
        return []
    is_outside = 1.0 * (data.alternative == len(data.inside))
    every = np.ones(len(utility.names), bool)
    if Span(data, utility.free).weights(utility.matrix, every, is_outside) is not None:
        return []
    return [
        f"The outside option '{data.alternatives[-1]}' has no constant, so the slopes must also "
        "explain how often it is chosen, and they depend on where each regressor's zero is. Set "
        "constants = true, or add to the utility a column that is 1 for every other alternative."
    ]


def ignored_intercepts(utility: Utility, random: str | bool) -> list[str]:
    """A formula's "0 +" or "1 +" that the other settings overrule."""
    found, has_constants = [], bool(utility.free.any())
    if utility.formula.intercept is (not has_constants):
        written, has = ('"0 +"', "has") if has_constants else ('"1 +"', "has no")
        found.append(
            f"The utility has {written}, but the model {has} constants for the alternatives, as "
            f"the key `constants` says. Change that key, or take {written} out."
        )
    if isinstance(random, str) and Formula(random).intercept:
        found.append(
            'The "1" in random adds nothing, since choices ignore what all alternatives share. For '
            "random intercepts, put the alternatives' column in both the utility and random, and "
            "set constants = false."
        )
    return found


def factors_of_alternatives(utility: Utility) -> dict[str, str]:
    """The categorical factors that hold the alternatives' labels, with the base level of each."""
    data, found = utility.data, {}
    for text, levels in utility.coding.levels.items():
        if (named := places(levels, data.alternatives)).min() >= 0:
            codes = utility.formula.factors[text].evaluate(data.attributes)
            own = codes.set_categories(levels).codes  # type: ignore[union-attr]
            if ((named[own] == data.alternative) | (own < 0)).all():
                found[text] = levels[0]
    return found


def differing_bases(utility: Utility, base: str) -> list[str]:
    """Effects for each alternative that are not against the base that the user named."""
    found = []
    for text, level in factors_of_alternatives(utility).items():
        factor = utility.formula.factors[text]
        if text in utility.omitted_levels and factor.base is None and level != spell(base):
            found.append(
                f"The effects of {factor.name} are against '{level}', its first level, and not "
                f"against the base, '{base}'. To compare all with the base, write "
                f"C({factor.name}, base='{base}') in place of {text}."
            )
    return found
