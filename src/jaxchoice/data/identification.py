"""Identification checks for regressors. Choices reveal only differences within a choice set."""

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from jaxchoice.data.choice_data import ChoiceData
from jaxchoice.data.formula import Design
from jaxchoice.errors import InputError, listing

TOLERANCE = 1e-10


def centred(
    data: ChoiceData, matrix: Float[np.ndarray, "row term"]
) -> Float[np.ndarray, "row term"]:
    """Each regressor less its mean on the occasion."""
    means = np.add.reduceat(matrix, data.starts) / np.bincount(data.occasion)[:, None]
    return matrix - means[data.occasion]


def spreads(
    data: ChoiceData, matrix: Float[np.ndarray, "row term"], names: list[str]
) -> Float[np.ndarray, " term"]:
    """Each regressor's standard deviation within choice sets, which must not be zero."""
    spread = np.sqrt((centred(data, matrix) ** 2).mean(0))
    flat = spread <= 1e-13 * np.abs(matrix).max(0)
    if flat.any():
        raise InputError(
            f"'{names[np.argmax(flat)]}' is the same for all alternatives on every occasion, so "
            "choices say nothing about it. Take it out of the formula, or interact it with "
            "something that differs between alternatives."
        )
    return spread


def refuse_collinear(
    data: ChoiceData,
    matrix: Float[np.ndarray, "row term"],
    names: list[str],
    free_constants: Bool[np.ndarray, " alt"],
) -> None:
    """Refuse regressors that are collinear with each other or with the alternatives' constants.

    The prior would keep such a posterior proper, and so hide that the data do not identify it.
    """
    x = centred(data, matrix)
    x /= np.linalg.norm(x, axis=0)
    _refuse_singular(x.T @ x, names, "", "Take one of them out of the formula.")
    if not names or not free_constants.any():
        return
    available = data.available[:, free_constants].astype(float)
    sizes = np.bincount(data.occasion)[:, None]
    dummies = np.diag(available.sum(0)) - available.T @ (available / sizes)
    cross = np.column_stack(
        [np.bincount(data.alternative, column, free_constants.size) for column in x.T]
    )[free_constants]
    _refuse_singular(
        x.T @ x - cross.T @ scipy.linalg.pinvh(dummies, rtol=1e-12) @ cross,
        names,
        " with the alternatives' constants",
        "Take a term out of the formula, set constants = false, or hold its mean at zero by "
        "giving it a beta_variance of 0.",
    )


def collinear(gram: Float[np.ndarray, "term term"]) -> Bool[np.ndarray, " term"]:
    """Which columns are linearly dependent, given the Gram matrix of the unit-length columns."""
    values, vectors = np.linalg.eigh(gram)
    return np.abs(vectors[:, values < TOLERANCE]).max(1, initial=0) > 1e-4


def _refuse_singular(
    gram: Float[np.ndarray, "term term"], names: list[str], other: str, remedy: str
) -> None:
    if (involved := collinear(gram)).any():
        terms = listing(f"'{name}'" for name, hit in zip(names, involved, strict=True) if hit)
        verb = "are" if involved.sum() > 1 else "is"
        raise InputError(f"Within choice sets, {terms} {verb} collinear{other}. {remedy}")


def refuse_unidentified(data: ChoiceData, design: Design) -> None:
    """Refuse a design whose coefficients the choices cannot identify.

    Call it in `Model.bind`. It does not check for collinearity with alternative-specific constants,
    unless they are columns of the design.

    Args:
        data: The choices to be fitted.
        design: The result of `Formula.design` for those data.

    Raises:
        InputError: If a column never varies within a choice set, or if columns are collinear within
            choice sets. The message names them.
    """
    spreads(data, design.matrix, design.names)
    refuse_collinear(data, design.matrix, design.names, np.zeros(len(data.alternatives), bool))
