"""Refusing what each market's data cannot tell apart. A prior would hide it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxchoice.data.identification import collinear
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, listing
from jaxchoice.models.blp.terms import FirstStage, Matrix, Terms, unexplained


def _markets(data: ShareData) -> Iterator[tuple[str, slice]]:
    edges = np.searchsorted(data.market, np.arange(len(data.markets) + 1))
    for label, start, stop in zip(data.markets, edges, edges[1:], strict=False):
        yield (f"In market {label}" if data.has_markets else "In these data"), slice(start, stop)


def _quoted(names: list[str], flags: Any) -> str:
    return listing(f"'{name}'" for name, flag in zip(names, flags, strict=True) if flag)


def check_factors(data: ShareData, terms: Terms, lasting: Bool[np.ndarray, " factor"]) -> None:
    """`lasting` marks the factors whose levels must come from the data."""
    factors, random = terms.matrices(data)
    names = terms.factors.names
    for matrix, own in ((factors, names), (random, terms.random_names)):
        if (empty := ~matrix.any(0)).any():
            raise InputError(
                f"{_quoted(own, empty)} is zero in every row. Take it out of the formula."
            )
    for where, rows in _markets(data):
        x = factors[rows] * lasting
        lengths = np.linalg.norm(x, axis=0)
        x /= np.where(lengths > 0, lengths, 1)
        if (involved := collinear(x.T @ x + np.diag(lengths == 0))).any():
            raise InputError(
                f"{where}, {_quoted(names, involved)} are collinear. Take a term out of the "
                'utility ("0 +" takes out the intercept), or give it a beta_variance of 0. Each '
                "market has its own coefficients, so if markets should share them, give them as "
                "the period."
            )


def check_instruments(data: ShareData, stage: FirstStage) -> None:
    """In every market, the instruments must add to what the utility's own terms explain."""
    for where, rows in _markets(data):
        exogenous, excluded = np.hsplit(stage.matrix[rows], [-stage.excluded])
        left: Matrix = unexplained(exogenous, excluded)
        absent = ~excluded.any(0)
        involved = absent if absent.all() else collinear(left.T @ left + np.diag(absent))
        if involved.any():
            raise InputError(
                f"{where}, the instruments {_quoted(stage.names[-stage.excluded :], involved)} are "
                "collinear with each other or with the utility's terms. List only instruments that "
                "the utility leaves out; its exogenous terms are added for you."
            )
        if np.linalg.norm(unexplained(stage.matrix[rows], stage.price[rows, None])) < 1e-6:
            raise InputError(
                f"{where}, the instruments explain '{stage.endogenous}' exactly, so it cannot be "
                "endogenous. Use fewer instruments, or none."
            )
