"""Formulas to design matrices.

formulaic parses the terms and codes the categories. It only ever sees stand-in names for factors
that `Expression` has already evaluated, so a formula cannot run code.
"""

import re
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from jaxtyping import Float

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.expressions import Expression
from jaxchoice.errors import InputError, rows

MOST_LEVELS = 500
Term = frozenset[str]


class Design(NamedTuple):
    """A formula's columns for each row of some data."""

    matrix: Float[np.ndarray, "row column"]
    names: list[str]
    terms: list[Term]  # the term that each column comes from
    levels: dict[str, list[str]]  # of each categorical factor, base first


class Formula:
    """A parsed formula such as "price + log(size) + brand:display". It has no intercept."""

    def __init__(self, text: str) -> None:
        try:
            parsed = formulaic.Formula(text.strip() or "1", _ordering="none")
            terms = [term.factors for term in parsed if str(term) != "1"]
        except (FormulaicError, SyntaxError, AttributeError, TypeError, KeyError) as error:
            raise InputError(
                f"The formula '{text}' cannot be read. Join terms with +, as in "
                '"price + brand + price:income", and write no "~".'
            ) from error
        self.factors = {
            factor.expr: Expression(factor.expr, factor.eval_method.value == "lookup")
            for factors in terms
            for factor in factors
        }
        self._ordered = [[factor.expr for factor in factors] for factors in terms]
        self.terms = [Term(factors) for factors in self._ordered]
        self.columns = list(dict.fromkeys(c for f in self.factors.values() for c in f.columns))

    def design(self, data: ChoiceData, levels: dict[str, list[str]] | None = None) -> Design:
        """Evaluate the formula. New data are coded with the `levels` of the training data."""
        if not self.terms:
            return Design(np.zeros((len(data.attributes), 0)), [], [], {})
        # An outside option has no attributes to speak of: what it lacks adds nothing to utility.
        excused = data.has_outside & (data.alternative == len(data.alternatives) - 1)
        aliases = {text: f"f{number}" for number, text in enumerate(self.factors)}
        frame, lacking, found = {}, {}, {}
        for text, factor in self.factors.items():
            values = factor.evaluate(data.attributes)
            if isinstance(values, pd.Categorical):
                lacking[text] = values.isna()
                found[text] = _levels(factor, values, data, levels)
                codes = values.set_categories(found[text]).codes
                values = pd.Categorical.from_codes(codes.clip(0), range(len(found[text])))
            else:
                lacking[text] = ~np.isfinite(values)
                values = np.where(lacking[text], 0, values)
            frame[aliases[text]] = values
            if (bad := lacking[text] & ~excused).any():
                raise InputError(_gap_message(factor, data, bad))

        stand_in = " + ".join(":".join(aliases[f] for f in term) for term in self._ordered)
        coded = formulaic.model_matrix(stand_in, pd.DataFrame(frame), context={}, output="numpy")
        texts = {alias: text for text, alias in aliases.items()}
        names, terms, matrix = [], [], np.array(coded, float)[:, 1:]
        for number, column in enumerate(coded.model_spec.column_names[1:]):
            pieces = [(texts[a], n) for a, n in re.findall(r"(f\d+)(?:\[(?:T\.)?(\d+)\])?", column)]
            names.append(
                ":".join(
                    self.factors[text].name + (f"={found[text][int(level)]}" if level else "")
                    for text, level in pieces
                )
            )
            terms.append(Term(text for text, _ in pieces))
            for text, _ in pieces:
                matrix[lacking[text], number] = 0
        return Design(matrix, names, terms, found)


def _levels(
    factor: Expression,
    values: pd.Categorical,
    data: ChoiceData,
    fitted: dict[str, list[str]] | None,
) -> list[str]:
    if fitted is not None:
        known = fitted.get(factor.text, [])
        if (new := ~values.isin(known) & ~values.isna()).any():
            raise InputError(
                f"Column '{factor.name}' has the value '{values[new][0]}', which the fitted data "
                f"lacked, in {rows(data.attributes.index[new])}. Recode or remove those rows."
            )
        return known
    levels = factor.levels(values)
    if not 1 < len(levels) <= MOST_LEVELS:
        raise InputError(
            f"Column '{factor.name}' has {len(levels)} distinct values, and a categorical term "
            f"needs from 2 to {MOST_LEVELS}. Group its values, or take it out of the formula."
        )
    return levels


def _gap_message(factor: Expression, data: ChoiceData, bad: np.ndarray) -> str:
    what = f"Column '{factor.name}'" if [factor.name] == factor.columns else f"'{factor.text}'"
    first = data.alternatives[data.alternative[bad][0]]
    return (
        f"{what} is missing or not finite in {rows(data.attributes.index[bad].sort_values())} "
        f"(for alternative '{first}', say). Fill in the values, or mark those alternatives "
        "unavailable."
    )
