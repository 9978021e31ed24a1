"""Labelling and reshaping draws, naming parameters as in `beta[price]`, and tables of intervals."""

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
    """An array with a value for each name.

    `given` is one number for all the names, or a mapping for some of them. The others take the
    `default`. `what` describes the names, for the error about an unknown one.
    """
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
    """Name the axes of a sampler's draws. This is the usual body of `Problem.label`.

    Args:
        draws: Arrays by variable name, each with the axes (chain, draw, ...).
        dimensions: For each variable, the names of its axes after chain and draw, as in `{"beta":
            ["term"], "scale": []}`.
        coords: The labels along each of those axes, as in `{"term": ["price", "display"]}`. Axes
            that no variable uses are ignored.

    Returns:
        A dataset of the variables in the order of `dimensions`. A variable is left out if it is
            empty, or is absent from either `draws` or `dimensions`.
    """
    present = (name for name in dimensions if name in draws and draws[name].size)
    return with_labels({k: (["chain", "draw", *dimensions[k]], draws[k]) for k in present}, coords)


def flatten(draws: xr.Dataset) -> tuple[list[str], Float[np.ndarray, "parameter chain draw"]]:
    """Every scalar in a dataset with chain and draw dimensions, and its name."""
    names, blocks = [], []
    for name, variable in draws.data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        values = variable.values.reshape(-1, *variable.shape[-2:])
        exists = ~(np.isnan(values).all((1, 2)) & bool(variable.attrs.get(RAGGED)))
        combinations = itertools.product(*(variable[dim].values for dim in variable.dims[:-2]))
        for labels in itertools.compress(combinations, exists):
            names.append(f"{name}[{','.join(map(str, labels))}]" if labels else str(name))
        blocks.append(values if exists.all() else values[exists])
    return names, np.concatenate(blocks, dtype=float)


def groups_of(names: pd.Index) -> pd.Index:
    """The variable that each of `flatten`'s names comes from, as `beta` for `beta[price]`."""
    return names.str.partition("[").get_level_values(0)


def pooled(draws: xr.DataArray) -> Float[np.ndarray, "sample *shape"]:
    """Values with the chain and draw axes joined."""
    return draws.values.reshape(-1, *draws.shape[2:])


def one_by_one(draws: xr.Dataset) -> list[dict[str, np.ndarray]]:
    """Split a dataset into single draws, to loop over in `predict` or `choice_probabilities`.

    Args:
        draws: A dataset whose variables all have the axes (chain, draw, ...).

    Returns:
        A dict for each draw, chain after chain. It maps each variable's name to a NumPy array
            without the chain and draw axes.
    """
    arrays = {str(name): draws[name].values for name in draws.data_vars}
    indices = np.ndindex(draws.sizes["chain"], draws.sizes["draw"])
    return [{name: values[index] for name, values in arrays.items()} for index in indices]


def intervals(draws: Float[np.ndarray, "sample item"], index: pd.Index) -> pd.DataFrame:
    """Summarise draws by their mean, standard deviation and credible interval.

    The interval is the equal-tailed 95% one, unless the user passed `interval` or `probability` to
    the method of `Fit` that is running, such as `predict`. That choice is seen only in the calling
    thread.

    Args:
        draws: An array with the axes (sample, item), in which the chains are pooled.
        index: A label for each item.

    Returns:
        A row for each item. The columns are `mean`, `sd` and the interval's ends, such as `q2.5`
            and `q97.5`.
    """
    moments = {"mean": draws.mean(0), "sd": draws.std(0)}
    return pd.DataFrame(moments | credible.requested().ends(draws), index)


def complete_draws(posterior: xr.Dataset, subject_draws: xr.Dataset) -> xr.Dataset:
    """Join the population-level and individual-level values, at the draws that kept both."""
    if not subject_draws:
        return posterior
    population = posterior.sel(draw=subject_draws["draw"])
    return xr.merge([population, subject_draws], join="exact", compat="equals")
