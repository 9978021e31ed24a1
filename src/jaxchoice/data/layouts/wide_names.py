"""Which columns of a wide table hold which attribute of which alternative."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from jaxchoice.data.labels import fold, spell

# For each attribute, its column for each alternative's label.
Attributes = dict[str, dict[str, str]]

SEPARATOR = r"[._\- ]+"
# Where two words meet with no separator: price1, 1price and priceTrain.
SEAM = r"(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_])|(?<=[a-z])(?=[A-Z])"
# An alternative's number may follow a word, as in alt2_price.
NUMBERED = (
    r"(?:alt|alternative|opt|option|concept|profile|card|choice|product|prod|brand|mode)"
    r"[._\- ]?(\d+)"
)
# A word must follow it, since brand1_2 is the second alternative's dummy for the first brand.
NUMBER_FIRST = rf"{NUMBERED}{SEPARATOR}(.*[^\W\d_].*)"


@dataclass
class Found:
    """The attributes that a table's column names spell.

    Attributes:
        attributes: Each attribute's columns.
        faults: For an attribute that cannot be read, the error to raise if it is used.
        plain: The attributes that are spelt `price.acme` or `price_acme`. Only these can reveal an
            alternative that nobody chose, and only their columns have no other meaning. A column
            such as `x1` may as well be a covariate, so it also stays in the data as it is.
    """

    attributes: Attributes = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    plain: set[str] = field(default_factory=set)
    _spelling: dict[str, str] = field(default_factory=dict)

    def name_of(self, attribute: str) -> str | None:
        """An attribute's name as it was first spelt, if it has been found."""
        name = self._spelling.get(fold(attribute))
        return name if name in self.attributes else None

    def columns_of(self, attribute: str) -> dict[str, str]:
        """An attribute's columns by label. It is added if it is new."""
        return self.attributes.setdefault(self._spelling.setdefault(fold(attribute), attribute), {})

    def add(self, attribute: str, label: str, column: str) -> None:
        if (other := self.columns_of(attribute).setdefault(label, column)) != column:
            self.faults[self._spelling[fold(attribute)]] = (
                f"Columns '{other}' and '{column}' are the same attribute of one alternative. "
                "Rename or remove one, or name the attribute's columns in `columns`."
            )


def _add_plain(found: Found, names: list[str], labels: list[str]) -> None:
    """Add the attributes whose columns end in a point or an underscore and a label.

    The known labels show which prefixes are attributes, and those prefixes then reveal others.
    """
    cuts = {
        name: [(name[: m.end()], name[m.end() :]) for m in re.finditer(r"(?<=.)[._](?=.)", name)]
        for name in names
    }
    # Labels in the header match the known labels in any letter case, unless case is all that tells
    # two of those apart.
    same = fold if len(set(map(fold, labels))) == len(set(labels)) else str
    spelt = {same(label): label for label in labels}
    prefixes: dict[str, str] = {}
    for options in cuts.values():
        for prefix in [prefix for prefix, label in options if same(label) in spelt][:1]:
            prefixes.setdefault(fold(prefix), prefix[:-1].strip())
    for name, options in cuts.items():
        for prefix, label in reversed(options):
            if fold(prefix) in prefixes:
                found.add(
                    prefixes[fold(prefix)], spelt.setdefault(same(label), label.strip()), name
                )
                break
    found.plain = set(found.attributes)


def readings(name: str) -> Iterator[tuple[str, str]]:
    """Every way to read a column's name as an attribute and a label, the likeliest first.

    A separator is likelier than a seam, and a long label than a part of it.
    """
    if first := re.fullmatch(NUMBER_FIRST, name, re.IGNORECASE):
        yield first[2], first[1]
    for boundary in (SEPARATOR, SEAM):
        cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(boundary, name)]
        cuts = [(head, tail) for head, tail in cuts if head and tail]
        for attribute, label in [*cuts, *((tail, head) for head, tail in reversed(cuts))]:
            yield attribute, label
            if numbered := re.fullmatch(NUMBERED, label, re.IGNORECASE):
                yield attribute, numbered[1]


def comparable(label: str) -> str:
    """A label without what a column's name changes: letter case, separators and leading zeros."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(SEPARATOR, "", fold(label)))


def _by_spelling(labels: Iterable[str], codes: Mapping[str, str]) -> dict[str, str]:
    """The label that each comparable spelling stands for, unless it could stand for several."""
    meanings: dict[str, set[str]] = {}
    for label in labels:
        meanings.setdefault(comparable(label), set()).add(label)
    by_code = {comparable(code): {label} for code, label in codes.items()}
    return {text: min(meant) for text, meant in (by_code | meanings).items() if len(meant) == 1}


def find(
    names: list[str],
    labels: list[str],
    codes: Mapping[str, str],
    taken: Iterable[str],
    derived: Collection[str] = (),
) -> Found:
    """Find the attributes among some column names.

    Args:
        names: The columns that may hold attributes.
        labels: The labels that are known to be alternatives.
        codes: Any codes that stand for those labels, which a column's name may have instead.
        taken: The names of all the table's columns. An attribute in any but the plain spelling
            never hides a column.
        derived: The columns that the user computed. Such a column replaces the file's own.
    """
    found, spellings, existing = Found(), _by_spelling(labels, codes), set(map(fold, taken))
    # With the labels 1 and 2, `alt1_size_2` is the first alternative's second size.
    first = {name: _number_first(name) for name in names}
    is_series = len(set(first.values()) & spellings.keys()) > 1
    _add_plain(
        found, [x for x in names if x not in derived and not (is_series and first[x])], labels
    )
    for name in sorted(names, key=lambda name: name in derived):
        for attribute, text in readings(name):
            if (label := spellings.get(comparable(text))) is None:
                continue
            known = found.name_of(attribute := spell(attribute))
            if known is not None and name in derived:
                found.attributes[known][label] = name
                found.faults.pop(known, None)
            # Beside `access_bus`, a column such as `car_access` is as likely to be a covariate.
            elif known not in found.plain and (known or fold(attribute) not in existing):
                found.add(attribute, label, name)
            break
    return found


def _number_first(name: str) -> str | None:
    match = re.fullmatch(NUMBER_FIRST, name, re.IGNORECASE)
    return None if match is None else comparable(match[1])
