"""Finding the tables in an R file: data frames, matrices and bayesm's lists of subjects.

The file's objects are converted one vector at a time. So a column or a neighbouring object that has
no equivalent in pandas does not stop the rest from being read.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from jaxchoice.data.arrays import as_floats, named_by_position
from jaxchoice.data.lgtdata import lgtdata_table
from jaxchoice.data.notes import without_columns

VECTORS = {RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.CPLX, RObjectType.STR}
# The types that keep R's NA, by the kind of array that rdata gives.
NULLABLE_TYPES = {"i": "Int32", "b": "boolean", "U": "string", "O": "string"}
DATE_UNITS = {"Date": "D", "POSIXct": "s"}


class RTable(NamedTuple):
    """A table in an R file."""

    name: str
    table: pd.DataFrame
    # Whether it is more likely to accompany the data than to be them, as a matrix of priors is.
    auxiliary: bool = False


def r_tables(raw: bytes, path: Path, encoding: str | None) -> list[RTable]:
    """Every data frame, matrix and list of subjects. Those in a list are named `list$item`."""
    expanders = {**rdata.parser.DEFAULT_ALTREP_MAP, b"compact_intseq": _integer_sequence}
    parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expanders)
    tables = _Reader(encoding).tables(parsed.object, "")
    return [table._replace(name=table.name or path.stem) for table in tables]


def _integer_sequence(state: RObject) -> tuple[Any, np.ndarray]:
    """Expand a sequence that R stores by its ends. rdata cuts short one that falls, such as 4:1."""
    length, start, step = map(int, state.value)
    values = (start + step * np.arange(length)).astype(np.int32)
    return replace(state.info, type=RObjectType.INT), values


class _Reader:
    """Converts the objects that rdata has parsed."""

    def __init__(self, encoding: str | None) -> None:
        self.convert = rdata.conversion.SimpleConverter(
            default_encoding=encoding or "utf-8"
        ).convert
        self.environments_seen: set[int] = set()

    def tables(self, item: RObject, name: str, auxiliary: bool = False) -> Iterator[RTable]:
        """The tables that an object is or holds."""
        item = item.referenced_object or item
        if self.is_frame(item):
            yield RTable(name, self.frame(item), auxiliary)
        elif self.is_matrix(item):
            bare = item.info.type is RObjectType.STR or "dimnames" not in self.attributes(item)
            yield RTable(name, self.matrix(item, "V"), auxiliary or bare)
        elif self.is_lgtdata(item):
            yield RTable(name, self.lgtdata(item, None))
        else:
            members = {key: member for key, member in self.members(item) if key}
            has_z = {"lgtdata", "Z"} <= set(members) and self.is_lgtdata(members["lgtdata"])
            for key, member in members.items():
                full_name = f"{name}${key}" if name else key
                if has_z and key == "lgtdata":
                    yield RTable(full_name, self.lgtdata(member, members["Z"]))
                else:
                    yield from self.tables(member, full_name, has_z and key == "Z")

    def pairs(self, node: RObject | None) -> Iterator[tuple[str, RObject]]:
        """The names and items of a pairlist, in which R keeps attributes and saved objects."""
        while node is not None and node.info.type is RObjectType.LIST:
            yield "" if node.tag is None else str(self.convert(node.tag)), node.value[0]
            node = node.value[1]

    def attributes(self, item: RObject) -> dict[str, RObject]:
        return dict(self.pairs(item.attributes))

    def texts(self, item: RObject | None) -> list[str]:
        """A vector of names, in which NA is blank. It is empty if there is no such vector."""
        if item is None or item.info.type is not RObjectType.STR:
            return []
        return [str(self.convert(text) or "") for text in item.value]

    def classes(self, item: RObject) -> list[str]:
        return self.texts(self.attributes(item).get("class"))

    def members(self, item: RObject) -> list[tuple[str, RObject]]:
        """The names and items of a list or an environment. A name may be blank or repeated."""
        if item.info.type is RObjectType.VEC:
            names = self.texts(self.attributes(item).get("names")) or [""] * len(item.value)
            return list(zip(names, item.value, strict=True))
        if item.info.type is RObjectType.ENV and id(item) not in self.environments_seen:
            self.environments_seen.add(id(item))  # an environment can hold itself
            buckets = [item.value.frame, *(item.value.hash_table.value or [])]
            return [pair for bucket in buckets for pair in self.pairs(bucket)]
        return list(self.pairs(item))

    def shape(self, item: RObject) -> tuple[int, ...]:
        dimensions = self.attributes(item).get("dim")
        return (len(item.value),) if dimensions is None else tuple(map(int, dimensions.value))

    def is_frame(self, item: RObject) -> bool:
        return item.info.type is RObjectType.VEC and "data.frame" in self.classes(item)

    def is_matrix(self, item: RObject) -> bool:
        return item.info.type in VECTORS and len(self.shape(item)) == 2

    def is_lgtdata(self, item: RObject) -> bool:
        return (
            item.info.type is RObjectType.VEC
            and bool(item.value)
            and all(
                subject.info.type is RObjectType.VEC
                and {"y", "X"} <= {*dict(self.members(subject))}
                for subject in item.value
            )
        )

    def array(self, item: RObject) -> np.ndarray:
        """The values of a vector or a matrix, without its names or its class."""
        bare = replace(item, attributes=None, info=replace(item.info, object=False))
        return self.convert(bare).reshape(self.shape(item), order="F")

    def column_names(self, matrix: RObject) -> list[str]:
        """A matrix's column names, which are blank where it has none."""
        both = self.attributes(matrix).get("dimnames")
        return self.texts(both.value[1] if both else None) or [""] * self.shape(matrix)[1]

    def matrix(self, item: RObject, prefix: str) -> pd.DataFrame:
        names = named_by_position(self.column_names(item), prefix)
        return pd.DataFrame(self.array(item), columns=names)

    def typed(self, values: np.ndarray, item: RObject) -> Any:
        """One column's values, in the pandas type that matches the class of `item`."""
        classes = self.classes(item)
        if "factor" in classes:
            levels = pd.Index(self.array(self.attributes(item)["levels"]))
            # addNA() makes a level of the missing value, which pandas does not allow.
            codes = np.append(-1, np.where(levels.isna(), -1, levels.notna().cumsum() - 1))
            return pd.Categorical.from_codes(
                codes[np.ma.filled(values, 0)], levels.dropna(), "ordered" in classes
            )
        if unit := next((DATE_UNITS[name] for name in classes if name in DATE_UNITS), None):
            return pd.to_datetime(as_floats(values, "A date"), unit=unit).array
        if "integer64" in classes:  # data.table's long ids, which R stores in the bits of a double
            integers = np.asarray(values, float).view(np.int64)
            return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
        return pd.Series(values, dtype=NULLABLE_TYPES.get(values.dtype.kind)).array

    def columns(self, name: str, item: RObject) -> list[tuple[str, Any]]:
        """The columns that one vector or matrix in a data frame gives, named as R prints them."""
        if item.info.type not in VECTORS or len(self.shape(item)) > 2:
            classes = self.classes(item) or ["array" if item.info.type in VECTORS else "list"]
            raise ValueError(f"its class is {classes[0]}")
        values = self.array(item)
        if values.ndim == 1 or values.shape[1] == 1:  # scale() gives a matrix of one column
            return [(name, self.typed(values.ravel(), item))]
        parts = named_by_position(self.column_names(item), "")
        return [(f"{name}.{part}", self.typed(values[:, k], item)) for k, part in enumerate(parts)]

    def flattened(self, frame: RObject, prefix: str) -> list[tuple[str, RObject]]:
        """A data frame's items, with those of any frame nested in it."""
        members = self.members(frame)
        names, items = named_by_position([name for name, _ in members], prefix), []
        for name, (_, member) in zip(names, members, strict=True):
            if not self.is_frame(member):
                items.append((name, member))
                continue
            # dfidx moves the ids into a nested frame, and users know them by their own names.
            holds_ids = "idx" in self.classes(member) or "dfidx" in self.classes(frame)
            items += [
                (inner if holds_ids and inner not in names else f"{name}.{inner}", column)
                for inner, column in self.flattened(member, prefix)
            ]
        return items

    def frame(self, item: RObject, prefix: str = "V") -> pd.DataFrame:
        columns, errors = [], {}
        for name, member in self.flattened(item, prefix):
            try:
                columns += self.columns(name, member)
            except (ValueError, TypeError, OverflowError) as error:
                reason = str(error).partition("\n")[0][:200]
                errors[name] = (
                    f"Column '{name}' of the R data frame cannot be read ({reason}). In R, convert "
                    "it to numbers, text, a factor or a Date, and save the file again."
                )
        table = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)})
        return without_columns(table.set_axis([name for name, _ in columns], axis=1), errors)

    def table_or_array(self, item: RObject, prefix: str) -> pd.DataFrame | np.ndarray | None:
        if self.is_frame(item):
            return self.frame(item, prefix)
        if self.is_matrix(item):
            return self.matrix(item, prefix)
        return self.array(item) if item.info.type in VECTORS else None

    def lgtdata(self, item: RObject, z: RObject | None) -> pd.DataFrame:
        members = self.members(item)
        records: list[dict[str, Any]] = []
        for _, subject in members:
            y, x = map(dict(self.members(subject)).__getitem__, ("y", "X"))
            # Only the first subject's names are used, and arrays are much quicker to make.
            unnamed = records and x.info.type in VECTORS
            records.append(
                {
                    "y": self.array(y) if y.info.type in VECTORS else self.convert(y),
                    "X": self.array(x) if unnamed else self.table_or_array(x, "x"),
                }
            )
        by_name = {name: record for (name, _), record in zip(members, records, strict=True) if name}
        subjects = by_name if len(by_name) == len(records) else records
        return lgtdata_table(subjects, z=None if z is None else self.table_or_array(z, "z"))
