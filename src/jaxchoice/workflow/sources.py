"""A config's [data] table: where the data are and how to read them."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import pandas as pd
import pydantic

from jaxchoice.data import arrays, datasets
from jaxchoice.data.case_data import CaseData
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.dates import Dates
from jaxchoice.data.files.tables import read_table
from jaxchoice.data.kinds import Data
from jaxchoice.data.labels import fold
from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, suggestion
from jaxchoice.settings import Positive, Settings

FILE_KEYS = "path", "design", "traits"
LAYOUTS = {
    "long": (
        "subject",
        "occasion",
        "alternative",
        "chosen",
        "available",
        "outside",
        "purchase",
        "dates",
    ),
    "lgtdata": ("outside",),
    "wide": (
        "subject",
        "occasion",
        "choice",
        "available",
        "outside",
        "alternatives",
        "purchase",
        "dates",
    ),
    "shares": ("market", "period", "product", "share", "sales", "size", "zeros", "dates", "base"),
    "pick_any": ("subject", "alternative", "chosen"),
    "cases": ("subject", "choice", "alternatives"),
}
REQUIRED = {
    "long": ("alternative", "chosen"),
    "lgtdata": (),
    "wide": ("choice",),
    "shares": ("period",),
    "pick_any": LAYOUTS["pick_any"],
    "cases": ("choice",),
}
PARSERS: dict[str, Callable[..., Data]] = {
    "long": ChoiceData.from_long,
    "lgtdata": partial(ChoiceData.from_long, **arrays.KEYS),
    "wide": ChoiceData.from_wide,
    "shares": ShareData.from_long,
    "pick_any": PickAnyData.from_long,
    "cases": CaseData.from_table,
}


class DataSource(Settings):
    """A file or an example dataset, and the names of its key columns."""

    section: ClassVar[str] = "data"

    path: str | None = None
    dataset: str | None = None
    options: dict[str, int] | None = None  # the example dataset's own arguments
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Dates | None = None
    layout: Literal["long", "wide", "shares", "pick_any", "cases", "lgtdata"] = "long"
    subject: str | None = None
    occasion: str | None = None
    alternative: str | None = None
    chosen: str | None = None
    choice: str | None = None
    available: str | None = None
    outside: str | int | None = None
    purchase: str | None = None
    alternatives: list[str | int] | None = None
    market: str | None = None
    period: str | None = None
    product: str | None = None
    share: str | None = None
    sales: str | None = None
    size: str | Positive | None = None
    zeros: str | float | None = None
    base: str | int | None = None

    @pydantic.model_validator(mode="after")
    def _check_keys(self) -> Self:
        if (self.path is None) == (self.dataset is None):
            raise InputError("[data] needs either path or dataset. Give exactly one.")
        if self.dataset is not None and self.dataset not in datasets.BY_NAME:
            advice = suggestion(self.dataset, datasets.BY_NAME)
            raise InputError(f"[data] dataset cannot be '{self.dataset}'. {advice}")
        known = inspect.signature(datasets.BY_NAME[self.dataset]).parameters if self.dataset else {}
        for key in self.options or {}:
            if key not in known:
                raise InputError(f"[data] options has no key '{key}'. {suggestion(key, known)}")
        for layout, keys in LAYOUTS.items():
            for key in keys:
                if key not in LAYOUTS[self.layout] and getattr(self, key) is not None:
                    raise InputError(
                        f"[data] {key} belongs to the {layout} layout, but layout is "
                        f'"{self.layout}". Set layout = "{layout}", or use the keys '
                        f"{', '.join(LAYOUTS[self.layout])}."
                    )
        for key in REQUIRED[self.layout]:
            if getattr(self, key) is None:
                raise InputError(f"[data] needs the key '{key}' in the {self.layout} layout.")
        return self

    def with_absolute_paths(self) -> Self:
        """This source, with paths that stay right in a saved run."""
        given = {key: path for key, path in self if key in FILE_KEYS and path is not None}
        return self.model_copy(update={k: str(Path(path).resolve()) for k, path in given.items()})

    def read(self, model: dict[str, Any] | None = None) -> Data:
        """The data to fit."""
        if self.dataset is not None:
            return self._parse(datasets.BY_NAME[self.dataset](**self.options or {}))
        return self._parse(self._table(Path(str(self.path))))

    def read_new(self, path: Path, fitted: Data) -> Data:
        """A file laid out like the fitted data, which may lack the choices or the shares."""
        table, outcomes = self._table(path), ("chosen", "choice", "share", "sales")
        if self.layout == "lgtdata" and "chosen" not in table:
            return PARSERS[self.layout](table, chosen=None, outside=self.outside)
        present = set(map(fold, table.columns))
        absent: dict[str, object] = {
            k: None for k in outcomes if fold(getattr(self, k)) not in present
        }
        if "sales" in absent:
            absent["size"] = None
        if "choice" in absent and self.layout == "wide" and isinstance(fitted, ChoiceData):
            absent["alternatives"] = list(fitted.alternatives)
        return self.model_copy(update=absent)._parse(table)

    def _table(self, path: Path) -> pd.DataFrame:
        ids = self.subject, self.occasion, self.alternative, self.choice
        ids += self.market, self.period, self.product  # type: ignore[assignment]
        keys = [name for name in ids if name]
        return read_table(
            path, sheet=self.sheet, encoding=self.encoding, decimal=self.decimal, keys=keys
        )

    def _parse(self, table: pd.DataFrame) -> Data:
        keys = {key: value for key, value in self if key in LAYOUTS[self.layout]}
        return PARSERS[self.layout](table, **{k: v for k, v in keys.items() if v is not None})


def source_for(data: Data, path: str) -> DataSource:
    """How to read back a file written from `data.to_long()`."""
    if isinstance(data, CaseData):
        return DataSource(
            path=path,
            layout="cases",
            subject="subject" if data.has_subjects else None,
            choice="choice",
            alternatives=data.alternatives.tolist(),
        )
    if isinstance(data, ShareData):
        keys = {key: key for key in data.keys().columns if key != "product" or data.has_products}
        return DataSource(path=path, layout="shares", base=data.base, **keys)
    if isinstance(data, PickAnyData):
        return DataSource(path=path, layout="pick_any", **{key: key for key in data.keys().columns})
    return DataSource(
        path=path,
        subject="subject",
        occasion="occasion",
        alternative="alternative",
        chosen="chosen",
        outside=str(data.alternatives[-1]) if data.has_outside else None,
    )
