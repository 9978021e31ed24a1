"""A config's [holdout] table: what is kept out of the fit, to be scored later."""

from typing import Annotated, ClassVar, Self

import pydantic

from jaxchoice.data.kinds import Data
from jaxchoice.errors import InputError
from jaxchoice.settings import Count, Seed, Settings

WAYS = "last", "random", "subjects"


class Holdout(Settings):
    """Each subject's `last` occasions, or as many at `random`, or a share of the `subjects`."""

    section: ClassVar[str] = "holdout"

    last: Count | None = None
    random: Count | None = None
    subjects: Annotated[float, pydantic.Field(gt=0, lt=1)] | None = None
    seed: Seed = 1

    @pydantic.model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(getattr(self, way) is not None for way in WAYS) != 1:
            raise InputError("[holdout] needs one of last, random and subjects. Give exactly one.")
        return self

    def split(self, data: Data) -> tuple[Data, Data]:
        """The training data and the held-out data."""
        (way,) = (way for way in WAYS if getattr(self, way) is not None)
        if not hasattr(data, f"split_{way}"):
            usable = " or ".join(way for way in WAYS if hasattr(data, f"split_{way}"))
            raise InputError(f"[holdout] {way} does not apply to this layout. Use {usable}.")
        return getattr(data, f"split_{way}")(getattr(self, way), *[self.seed] * (way != "last"))
