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
    """Check that data are of the kind that a model takes. Call it first in `Model.bind`.

    Args:
        kind: `ChoiceData`, `ShareData`, `PickAnyData` or `CaseData`.
        data: Whatever the user passed as data.

    Returns:
        The same data, unchanged.

    Raises:
        InputError: If they are of another kind. The message says how to read the table.
    """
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
    """Drop the attributes that a model does not use, so that they are not saved with its fit.

    Args:
        data: Data of any kind.
        columns: The columns to keep, such as `Formula.columns`. Names match whatever their letter
            case and spacing, and may repeat. Each must exist, so evaluate the formula first, which
            explains any that does not.

    Returns:
        A copy of the data whose `attributes` have only those columns, spelt as in `columns`.
    """
    return replace(data, attributes=selected(data.attributes, dict.fromkeys(columns)))
