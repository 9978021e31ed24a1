"""Draws of the own and cross elasticities in fitted cells."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxchoice.data import columns
from jaxchoice.errors import InputError, suggestion
from jaxchoice.models.blp.inversion import newton_inversion
from jaxchoice.models.blp.labelling import factors_at, unlabel
from jaxchoice.models.blp.shares import elasticities
from jaxchoice.models.blp.specification import Specification, make_nodes
from jaxchoice.models.protocol import Question

NUDGE = 1e-5
# Shocks and tastes make one integral, so each node is paired with shocks of its own.
SHOCK_POINTS = 4000


def _slopes(spec: Specification, variable: str, logged: bool) -> list[Float[np.ndarray, "row _"]]:
    """The derivatives of both sets of loadings in the variable's log, whatever the formula."""
    data, terms = spec.data, spec.terms
    if variable not in terms.columns:
        advice = suggestion(variable, terms.columns)
        raise InputError(f"The utility does not use a column '{variable}'. {advice}")
    for formula, coding in (
        (terms.utility, terms.factors.coding),
        (terms.random, terms.random_coding),
    ):
        if any(variable in formula.factors[text].columns for text in coding.levels):
            raise InputError(
                f"'{variable}' is categorical, so it has no elasticity. Name a number."
            )
    values = np.asarray(columns.regressor(data.attributes[variable], variable), float)

    def at(nudge: float) -> Any:
        moved = values + nudge if logged else values * np.exp(nudge)
        return terms.matrices(replace(data, attributes=data.attributes.assign(**{variable: moved})))

    slopes = []
    for below, here, above in zip(at(-NUDGE), at(0), at(NUDGE), strict=True):
        left, right = (here - below) / NUDGE, (above - here) / NUDGE
        # On the edge of a step, such as I(price > 3), take the side that does not jump.
        jumps = np.abs(left - right) > 0.1 * (np.abs(left) + np.abs(right))
        slopes.append(
            np.where(jumps, np.where(abs(left) < abs(right), left, right), (left + right) / 2)
        )
    return slopes


@jax.jit
def _realised(cell: Any, nodes: Array, draws: Any) -> Array:
    shares, present, loadings, slopes = cell

    def one(draw: Any) -> Array:
        root, _, mean_slope, _ = draw
        tastes = root @ nodes.T
        utility, converged = newton_inversion(shares, loadings @ tastes, present)
        values = elasticities(
            utility, loadings @ tastes, mean_slope[:, None] + slopes @ tastes, present
        )
        return jnp.where(converged, values, jnp.nan)

    return jax.lax.map(one, draws)


@jax.jit
def _averaged(cell: Any, nodes: Array, draws: Any, shocks: Array) -> Array:
    _, present, loadings, slopes = cell

    def one(draw: Any) -> Array:
        root, utility, mean_slope, shock_sd = draw
        tastes = root @ nodes.T
        deviations = loadings @ tastes + shock_sd * shocks.T
        return elasticities(utility, deviations, mean_slope[:, None] + slopes @ tastes, present)

    return jax.lax.map(one, draws)


def elasticity_draws(
    spec: Specification, posterior: xr.Dataset, question: Question, cells: list[slice]
) -> Iterator[Float[np.ndarray, "draw product product"]]:
    """For each cell's rows in turn. A draw whose inversion failed is NaN."""
    data, draws = spec.data, unlabel(spec, posterior, question.draws)
    x, loadings = spec.terms.matrices(data)
    x_slopes, slopes = _slopes(spec, question.variable, question.logged)
    widest = int(max(rows.stop - rows.start for rows in cells))
    if question.shocks == "averaged":
        nodes = np.tile(spec.nodes, (-(-SHOCK_POINTS // len(spec.nodes)), 1))
        shocks = make_nodes(question.seed, len(nodes), widest)
        # Both are Halton sequences, whose like-numbered points would be dependent.
        shocks = np.random.default_rng(question.seed).permutation(shocks)
    for rows in cells:
        size, market = rows.stop - rows.start, data.market[rows.start]
        shares, *matrices, own_x, own_slopes = (
            np.concatenate([values[rows], np.zeros((widest - size, *values.shape[1:]))])
            for values in (data.shares(), loadings, slopes, x, x_slopes)
        )
        cell = shares, shares > 0, *matrices
        factors = np.nan_to_num(factors_at(spec, draws, market, data.period[rows.start]))
        shock_sd = np.sqrt(draws.variances.shock[:, market])
        each = draws.root, factors @ own_x.T, factors @ own_slopes.T, shock_sd
        if question.shocks == "averaged":
            yield np.asarray(_averaged(cell, nodes, each, shocks))[:, :size, :size]
        else:
            yield np.asarray(_realised(cell, spec.nodes, each))[:, :size, :size]
