"""Cautions about a wide table whose column names may have been misread."""

from collections.abc import Iterator

from jaxchoice.data.layouts.wide_names import Attributes, comparable, readings
from jaxchoice.errors import listing, nearest

# Two names this alike, on difflib's scale, may be one name and a slip of it.
LIKENESS = 0.8


def _quoted(names: list[str]) -> str:
    return listing(f"'{name}'" for name in names)


def of_unchosen(unchosen: list[str], attributes: Attributes, listed: bool) -> Iterator[str]:
    """About alternatives that nobody chose, and that may not be alternatives at all."""
    columns_of = {
        label: [x[label] for x in attributes.values() if label in x] for label in unchosen
    }
    if unchosen and not listed:
        names = [name for label in unchosen for name in columns_of[label]]
        yield (
            f"Nobody chose {_quoted(unchosen)}, which became an alternative only because the data "
            f"have {_quoted(names)}. List the real alternatives as `alternatives`, which leaves "
            "out any other columns and ends this warning."
        )
    elif attributes and (bare := [label for label in unchosen if not columns_of[label]]):
        yield (
            f"`alternatives` lists {_quoted(bare)}, which has no columns and is never chosen. "
            "Correct its spelling, or take it off the list."
        )


def of_stray_availability(by_label: dict[str, str], labels: list[str]) -> Iterator[str]:
    """About a misspelt availability column, whose alternative stays always on offer."""
    without = [label for label in labels if label not in by_label]
    for label, name in by_label.items():
        if label not in labels and (meant := nearest(label, without)):
            yield (
                f"Column '{name}' belongs to no alternative and was left out, while '{meant}' has "
                "no such column and is always available. If that column is its own, rename it."
            )


def of_left_out(attribute: str, names: list[str]) -> str:
    """About columns that look like an attribute of an alternative that nobody chose."""
    return (
        f"The data have {_quoted(names)}, which may be the {attribute} of an alternative that "
        "nobody chose. No such alternative was added. List the real alternatives as "
        "`alternatives`, which ends this warning."
    )


def unlabelled_columns(attributes: Attributes, others: list[str]) -> dict[str, list[str]]:
    """For each attribute, the `others` that have its name and some label that is not known."""

    def shapes(name: str) -> Iterator[tuple[str, bool, bool]]:
        for attribute, label in readings(name):
            yield comparable(attribute), name.startswith(attribute), label.isdigit()

    # `list_price` is not spelt as `price_acme` is, and `price_index` is not spelt as `price1` is.
    by_shape = {
        shape: attribute
        for attribute, by_label in attributes.items()
        for name in by_label.values()
        for shape in shapes(name)
        if shape[0] == comparable(attribute)
    }
    found: dict[str, list[str]] = {}
    for name in others:
        if meant := next(filter(None, map(by_shape.get, shapes(name))), None):
            found.setdefault(meant, []).append(name)
    return found


def slip_for(attribute: str, label: str, candidates: list[str]) -> str | None:
    """A column that is nearly what this alternative's column of this attribute would be called."""
    spellings = {comparable(name): name for name in candidates}
    for wanted in (attribute + label, label + attribute):
        if close := nearest(comparable(wanted), spellings, LIKENESS):
            return spellings[close]
    return None


def of_slip(attribute: str, label: str, name: str, consequence: str) -> str:
    """About an alternative that lacks an attribute, while a column has nearly the right name."""
    return (
        f"'{label}' has no column of {attribute}, so {consequence}, yet the data have '{name}'. If "
        "that is its column, rename it or name it in `columns`. Check any codes in "
        "`alternatives` too. Listing the attribute's columns in `columns` ends this warning."
    )


def of_bare_choice(labels: list[str]) -> str:
    """About alternatives that are chosen, but have no attributes at all."""
    return (
        f"The choices include {_quoted(labels)}, which has no columns, so all its attributes are "
        "zero. If it is the option to choose nothing, name it as `outside`. If it marks a missing "
        "answer, remove those rows. Otherwise list it in `alternatives`, which ends this warning."
    )
