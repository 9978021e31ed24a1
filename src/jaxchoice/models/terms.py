"""Keys, such as `random`, that pick some of a utility's terms."""

from jaxchoice.data.formula import INTERCEPT, Formula, Term
from jaxchoice.errors import InputError, suggestion


def written(term: Term) -> str:
    """A term as a formula would have it."""
    return ":".join(sorted(term)) or INTERCEPT


def named_terms(formula: Formula, text: str, key: str) -> list[Term]:
    """The terms of a key's formula, each of which must be in the utility."""
    terms = Formula(text).terms
    for term in terms:
        if term not in formula.terms:
            raise InputError(
                f"[model] {key} names '{written(term)}', which is not in the utility. "
                f"{suggestion(written(term), map(written, formula.terms))} If it is a further "
                "term, add it there too."
            )
    return terms
