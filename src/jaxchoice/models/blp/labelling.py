"""From a sampler's arrays to labelled draws, and back."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxchoice.models.blp.density import Variances
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.naming import RAGGED, pairs, with_labels
from jaxchoice.models.protocol import Draws

DIMENSIONS = {
    "beta": ["market", "term"],
    "sd": ["random_term"],
    "corr": ["pair"],
    "shock_variance": ["market"],
    "state_variance": ["market"],
    "endogeneity": ["market"],
    "first_stage": ["market", "instrument"],
    "first_stage_variance": ["market"],
    "factor": ["market", "period", "dynamic_term"],
}


def label(spec: Specification, draws: Draws) -> xr.Dataset:
    """Name the axes. What is held fixed is left out, and what a market lacks is NaN."""
    data, names, random = spec.data, np.array(spec.terms.factors.names), spec.terms.random_names
    factors, instruments = np.hsplit(spec.in_market, [names.size])
    coords: dict[str, Any] = {
        "market": data.markets,
        "period": data.periods,
        "term": names[spec.estimated],
        "dynamic_term": names[spec.dynamic],
        "random_term": random,
        "pair": pairs(random),
        "instrument": spec.stage.names if spec.stage else [],
    }
    known = {"beta": factors, "first_stage": instruments, "factor": factors[:, None, spec.dynamic]}
    variables = {}
    for name, dims in DIMENSIONS.items():
        if name in draws:
            values = np.where(known.get(name, True), draws[name], np.nan)
            values = values[..., spec.estimated] if name == "beta" else values
            if values.size:
                variables[name] = (["chain", "draw", *dims], values, {RAGGED: int(name in known)})
    labelled = with_labels(variables, coords)
    if "market" in labelled.dims and not data.has_markets:
        return labelled.squeeze("market", drop=True)
    return labelled


class Parameters(NamedTuple):
    """Some draws of everything. A factor that a market lacks is NaN."""

    root: Float[np.ndarray, "draw random random"]
    variances: Variances  # each with the axes (draw, market)
    beta: Float[np.ndarray, "draw market factor"]
    paths: Float[np.ndarray, "draw market period dynamic"] | None


def unlabel(spec: Specification, draws: xr.Dataset, most: int | None = None) -> Parameters:
    """The arrays of up to `most` evenly spaced draws."""
    total = draws.sizes["chain"] * draws.sizes["draw"]
    count, markets = min(total, most or total), len(spec.data.markets)

    def get(name: str, *shape: int, default: float = np.nan) -> Any:
        if name not in draws:
            return np.full((count, *shape), default)
        return draws[name].values.reshape(total, *shape)[np.arange(count) * total // count]

    random = len(spec.terms.random_names)
    correlations, (first, second) = (
        np.tile(np.eye(random), (count, 1, 1)),
        np.triu_indices(random, 1),
    )
    correlations[:, second, first] = get("corr", first.size, default=0)
    shock, rho = get("shock_variance", markets), get("endogeneity", markets, default=0)
    state, price = (
        get(f"{name}_variance", markets, default=1) for name in ("state", "first_stage")
    )
    beta = np.tile(spec.prior.values("beta_mean"), (count, markets, 1))
    beta[..., spec.estimated] = get("beta", markets, spec.estimated.sum())
    moving = markets, len(spec.data.periods), spec.dynamic.sum()
    return Parameters(
        get("sd", random)[..., None] * np.linalg.cholesky(correlations),
        Variances(shock * (1 - rho**2), state, price, rho * np.sqrt(shock / price)),
        beta,
        get("factor", *moving) if "factor" in draws else None,
    )


def factors_at(
    spec: Specification, draws: Parameters, market: int, period: int
) -> Float[np.ndarray, "draw factor"]:
    """All the factors in one fitted market and period."""
    factors = draws.beta[:, market].copy()
    if draws.paths is not None:
        factors[:, spec.dynamic] = draws.paths[:, market, period]
    return factors
