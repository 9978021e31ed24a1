"""Parameter names, such as `beta[price]`, from labelled arrays."""

import itertools

import numpy as np
import xarray as xr
from jaxtyping import Float


def flatten(draws: xr.Dataset) -> tuple[list[str], Float[np.ndarray, "parameter chain draw"]]:
    """Every scalar in a dataset with chain and draw dimensions, and its name."""
    names, blocks = [], []
    for name, variable in draws.data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        for labels in itertools.product(*(variable[dim].values for dim in variable.dims[:-2])):
            names.append(f"{name}[{','.join(map(str, labels))}]" if labels else str(name))
        blocks.append(variable.values.reshape(-1, *variable.shape[-2:]))
    return names, np.concatenate(blocks, dtype=float)
