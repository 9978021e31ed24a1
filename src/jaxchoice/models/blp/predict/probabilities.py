"""Consumers' choice probabilities in one fitted market and period, with a consumer at each node."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxchoice.data.labels import places
from jaxchoice.data.share_data import ShareData
from jaxchoice.errors import InputError
from jaxchoice.models.blp.integration.inversion import PlainEquations, solve
from jaxchoice.models.blp.integration.nodes import make_nodes
from jaxchoice.models.blp.integration.roots import Roots
from jaxchoice.models.blp.labelling import effects_at, factors_at, unlabel
from jaxchoice.models.blp.predict.consumers import Consumers, aim_at_options, importance_sample
from jaxchoice.models.blp.specification import Specification, against_base
from jaxchoice.models.centring import combination, unit_inverse
from jaxchoice.models.choice_sets import ChoiceSets
from jaxchoice.models.probabilities import ChoiceProbabilities, LogitProbabilities
from jaxchoice.models.protocol import PostEstimation

# Shocks and tastes make one integral, so each node is paired with shocks of its own.
SHOCK_POINTS = 4000


@jax.jit
def _inverted(
    shares: Array, loadings: Array, consumers: Any, roots: Array, starts: Array
) -> Float[Array, "draw product"]:
    def one(draw: tuple[Array, Array]) -> Array:
        (root, start), present = draw, shares > 0
        deviations = loadings @ root @ consumers.nodes.T
        equations = PlainEquations.about(start, shares, deviations, present, consumers.masses)
        guess, solved = solve(equations, "all")
        polish = equations.step(guess, equations.curvature(guess).inverse)
        return jnp.where(solved, start + guess.shift + jnp.nan_to_num(polish), jnp.nan)

    return jax.lax.map(one, (roots, starts))


def _realised_shocks(
    spec: Specification,
    cell: ShareData,
    consumers: Consumers,
    roots: Float[np.ndarray, "draw random random"],
    systematic: Float[np.ndarray, "draw product"],
    loadings: Float[np.ndarray, "product random"],
) -> Float[np.ndarray, "draw product"]:
    """The demand shocks with which these consumers give the observed shares.

    They are NaN where the inversion fails, and zero for a base product.
    """
    systematic, loadings = against_base(cell, systematic.T).T, against_base(cell, loadings)
    # Products and consumers are padded, so that one compilation serves most cells.
    spare = 0, np.bincount(spec.data.cell).max() - len(loadings)
    if consumers.masses is not None:
        padding = 0, 2 ** (len(consumers.nodes) - 1).bit_length() - len(consumers.nodes)
        consumers = Consumers(
            np.pad(consumers.nodes, (padding, (0, 0))), np.pad(consumers.masses, padding)
        )
    utility = _inverted(
        np.pad(cell.shares() * ~cell.is_base, spare),
        np.pad(loadings, (spare, (0, 0))),
        *(consumers, roots, np.pad(systematic, ((0, 0), spare))),
    )
    return np.asarray(utility)[:, : len(loadings)] - systematic


def _consumers(
    spec: Specification, root: np.ndarray, offers: list[tuple[np.ndarray, np.ndarray]]
) -> Consumers:
    """Consumers for some scenarios, given each one's mean utilities and loadings in `offers`."""
    if not spec.rule.shifted:
        return Consumers(spec.nodes, None)
    width = np.bincount(spec.data.cell).max()
    aims = [aim_at_options(utility, loadings @ root, width) for utility, loadings in offers]
    return importance_sample(spec.rule, aims)


def _random_terms_as_factors(spec: Specification) -> dict[str, dict[str, float]]:
    """The factors that add up to each random term that is not one, as brands do to an intercept."""
    names, combinations = spec.terms.factors.names, {}
    if set(spec.terms.random_names) <= set(names):
        return {}
    factors, loadings = spec.terms.matrices(spec.data)
    for name, column in zip(spec.terms.random_names, loadings.T, strict=True):
        if name not in names and (weights := combination(factors, column)) is not None:
            combinations[name] = {names[k]: float(weights[k]) for k in np.flatnonzero(weights)}
    return combinations


def probabilities_by_draw(
    spec: Specification, posterior: xr.Dataset, scenarios: list[ChoiceSets], request: PostEstimation
) -> Iterator[list[ChoiceProbabilities]]:
    """For each draw, the consumers' choice probabilities in each scenario.

    Any outside good is a further, last column. The first scenario has the observed shares.
    """
    cell, draws, names = scenarios[0].data, unlabel(spec, posterior), spec.terms.factors.names
    market, period = (
        places(cell.markets, spec.data.markets)[0],
        places(cell.periods, spec.data.periods)[0],
    )
    both = [
        scenario.dense(lambda data: np.hstack(spec.matrices(data)))[0] for scenario in scenarios
    ]
    outside = 0, int(cell.has_outside_good)
    designs = [np.hsplit(np.pad(matrix, (outside, (0, 0))), [len(names)]) for matrix in both]
    factors, size = factors_at(spec, draws, market, period), len(cell.products)
    absent = np.isnan(factors[0])
    if (unknown := absent & np.any([x != 0 for x, _ in designs], (0, 1))).any():
        raise InputError(
            f"'{names[np.argmax(unknown)]}' never occurred in market {cell.markets[0]}, so its "
            "effect there is unknown. Set another value, or ask of another market."
        )
    # A year's square and the intercept nearly cancel, and the rounding in their sum would swamp a
    # small change in price. So utilities are added up from the centred columns.
    factors, shift, basis = np.nan_to_num(factors), spec.random_shift[market], spec.basis[market]
    coordinates, systematic = factors @ unit_inverse(basis).T, []
    for scenario, (x, _) in zip(scenarios, designs, strict=True):
        effects = scenario.dense(lambda data: effects_at(spec, draws, data).T)[0].T
        systematic.append(coordinates @ (x @ basis).T + np.pad(effects, ((0, 0), outside)))
    loadings = [design[1] for design in designs]
    offered = [np.pad(scenario.offered, outside, constant_values=True) for scenario in scenarios]
    # A scenario that is only nudged, for a derivative, has the same buyers as the one before it.
    offers = [
        (utility.mean(0)[flags], z[flags])
        for scenario, utility, z, flags in zip(
            scenarios, systematic, loadings, offered, strict=True
        )
        if scenario is scenarios[0] or scenario.nudged is None or scenario.nearest is not None
    ]
    typical, roots = Roots.of(np.asarray(draws.root), spec.rule.order)
    nodes, masses = consumers = _consumers(spec, typical, offers)

    rng, sd = np.random.default_rng([request.seed, market, period]), draws.variances.shock**0.5
    shocks = np.asarray(sd[:, [market]]) * rng.normal(size=(len(factors), size))
    if request.shocks == "realised":
        fitted = np.flatnonzero(scenarios[0].variant == 0)
        observed = systematic[0][:, fitted], loadings[0][fitted]
        shocks = _realised_shocks(spec, cell, consumers, roots, *observed)
    elif request.shocks == "averaged":
        copies = -(-SHOCK_POINTS // len(nodes))
        nodes = np.tile(nodes, (copies, 1))
        masses = None if masses is None else np.tile(masses / copies, copies)
        # Both are Halton sequences, whose like-numbered points would be dependent.
        points = rng.permutation(make_nodes(request.seed, len(nodes), size))
    considered = [np.broadcast_to(flags, (len(nodes), flags.size)) for flags in offered]
    stands_for = _random_terms_as_factors(spec)
    for number, (mean, root) in enumerate(zip(factors, roots, strict=True)):
        tastes = nodes @ root.T
        shock = sd[number, market] * points if request.shocks == "averaged" else shocks[[number]]
        shock = np.pad(shock[:, scenarios[0].source], ((0, 0), outside))
        named = {name: np.asarray(mean[k]) for k, name in enumerate(names) if not absent[k]}
        random = spec.centring.tastes.basis @ tastes.T
        # Deviations that multiply a centred variable also move the coefficients at its zero.
        shifted = [(names[k], -shift[k] @ random) for k in np.flatnonzero(shift.any(1))]
        for name, deviations in [*zip(spec.terms.random_names, random, strict=True), *shifted]:
            for factor, weight in stands_for.get(name, {name: 1.0}).items():
                if factor in named:
                    named[factor] = named[factor] + weight * deviations
        yield [
            LogitProbabilities(utility[number] + shock + tastes @ z.T, flags, named, masses)
            for utility, z, flags in zip(systematic, loadings, considered, strict=True)
        ]
