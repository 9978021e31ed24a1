"""The factors of a formula, such as `log(price)`. They are interpreted, never run as Python."""

import ast
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxchoice.data import columns
from jaxchoice.data.labels import place, spell
from jaxchoice.errors import InputError

TRANSFORMS: dict[str, np.ufunc] = {
    "I": np.positive,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# A name in backticks or with dots. String literals are matched too, so as to pass over them.
AWKWARD_NAME = r"""`[^`]*`|'[^']*'|"[^"]*"|\b[^\W\d]\w*(?:\.\w+)+"""


class Comparison(NamedTuple):
    """A test of a column against one value, such as `brand == 'sony'`."""

    column: str
    level: str | float
    equal: bool  # or else the test is !=


class Expression:
    """One factor: a column, or arithmetic and listed transforms of columns."""

    def __init__(self, text: str, is_column: bool) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        try:
            source = re.sub(AWKWARD_NAME, self._quote, f"`{text}`" if is_column else text)
            self._tree = ast.parse(source, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError, ValueError):
            raise self._refusal() from None
        called = [node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call)]
        names = [n for n in ast.walk(self._tree) if isinstance(n, ast.Name) and n not in called]
        self.columns = [self._quoted.get(name.id, name.id) for name in names]
        # A dry run finds anything that is not allowed before there are any data.
        try:
            self._value(self._tree, None)
        except (RecursionError, OverflowError):
            raise self._refusal() from None

    def _quote(self, match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        alias = f"_column_{len(self._quoted)}_"
        self._quoted[alias] = match[0].strip("`")
        return alias

    def _refusal(self) -> InputError:
        return InputError(
            f"A formula cannot contain '{self.text}'. Use columns, numbers, arithmetic, "
            f"comparisons, C(column, base=...) and {', '.join(TRANSFORMS)}; put `backticks` round "
            "unusual column names, and compute anything else as a column of the data."
        )

    def evaluate(self, table: pd.DataFrame) -> np.ndarray | pd.Categorical:
        """The factor's value in each row. A categorical's first level is its base."""
        with np.errstate(all="ignore"):
            value = self._value(self._tree, table)
        return value if isinstance(value, pd.Categorical) else np.broadcast_to(value, len(table))

    def as_categories(self, table: pd.DataFrame) -> pd.Categorical:
        """A bare column as `C(column)` would read it."""
        return columns.categories(self._column(self.name, table))

    @property
    def base(self) -> object:
        """The level that `C(column, base=...)` names, if any."""
        match self._tree:
            case ast.Call(keywords=[ast.keyword(value=ast.Constant(value=base))]):
                return base
        return None

    @property
    def name(self) -> str:
        """How parameter names refer to this factor."""
        match self._tree:
            case ast.Call(func=ast.Name(id="C")):
                return self.columns[0]
        return self.text

    @property
    def is_bare(self) -> bool:
        """Whether this is a column's name alone, which does not say if it holds categories."""
        return isinstance(self._tree, ast.Name)

    @property
    def comparisons(self) -> list[Comparison]:
        """The tests within this factor of whether a column has some value."""
        comparisons = []
        for node in ast.walk(self._tree):
            match node:
                case ast.Compare(
                    left=ast.Name(id=alias),
                    ops=[ast.Eq() | ast.NotEq() as op],
                    comparators=[ast.Constant(value=str() | int() | float() as level)],
                ):
                    column = self._quoted.get(alias, alias)
                    comparisons.append(Comparison(column, level, isinstance(op, ast.Eq)))
        return comparisons

    def plain_levels(self, table: pd.DataFrame) -> int:
        """The number of distinct values if this is surely a categorical term, or else zero."""
        if self.columns != [self.name]:
            return 0
        values = self._column(self.name, table)
        top = values.iloc[:1000].dropna()
        words = not pd.api.types.is_numeric_dtype(values) and len(top)
        words = words and not top.astype(str).str.contains(r"^\W*\d|^\W*$").any()
        return int(values.nunique()) if words or self.text != self.name else 0

    def levels(self, factor: pd.Categorical) -> list[str]:
        """The levels that occur, base first."""
        levels = list(factor.remove_unused_categories().categories)
        if self.base is not None:
            levels.insert(0, levels.pop(place(self.base, levels, f"a level of '{self.name}'")))
        return levels

    def _column(self, alias: str, table: pd.DataFrame | None) -> pd.Series:
        name = self._quoted.get(alias, alias)
        if table is None:
            return pd.Series([], dtype=float, name=name)
        return columns.column(table, name, "used in the formula")

    def _number(self, node: ast.expr, table: pd.DataFrame | None) -> np.ndarray | np.float64:
        value = self._value(node, table)
        if isinstance(value, pd.Categorical):
            raise InputError(
                f"'{self.text}' does arithmetic on a column of categories. Use a numeric column, "
                "or compare with a level, as in I(brand == 'sony')."
            )
        return value

    def _value(
        self, node: ast.expr, table: pd.DataFrame | None
    ) -> np.ndarray | np.float64 | pd.Categorical:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=alias):
                values = self._column(alias, table)
                return columns.regressor(values, str(values.name))
            case ast.Call(
                func=ast.Name(id="C"),
                args=[ast.Name(id=alias)],
                keywords=[] | [ast.keyword(arg="base", value=ast.Constant())],
            ):
                return columns.categories(self._column(alias, table))
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in TRANSFORMS:
                return TRANSFORMS[name](self._number(inner, table))
            case ast.UnaryOp(op=op, operand=inner) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._number(inner, table))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._number(left, table), self._number(right, table))
            case ast.Compare(
                left=ast.Name(id=alias),
                ops=[ast.Eq() | ast.NotEq() as op],
                comparators=[ast.Constant(value=str() as level)],
            ):
                factor = columns.categories(self._column(alias, table))
                same = np.asarray(factor == spell(level))
                return np.where(factor.isna(), np.nan, same == isinstance(op, ast.Eq))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in OPERATORS:
                a, b = self._number(left, table), self._number(right, table)
                return np.where(np.isnan(a) | np.isnan(b), np.nan, OPERATORS[type(op)](a, b))
        raise self._refusal()
