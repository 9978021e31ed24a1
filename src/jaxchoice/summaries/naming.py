"""Between plain arrays and names, such as `beta[price]`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxchoice.data.labels import place
from jaxchoice.summaries import credible

# A variable with this attribute set to 1 has combinations of labels that do not exist, as NaN.
RAGGED = "ragged"


def by_name(
    given: float | Mapping[Any, float] | None, names: Sequence[object], default: Any, what: str
) -> Float[np.ndarray, " name"]:
    """One value for each name, from one number for all, or a table for some and the default."""
    values = np.array(np.broadcast_to(default, len(names)), float)
    if isinstance(given, Mapping):
        for name, value in given.items():
            values[place(name, names, what)] = value
    elif given is not None:
        values[:] = given
    return values


def named(names: Sequence[object], values: Float[np.ndarray, " name"]) -> dict[str, float]:
    """The inverse of `by_name`."""
    return dict(zip(map(str, names), values.tolist(), strict=True))


def pairs(names: Sequence[str]) -> list[str]:
    """The labels of correlations, in the order of a matrix's upper triangle."""
    return [f"{a},{b}" for a, b in itertools.combinations(names, 2)]


def symmetric(upper: Float[np.ndarray, "*stack pair"], size: int) -> np.ndarray:
    """The correlation matrices that have these values in the order of `pairs`."""
    matrices = np.zeros((*upper.shape[:-1], size, size))
    matrices[..., *np.triu_indices(size, 1)] = upper
    return matrices + matrices.mT + np.eye(size)


def with_labels(variables: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    """A dataset of the variables, with labels for those dimensions that they use."""
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {dim: pd.Index(labels).tolist() for dim, labels in coords.items() if dim in dataset.dims}
    )


def labelled_draws(
    draws: Mapping[str, np.ndarray], dimensions: Mapping[str, list[str]], coords: Mapping[str, Any]
) -> xr.Dataset:
    """The draws that are not empty, in the order of `dimensions`, which names their own axes."""
    present = (name for name in dimensions if name in draws and draws[name].size)
    return with_labels({k: (["chain", "draw", *dimensions[k]], draws[k]) for k in present}, coords)


def flatten(draws: xr.Dataset) -> tuple[list[str], Float[np.ndarray, "parameter chain draw"]]:
    """Every scalar in a dataset with chain and draw dimensions, and its name."""
    names, blocks = [], []
    for name, variable in draws.data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        values = variable.values.reshape(-1, *variable.shape[-2:])
        exists = ~(np.isnan(values).all((1, 2)) & bool(variable.attrs.get(RAGGED)))
        every = itertools.product(*(variable[dim].values for dim in variable.dims[:-2]))
        for labels in itertools.compress(every, exists):
            names.append(f"{name}[{','.join(map(str, labels))}]" if labels else str(name))
        blocks.append(values if exists.all() else values[exists])
    return names, np.concatenate(blocks, dtype=float)


def groups_of(names: pd.Index) -> pd.Index:
    """The variable that each of `flatten`'s names comes from, as `beta` for `beta[price]`."""
    return names.str.partition("[").get_level_values(0)


def pooled(draws: xr.DataArray) -> Float[np.ndarray, "sample *rest"]:
    """Values with the chain and draw axes joined."""
    return draws.values.reshape(-1, *draws.shape[2:])


def one_by_one(draws: xr.Dataset) -> list[dict[str, np.ndarray]]:
    """Each draw's values by name, chain after chain."""
    arrays = {str(name): draws[name].values for name in draws.data_vars}
    indices = np.ndindex(draws.sizes["chain"], draws.sizes["draw"])
    return [{name: values[index] for name, values in arrays.items()} for index in indices]


def intervals(draws: Float[np.ndarray, "sample item"], index: pd.Index) -> pd.DataFrame:
    """The mean, sd and interval of each column: the 95% one, or what the user has asked for."""
    moments = {"mean": draws.mean(0), "sd": draws.std(0)}
    return pd.DataFrame(moments | credible.requested().ends(draws), index)


def complete_draws(posterior: xr.Dataset, subject_draws: xr.Dataset) -> xr.Dataset:
    """The population's values beside the subjects' own, at the draws that kept both."""
    if not subject_draws:
        return posterior
    population = posterior.sel(draw=subject_draws["draw"])
    return xr.merge([population, subject_draws], join="exact", compat="equals")
