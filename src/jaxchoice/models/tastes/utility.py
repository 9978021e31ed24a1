"""The utility's terms and constants, worked out for some data."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data import identification, padding
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Coding, Formula, Term
from jaxchoice.data.labels import place
from jaxchoice.models.tastes.linking import Linking, Signs
from jaxchoice.models.terms import named_terms


def random_terms(formula: Formula, random: str | bool) -> list[Term]:
    """The terms that a model's `random` key names."""
    if isinstance(random, bool):
        return formula.terms if random else []
    return named_terms(formula, random, "random")


@dataclass(frozen=True, eq=False)
class Utility:
    """Columns are in the sampler's order: the `random` ones first."""

    data: ChoiceData
    formula: Formula
    coding: Coding
    names: list[str]
    matrix: Float[np.ndarray, "row term"]
    spread: Float[np.ndarray, " term"]
    order: Int[np.ndarray, " term"]  # each column's place in the formula
    random: int
    free: Bool[np.ndarray, " alt"]  # the alternatives that have a constant
    linking: Linking

    @classmethod
    def build(
        cls,
        data: ChoiceData,
        text: str,
        random: str | bool,
        constants: bool,
        base: object,
        covariates: str = "",
        signs: Signs | None = None,
    ) -> "Utility":
        """Evaluate the formula. The base is the last alternative unless one is named."""
        formula = Formula(text)
        padding.refuse_oversize(data, len(formula.terms))
        design = formula.design(data)
        padding.refuse_oversize(data, len(design.names))
        varying = random_terms(formula, random)
        is_random = np.array([term in varying for term in design.terms], bool)
        order = np.argsort(~is_random, kind="stable")
        names, matrix = [design.names[k] for k in order], design.matrix[:, order]
        free = np.full(len(data.alternatives), constants)
        what = "an alternative, so it cannot be the base"
        free[-1 if base is None else place(base, data.alternatives, what)] = False
        spread = identification.spreads(data, matrix, names)
        count = int(is_random.sum())
        linking = Linking.build(data, covariates, signs or {}, names[:count])
        return cls(data, formula, design.coding, names, matrix, spread, order, count, free, linking)

    @property
    def written_order(self) -> Int[np.ndarray, " term"]:
        """The columns in the order that the formula has them."""
        return np.argsort(self.order)

    def describe(self) -> dict[str, str]:
        """Each term, as a labelled line of text."""
        lines = {}
        for k in self.written_order:
            kind = "random" if k < self.random else "fixed"
            low, high = self.matrix[:, k].min(), self.matrix[:, k].max()
            lines[f"Term {self.names[k]}"] = (
                f"{kind}; from {low:.4g} to {high:.4g}; sd {self.spread[k]:.4g} within occasions"
            )
        return lines | self.linking.describe()

    @property
    def columns(self) -> list[str]:
        """The data's columns that are used."""
        return list(dict.fromkeys(self.formula.columns + self.linking.formula.columns))

    def refuse_collinear(self, estimated: Bool[np.ndarray, " term"]) -> None:
        """Among the constants, the terms whose means are `estimated`, and the traits' effects."""
        more, effects = self.linking.with_interactions(self.data, self.matrix)
        names = [name for name, free in zip(self.names, estimated, strict=True) if free] + effects
        matrix = np.hstack([self.matrix[:, estimated], more])
        identification.refuse_collinear(self.data, matrix, names, self.free)

    def matrix_for(self, data: ChoiceData) -> Float[np.ndarray, "new_row term"]:
        """The same columns for new data."""
        return self.formula.design(data, self.coding).matrix[:, self.order]
