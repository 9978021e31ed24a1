"""Refusing what each market's data cannot tell apart. A prior would hide it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxchoice.data.identification import collinear
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError, listing
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.blp.terms import FirstStage, Matrix, unexplained


def _markets(data: ShareData) -> Iterator[tuple[str, slice]]:
    edges = np.searchsorted(data.market, np.arange(len(data.markets) + 1))
    for label, start, stop in zip(data.markets, edges, edges[1:], strict=False):
        yield (f"In market {label}" if data.has_markets else "In these data"), slice(start, stop)


def _quoted(names: list[str], flags: Any) -> str:
    return listing(f"'{name}'" for name, flag in zip(names, flags, strict=True) if flag)


def check_factors(spec: Specification) -> None:
    """In every market, the data must tell apart the factors whose levels are estimated."""
    data, terms = spec.data, spec.terms
    factors, random = terms.matrices(data)
    names = terms.factors.names
    for matrix, own in ((factors, names), (random, terms.random_names)):
        if (empty := ~matrix.any(0)).any():
            raise InputError(
                f"{_quoted(own, empty)} is zero in every row. Take it out of the formula."
            )
    # Centred, since a year and its square would otherwise look collinear with the intercept.
    centred = spec.in_coordinates(factors, spec.centring.factors.basis) * spec.free
    for where, rows in _markets(data):
        x, absent = centred[rows], ~(factors[rows] * spec.free).any(0)
        x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        if (involved := collinear(x.T @ x + np.diag(absent))).any():
            raise InputError(
                f"{where}, {_quoted(names, involved)} are collinear. Take a term out of the "
                'utility ("0 +" takes out the intercept), or give it a beta_variance of 0. Each '
                "market has its own coefficients, so if markets should share them, give them as "
                "the period."
            )


def refuse_empty_instruments(stage: FirstStage) -> None:
    """A market may lack an instrument, but one that every market lacks is a mistake."""
    if (empty := ~stage.matrix.any(0)).any():
        raise InputError(
            f"The instrument {_quoted(stage.names, empty)} is zero in every row, so it says "
            f"nothing about '{stage.endogenous}'. Check how it was made, or take it out of "
            "instruments."
        )


def check_instruments(spec: Specification) -> None:
    """In every market, the instruments must add to what the utility's own terms explain."""
    stage = spec.stage
    if stage is None:
        return
    centred = spec.in_coordinates(stage.matrix, spec.first_stage_basis)
    for where, rows in _markets(spec.data):
        exogenous, excluded = np.hsplit(centred[rows], [-stage.excluded])
        left: Matrix = unexplained(exogenous, excluded)
        absent = ~stage.matrix[rows, -stage.excluded :].any(0)
        involved = absent if absent.all() else collinear(left.T @ left + np.diag(absent))
        if involved.any():
            raise InputError(
                f"{where}, the instruments {_quoted(stage.names[-stage.excluded :], involved)} are "
                "constant, or collinear with each other or with the utility's terms. List only "
                "instruments that vary and that the utility leaves out; its exogenous terms are "
                "added for you."
            )
        if np.linalg.norm(unexplained(centred[rows], spec.centred_price[rows, None])) < 1e-6:
            raise InputError(
                f"{where}, the instruments explain '{stage.endogenous}' exactly, so it cannot be "
                "endogenous. Use fewer instruments, or none."
            )
