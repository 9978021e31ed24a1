"""Parsing a formula's text into terms and factors."""

import re
from functools import lru_cache
from typing import NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from jaxchoice.data.expressions import Expression
from jaxchoice.errors import InputError, excerpt

MOST_CHARACTERS, MOST_TERMS = 20_000, 5000


class Parsed(NamedTuple):
    """A parsed formula. Each of its `terms` is a tuple of the texts of that term's factors."""

    terms: tuple[tuple[str, ...], ...]
    factors: tuple[Expression, ...]
    intercept: bool | None


def _most_terms(text: str) -> float:
    """A bound on how many terms a formula expands to, found without expanding it."""
    text = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"|\{[^}]*\}", "x", text)
    total, product, power = 0.0, 1.0, False
    outer: list[tuple[float, float, bool]] = []
    last = 1.0
    for token in re.findall(r"\w+\s*\(|\*\*|[\w.]+|\S", text):
        if token.endswith("("):
            outer.append((total, product, token != "("))
            total, product = 0.0, 1.0
        elif token == ")" and outer:
            inner, (total, product, is_call) = total + product, outer.pop()
            last = 1.0 if is_call else inner
            product *= last
        elif token in "+-":
            total, product = total + product, 1.0
        elif token in ("*", "/"):
            product = 2 * product + 1
        elif power and token.isdigit():
            # The parser forms every ordered product before it drops the repeats.
            exponent = min(float(token), 40)
            product *= min(max(last, 2), 1e6) ** (exponent - 1)
        power = token in ("**", "^")
    return total + product


# Every fit in a parameter sweep parses the same few formulas many times.
@lru_cache(256)
def parse(text: str) -> Parsed:
    """Parse a formula. `Formula` explains the parts of the result."""
    if len(text) > MOST_CHARACTERS or _most_terms(text) > MOST_TERMS:
        raise InputError(
            f"The formula '{excerpt(text, 43)}' is too large: the limits are {MOST_CHARACTERS:,} "
            f"characters and {MOST_TERMS:,} terms. Write out the interactions that you want."
        )
    try:
        parsed = formulaic.Formula(text.strip() or "1", _ordering="none")
        terms = [term.factors for term in parsed if str(term) != "1"]
        bare = DefaultFormulaParser(include_intercept=False)
        stated = "1" in map(str, formulaic.Formula(text.strip() or "0", _parser=bare))
    except (
        FormulaicError,
        SyntaxError,
        AttributeError,
        TypeError,
        KeyError,
        RecursionError,
    ) as error:
        raise InputError(
            f"The formula '{excerpt(text)}' cannot be read. Join terms with +, as in "
            '"price + brand + price:income", and write no "~".'
        ) from error
    kinds = {factor.expr: factor.eval_method.value for term in terms for factor in term}
    return Parsed(
        tuple(tuple(factor.expr for factor in term) for term in terms),
        tuple(Expression(factor_text, kind == "lookup") for factor_text, kind in kinds.items()),
        True if stated else None if "1" in map(str, parsed) else False,
    )
