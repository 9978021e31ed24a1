"""The four kinds of data, and what can be done with any of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.columns import selected
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError

Data = ChoiceData | ShareData | PickAnyData | CaseData
Kind = TypeVar("Kind", bound=Data)


def require(kind: type[Kind], data: object) -> Kind:
    """The data, if they are of the kind that a model takes."""
    if not isinstance(data, kind):
        layout = {ShareData: "shares", PickAnyData: "pick_any", CaseData: "cases"}.get(kind)
        layouts = f'"{layout}"' if layout else '"long" or "wide"'
        reader = "from_table" if kind is CaseData else "from_long"
        raise InputError(
            f"This model takes {kind.__name__}, not {type(data).__name__}. Read the table with "
            f"{kind.__name__}.{reader} first, or in a config set layout = {layouts}."
        )
    return data


def with_only(data: Kind, columns: Iterable[str]) -> Kind:
    """The data with no other attributes, and with these under the spelling given."""
    return replace(data, attributes=selected(data.attributes, dict.fromkeys(columns)))
