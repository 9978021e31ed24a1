"""Centring a choice model's regressors. `jaxchoice.models.centring` says why.

A slope's mean is centred wherever the constants and the other terms can take up the shift. Its
deviations need a random term to do that, such as a random intercept. Without one, zero is the point
at which subjects do not differ, and that is part of the model. It is moved only if it is arbitrary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float

from jaxchoice.data import identification
from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.models.centring import UNEXPLAINED, Column, Columns, Matrix, Origins, combination

# Coefficients are the terms' and then the constants'. Column k of such a matrix is the combination
# of their regressors that centring takes off term k.
Shifts = Float[np.ndarray, "term+alt term"]


@dataclass(frozen=True, eq=False)
class Span:
    """Combinations of the columns and the constants, as far as choices can tell them apart."""

    data: ChoiceData
    free: Bool[np.ndarray, " alt"]  # the alternatives that have a constant

    @cached_property
    def _dummies(self) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, "alt alt"]]:
        """The constants' columns, and the inverse of their products within occasions."""
        data, rows = self.data, np.arange(self.data.alternative.size)
        present, alts = 1.0 * self.free[data.alternative], self.free.size
        dummies = scipy.sparse.csr_array((present, (rows, data.alternative)), (rows.size, alts))
        offered = 1.0 * data.available * self.free
        products = np.diag(offered.sum(0)) - offered.T @ (offered / data.available.sum(1)[:, None])
        return dummies, scipy.linalg.pinvh(products, rtol=1e-12)

    def weights(
        self, matrix: Matrix, usable: Columns, target: Column
    ) -> Float[np.ndarray, " term+alt"] | None:
        """The weights that make the target out of the usable columns and the constants, if any."""
        found = np.zeros(usable.size + self.free.size)
        size = np.linalg.norm(identification.centred(self.data, target[:, None]))
        if size <= 1e-9 * np.linalg.norm(target):  # it is the same throughout every occasion
            return found
        within = identification.centred(self.data, np.column_stack([matrix[:, usable], target]))
        dummies, inverse = self._dummies
        constants = inverse @ (dummies.T @ within)
        left = within - identification.centred(self.data, dummies @ constants)
        left[:, np.linalg.norm(left, axis=0) <= UNEXPLAINED * np.linalg.norm(within, axis=0)] = 0
        if (own := combination(left[:, :-1], left[:, -1])) is None:
            return None
        found[np.flatnonzero(usable)] = own
        found[usable.size :] = self.free * (constants[:, -1] - constants[:, :-1] @ own)
        return found


def less(matrix: Matrix, shifts: Shifts, alternative: np.ndarray) -> Matrix:
    """The columns with these shifts taken off, given each row's alternative."""
    if not shifts.any():
        return matrix
    terms = matrix.shape[1]
    return matrix - matrix @ shifts[:terms] - shifts[terms:][alternative]


def mean_shifts(
    origins: Origins, span: Span, matrix: Matrix, absorbers: Columns
) -> tuple[Shifts, Columns]:
    """The shifts that centre every column, as far as the absorbers and the constants allow.

    Also returns the columns that have an arbitrary origin, but cannot be centred.
    """
    stranded = np.array(list(map(origins.has_arbitrary_origin, range(absorbers.size))), bool)
    shifts = np.zeros((absorbers.size + span.free.size, absorbers.size))

    def can_take_up(column: int, shift: Column) -> bool:
        found = span.weights(matrix, absorbers & origins.simpler_than(column), shift)
        if found is not None:
            shifts[:, column], stranded[column] = found, False
        return found is not None

    origins.shifts(can_take_up)
    return shifts, stranded


def deviation_shifts(
    origins: Origins, data: ChoiceData, matrix: Matrix, shifts: Shifts, signs: np.ndarray
) -> tuple[Float[np.ndarray, "random random"], Columns]:
    """How the random terms take up each other's `shifts`, and which of them have their zero moved.

    The random terms come first, and a signed one's log-normal cannot mix with the others.
    """
    terms, random = matrix.shape[1], signs.size
    span = Span(data, np.zeros(len(data.alternatives), bool))
    centred, current = less(matrix, shifts, data.alternative), matrix.copy()
    normal = np.pad(signs == 0, (0, terms - random))
    absorbed, moved = np.zeros((random, random)), np.zeros(terms, bool)
    for column in sorted(range(random), key=lambda column: origins.simpler_than(column).sum()):
        if not shifts[:, column].any():
            continue
        usable, shift = normal & origins.simpler_than(column), (matrix - centred)[:, column]
        found = span.weights(current, usable, shift) if normal[column] else None
        if found is not None:
            absorbed[:, column] = found[:random]
        elif origins.has_arbitrary_origin(column):
            moved[column], current[:, column] = True, centred[:, column]
    return absorbed, moved


def coefficient_map(shifts: Shifts) -> Float[np.ndarray, "term+alt term+alt"]:
    """From the coefficients of the shifted columns, to those of the columns as they were."""
    return np.eye(len(shifts)) - np.pad(shifts, ((0, 0), (0, len(shifts) - shifts.shape[1])))
