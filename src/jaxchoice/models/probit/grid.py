"""Answers and regressors laid out over all subjects and items."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxchoice.data.pick_any_data import PickAnyData
from jaxchoice.errors import InputError

MOST_CELLS = 5 * 10**8


class Grid(NamedTuple):
    """Where there is no row, the regressors are zero. They then affect nothing."""

    x: Float[np.ndarray, "subject item term"]
    signs: Int[np.ndarray, "subject item"]  # 1 for yes, -1 for no, and 0 for no answer
    present: Bool[np.ndarray, "subject item"]

    @classmethod
    def of(
        cls,
        data: PickAnyData,
        matrix: Float[np.ndarray, "row term"],
        item: Int[np.ndarray, " row"],
        items: int,
    ) -> "Grid":
        shape = len(data.subjects), items, matrix.shape[1]
        if shape[0] * max(shape[1:]) * shape[2] > MOST_CELLS:
            raise InputError(
                "{:,} subjects, {:,} items and {:,} terms ".format(*shape)
                + f"need arrays of over {MOST_CELLS:,} cells. Use fewer subjects or terms."
            )
        grid = cls(np.zeros(shape), np.zeros(shape[:2], "int8"), np.zeros(shape[:2], bool))
        for array, values in zip(grid, (matrix, data.signs, True), strict=True):
            array[data.subject, item] = values
        return grid

    def regressors(self) -> Float[np.ndarray, "#subject item term"]:
        """`x`, held once if it is the same for all subjects."""
        first = self.x[self.present.argmax(0), np.arange(self.x.shape[1])]
        return first[None] if (self.x == first)[self.present].all() else self.x
