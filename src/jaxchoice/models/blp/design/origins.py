"""The coordinates in which BLP's priors are stated, so that they ignore the regressors' origins.

Four sets of coefficients have priors: the factors, their movements, consumers' tastes and the first
stage. Each set gets a *basis*, the matrix that turns its coordinates into the user's coefficients.
A centred term's coordinate is its coefficient when the regressors are measured from their means.
Any other term's coordinate is its coefficient as it stands.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxchoice.data.formula import Changes, Design, Formula, Term
from jaxchoice.data.share_data import ShareData
from jaxchoice.models.blp.design.terms import FirstStage, Matrix, Terms, in_markets
from jaxchoice.models.centring import Column, Columns, Origins, basis_for, combination

Square = Float[np.ndarray, "*market column column"]


class Centred(NamedTuple):
    """For each set of coefficients, the terms whose prior applies at the regressors' means."""

    factors: Bool[np.ndarray, " factor"]
    moves: Bool[np.ndarray, " factor"]
    tastes: Bool[np.ndarray, " random"]
    first_stage: Bool[np.ndarray, " instrument"]


class Coordinates(NamedTuple):
    """The basis of one set of coefficients, and its regressors in that basis."""

    basis: Square
    columns: Matrix  # as each term's prior sees them, for scaling its default
    # What is taken off a column whose origin is arbitrary and has no intercept in the set to take
    # up its shift, as weights on the utility's columns. This changes the model, unlike the basis.
    shift: Float[np.ndarray, "factor column"]


def _table(data: ShareData, formula: Formula) -> pd.DataFrame:
    """The attributes, blank in the markets that lack them.

    To `Origins` a log's zero is a value like any other, but a market that has nothing else lacks
    that factor, and must not count towards its mean.
    """
    table = data.attributes
    for column in formula.logged_columns:
        if sum(column in factor.columns for factor in formula.factors.values()) == 1:
            logs = np.asarray(formula.factors[f"log({column})"].evaluate(table), float)
            has = in_markets(data, logs[:, None])[data.market, 0]
            if has.any() and not has.all():
                table = table.assign(**{column: np.where(has, np.exp(logs), np.nan)})
    return table


class _Columns:
    """Columns from the utility and perhaps a second formula, and how centring shifts them."""

    def __init__(
        self,
        data: ShareData,
        utility: tuple[Formula, Design],
        other: tuple[Formula, dict[str, list[str]]],
        terms: list[Term],
        recode: Callable[[Changes], Matrix],
    ) -> None:
        (formula, design), (second, levels) = utility, other
        both = copy.copy(formula)
        both.factors, both.terms = formula.factors | second.factors, formula.terms + second.terms
        both.columns = list(dict.fromkeys(formula.columns + second.columns))
        self.matrix = recode({})
        coding = design.coding._replace(levels=design.coding.levels | levels)
        design = design._replace(matrix=self.matrix, terms=terms, coding=coding)
        self._origins = Origins(both, design, _table(data, both), recode, data.market)
        self._market, self.present = data.market, in_markets(data, self.matrix)

    def absorption(
        self, own: Columns, absorbers: Columns, fixed_intercepts: Columns, shared: bool = False
    ) -> tuple[Square, Square]:
        """The weights of the `absorbers`, and of `fixed_intercepts`, in the `own` columns' shifts.

        The latter take up only the shift of a column whose origin is arbitrary. A column is left
        alone in the markets that lack it, unless its coefficients are `shared` by all markets, when
        the absorbers must take up its shift in all of them at once.
        """
        origins, weights = self._origins, np.zeros((2, own.size, own.size))

        def can_take_up(column: int, shift: Column) -> bool:
            if not own[column] or not shift.any():
                return True
            has = self.present[self._market, column]
            attempts = [(absorbers, has | shared)]
            attempts += [(fixed_intercepts, has)] * origins.has_arbitrary_origin(column)
            for number, (candidates, rows) in enumerate(attempts):
                usable = candidates & origins.simpler_than(column)
                coefficients = combination(self.matrix[np.ix_(rows, usable)], shift[rows])
                if coefficients is not None:
                    weights[number, usable, column] = coefficients
                    return True
            return False

        if own.any():
            origins.shifts(can_take_up)
        return weights[0], weights[1]

    def taken_off(self, weights: Square) -> Matrix:
        """What these weights subtract from each column, in the markets that have the column."""
        return (self.matrix @ weights) * self.present[self._market]

    def by_market(
        self, own: Columns, absorbers: Columns, fixed_intercepts: Columns, centred: Columns
    ) -> Coordinates:
        """The coordinates of coefficients that each market has for itself."""
        absorption, shift = self.absorption(own, absorbers, fixed_intercepts)
        present = self.present[:, None]
        basis = (np.eye(own.size) - shift * present) @ basis_for(absorption * present, centred)
        return Coordinates(basis, self.matrix - self.taken_off(shift + absorption * centred), shift)

    def in_common(
        self, common: Columns, free: Columns, centred: Columns
    ) -> Float[np.ndarray, "market column column"]:
        """The basis of the coefficients that markets have in `common`: shared, or pooled means.

        A market's own intercept can take up the shift of a column that other markets lack. A
        common one cannot, since that would make it differ between them.
        """
        none = np.zeros_like(common)
        by_market = self.absorption(common, free & ~common, none)[0]
        everywhere = self.absorption(common, free, none, shared=True)[0]
        absorption = np.where(everywhere.any(0), everywhere, by_market * self.present[:, None])
        return basis_for(absorption, centred)


def _tastes(
    data: ShareData, terms: Terms, fixed_intercepts: Columns, centred: Columns
) -> Coordinates:
    size, nothing = fixed_intercepts.size, np.zeros(centred.size, bool)
    if not centred.size:
        return Coordinates(np.eye(0), np.zeros((data.market.size, 0)), np.zeros((size, 0)))
    columns = _Columns(
        data,
        (terms.utility, terms.factors),
        (terms.random, terms.random_coding.levels),
        terms.factors.terms + terms.random_terms,
        lambda changes: np.hstack(terms.matrices(data, changes)),
    )
    is_random = np.arange(size + centred.size) >= size
    absorption, shift = columns.absorption(
        is_random, is_random, np.append(fixed_intercepts, nothing), shared=True
    )
    absorption, shifted = absorption[size:, size:], columns.matrix - columns.taken_off(shift)
    loadings = shifted[:, size:]
    return Coordinates(
        basis_for(absorption, centred),
        loadings - loadings @ absorption * centred,
        shift[:size, size:],
    )


@dataclass(frozen=True, eq=False)
class Centring:
    """The coordinates of every set of coefficients."""

    factors: Coordinates  # for a pooled factor, those of a market's deviation from the mean
    common: Float[np.ndarray, "market factor factor"]  # the basis of shared factors, pooled means
    moves: Coordinates
    tastes: Coordinates
    first_stage: Coordinates | None
    # The first stage's prior mean, at which it predicts each endogenous variable's mean.
    first_stage_mean: Float[np.ndarray, "endogenous instrument"]

    @classmethod
    def build(
        cls,
        data: ShareData,
        terms: Terms,
        stage: FirstStage | None,
        centred: Centred,
        free: Bool[np.ndarray, " factor"],
        move_arbitrary: bool,
    ) -> Self:
        """`free` marks the factors whose levels are estimated, and so can take up a shift."""
        utility, all_columns = (terms.utility, terms.factors), np.ones(free.size, bool)
        columns = _Columns(
            data,
            utility,
            (Formula(""), {}),
            terms.factors.terms,
            lambda changes: terms.matrices(data, changes)[0],
        )
        fixed_intercepts = free & move_arbitrary
        shared = terms.shared
        common = columns.in_common(shared | terms.pooled, free, centred.factors)
        # A slope that differs between markets beside a shared intercept is like a random slope
        # with no random intercept.
        factors = columns.by_market(
            all_columns, free & ~shared, fixed_intercepts & shared.any(), centred.factors
        )
        sets = (
            Coordinates(
                np.where(shared, common, factors.basis), factors.columns, factors.shift * ~shared
            ),
            common,
            columns.by_market(terms.dynamic, terms.dynamic & free, fixed_intercepts, centred.moves),
            _tastes(data, terms, fixed_intercepts, centred.tastes),
        )
        if stage is None:
            return cls(*sets, None, np.zeros((0, 0)))
        columns = _Columns(
            data,
            utility,
            (stage.formula, stage.coding.levels),
            stage.terms,
            lambda changes: stage.recoded(data, terms, changes),
        )
        all_columns = np.ones(len(stage.names), bool)
        first_stage = columns.by_market(all_columns, all_columns, ~all_columns, centred.first_stage)
        constant = combination(first_stage.columns, np.ones(len(stage.price)))
        weights = 0.0 if constant is None else constant
        means = np.outer(stage.price.mean(0), weights * centred.first_stage)
        return cls(*sets, first_stage, means)
