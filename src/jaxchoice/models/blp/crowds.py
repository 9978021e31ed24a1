"""The consumers of one fitted market and period, one at each node."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxchoice.data.labels import places
from jaxchoice.errors import InputError
from jaxchoice.models.blp.inversion import newton_inversion
from jaxchoice.models.blp.labelling import factors_at, unlabel
from jaxchoice.models.blp.nodes import make_nodes
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.centring import combination, unit_inverse
from jaxchoice.models.crowds import Crowd, LogitCrowd
from jaxchoice.models.lineup import Lineup
from jaxchoice.models.protocol import Question

# Shocks and tastes make one integral, so each node is paired with shocks of its own.
SHOCK_POINTS = 4000


@jax.jit
def _inverted(shares: Array, loadings: Array, nodes: Array, roots: Array) -> Array:
    def one(root: Array) -> Array:
        utility, converged = newton_inversion(shares, loadings @ root @ nodes.T, shares > 0)
        return jnp.where(converged, utility, jnp.nan)

    return jax.lax.map(one, roots)


def _mean_utilities(
    spec: Specification, shares: np.ndarray, loadings: np.ndarray, roots: np.ndarray
) -> Float[np.ndarray, "draw product"]:
    """Those that reproduce the shares, or NaN. Cells are padded so that one compilation serves."""
    spare = np.bincount(spec.data.cell).max() - shares.size
    padded = np.pad(shares, (0, spare)), np.pad(loadings, ((0, spare), (0, 0)))
    return np.asarray(_inverted(*padded, spec.nodes, roots))[:, : shares.size]


def _random_terms_as_factors(spec: Specification) -> dict[str, dict[str, float]]:
    """The factors that add up to each random term that is not one, as brands do to an intercept."""
    names, found = spec.terms.factors.names, {}
    if set(spec.terms.random_names) <= set(names):
        return {}
    factors, loadings = spec.terms.matrices(spec.data)
    for name, column in zip(spec.terms.random_names, loadings.T, strict=True):
        if name not in names and (weights := combination(factors, column)) is not None:
            found[name] = {names[k]: float(weights[k]) for k in np.flatnonzero(weights)}
    return found


def crowds(
    spec: Specification, posterior: xr.Dataset, lineups: list[Lineup], question: Question
) -> Iterator[list[Crowd]]:
    """The outside good is a further, last column."""
    cell, draws, names = lineups[0].data, unlabel(spec, posterior), spec.terms.factors.names
    market, period = (
        places(cell.markets, spec.data.markets)[0],
        places(cell.periods, spec.data.periods)[0],
    )
    both = [own.dense(lambda data: np.hstack(spec.matrices(data)))[0] for own in lineups]
    designs = [np.hsplit(np.pad(matrix, ((0, 1), (0, 0))), [len(names)]) for matrix in both]
    factors, size = factors_at(spec, draws, market, period), len(cell.products)
    absent = np.isnan(factors[0])
    if (unknown := absent & np.any([x != 0 for x, _ in designs], (0, 1))).any():
        raise InputError(
            f"'{names[np.argmax(unknown)]}' never occurred in market {cell.markets[0]}, so its "
            "effect there is unknown. Set another value, or ask of another market."
        )
    factors, nodes = np.nan_to_num(factors), spec.nodes
    rng, sd = np.random.default_rng([question.seed, market, period]), draws.variances.shock**0.5
    shocks = np.asarray(sd[:, [market]]) * rng.normal(size=(len(factors), size))
    if question.shocks == "realised":
        x, loadings = (part[:-1][lineups[0].variant == 0] for part in designs[0])
        shocks = _mean_utilities(spec, cell.shares(), loadings, draws.root) - factors @ x.T
    elif question.shocks == "averaged":
        nodes = np.tile(nodes, (-(-SHOCK_POINTS // len(nodes)), 1))
        # Both are Halton sequences, whose like-numbered points would be dependent.
        points = rng.permutation(make_nodes(question.seed, len(nodes), size))
    offered = [
        np.broadcast_to(np.append(own.offered, True), (len(nodes), len(x)))
        for own, (x, _) in zip(lineups, designs, strict=True)
    ]
    # A year's square and the intercept nearly cancel, and the rounding in their sum would swamp a
    # small change in price. So utilities are added up from the centred columns.
    shift, basis = spec.random_shift[market], spec.basis[market]
    centred, coordinates = [(x @ basis, z) for x, z in designs], factors @ unit_inverse(basis).T
    stands_for = _random_terms_as_factors(spec)
    for number, (mean, root) in enumerate(zip(factors, draws.root, strict=True)):
        tastes = nodes @ root.T
        own = sd[number, market] * points if question.shocks == "averaged" else shocks[[number]]
        own = np.pad(own[:, lineups[0].source], ((0, 0), (0, 1)))
        named = {name: np.asarray(mean[k]) for k, name in enumerate(names) if not absent[k]}
        random = spec.centring.tastes.basis @ tastes.T
        # Deviations that multiply a centred variable also move the coefficients at its zero.
        shifted = [(names[k], -shift[k] @ random) for k in np.flatnonzero(shift.any(1))]
        for name, deviations in [*zip(spec.terms.random_names, random, strict=True), *shifted]:
            for factor, weight in stands_for.get(name, {name: 1.0}).items():
                if factor in named:
                    named[factor] = named[factor] + weight * deviations
        yield [
            LogitCrowd(x @ coordinates[number] + own + tastes @ loadings.T, flags, named)
            for (x, loadings), flags in zip(centred, offered, strict=True)
        ]
