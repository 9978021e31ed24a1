"""How far the posterior would move if shares were integrated with more nodes.

Finer nodes add a function to the log posterior. Taken as linear, with its gradient averaged over
a few draws, it moves any mean by that quantity's posterior covariance with it. Coefficients also
move directly, because the mean utilities that they explain change.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from jaxchoice.models.blp import labelling
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.modes import Walker
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.blp.specification import Specification

REEVALUATIONS = 8


@jax.jit
def _positions(target: Target, root: Array, variances: Any) -> Array:
    return jax.vmap(target.position)(root, variances)


@jax.jit
def _expected(target: Target, report: Report, position: Array, utility: Array) -> dict[str, Array]:
    path = target.mean_path(utility, target.variances(position))
    return report.population(target, position, path)


def _average(target: Target, report: Report, positions: np.ndarray) -> Any:
    """The gradient, and every quantity's conditional mean, averaged over some positions."""
    each = [
        (here.gradient, jax.device_get(_expected(target, report, here.position, here.utility)))
        for here in map(Walker(target), positions)
    ]
    return jax.tree.map(lambda *values: np.mean(values, 0), *each)


def moves(spec: Specification, posterior: xr.Dataset, nodes: int, seed: int) -> xr.Dataset:
    """The change in each posterior mean, with one chain and one draw. NaN if inversions fail."""
    coarse, report, draws = spec.target(), spec.report(), labelling.unlabel(spec, posterior)
    fine = replace(spec, rule=spec.rule._replace(count=nodes, seed=seed)).target()
    positions = np.asarray(_positions(coarse, draws.root, draws.variances))
    some = positions[(2 * np.arange(REEVALUATIONS) + 1) * len(positions) // (2 * REEVALUATIONS)]
    gradient, direct = jax.tree.map(
        np.subtract, *(_average(target, report, some) for target in (fine, coarse))
    )
    tilt = ((positions - positions.mean(0)) @ gradient).reshape(posterior.sizes["chain"], -1)
    response = posterior * xr.DataArray(tilt, dims=["chain", "draw"])
    moved = labelling.label(spec, {name: values[None, None] for name, values in direct.items()})
    return moved + response.mean(["chain", "draw"], skipna=False)
