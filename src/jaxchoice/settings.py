"""The base of every group of settings, so that Python and configs share defaults and errors."""

import re
from typing import Annotated, Any, ClassVar

import pydantic

from jaxchoice.errors import InputError, suggestion

Positive = Annotated[float, pydantic.Field(gt=0)]
NonNegative = Annotated[float, pydantic.Field(ge=0)]
Probability = Annotated[float, pydantic.Field(ge=0, le=1)]
Count = Annotated[int, pydantic.Field(ge=1)]
Seed = Annotated[int, pydantic.Field(ge=0, lt=2**63)]


class Settings(pydantic.BaseModel):
    """The base class for a group of validated settings, such as a model's prior.

    It is a frozen pydantic model. Subclass it, and declare each setting as a field with a type and
    a default. The same keys then work as Python arguments and in a config.

    Args:
        **values: A value for any of the subclass's fields.

    Attributes:
        section: The name of the config table that holds these keys, such as "prior". Error messages
            quote it. Set it in the subclass, as a `ClassVar`.

    Raises:
        InputError: If a key is unknown or missing, or a value is invalid, infinite or NaN.
    """

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    section: ClassVar[str] = "settings"

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(self._explain(error)) from None

    @classmethod
    def _explain(cls, error: pydantic.ValidationError) -> str:
        # A misspelt key also shows up as a missing one, and the misspelling is the cause.
        # Among a union's branches, the one that got furthest is the one that was meant.
        first = min(
            error.errors(),
            key=lambda e: (
                e["type"] != "extra_forbidden",
                e["type"] != "value_error",
                e["type"].endswith("_type"),
            ),
        )
        if first["type"] == "value_error":
            return str(first["ctx"]["error"])
        key = first["loc"][0]
        if first["type"] == "extra_forbidden":
            return f"[{cls.section}] has no key '{key}'. {suggestion(key, cls.model_fields)}"
        if first["type"] == "missing":
            return f"[{cls.section}] needs the key '{key}'. Add it."
        if first["type"] == "literal_error":
            advice = suggestion(first["input"], re.findall("'(.*?)'", first["ctx"]["expected"]))
        else:
            advice = first["msg"].replace("Input should", "It should") + "."
            words = [
                other["ctx"]["expected"]
                for other in error.errors()
                if other["type"] == "literal_error" and other["loc"][0] == key
            ]
            advice += f" It may also be {words[0]}." if words else ""
        return f"[{cls.section}] {key} cannot be {first['input']!r}. {advice}"

    def table(self) -> dict[str, Any]:
        """The keys that have a value, as plain data for TOML or JSON."""
        return self.model_dump(mode="json", exclude_none=True)
