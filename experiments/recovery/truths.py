"""True values that are ordinary in the field. None comes from a model's prior."""

from typing import Any

import numpy as np
import pandas as pd

from jaxchoice.data.kinds import Data
from jaxchoice.models.protocol import Model


def tastes(rng: np.random.Generator, names: list[str]) -> dict[str, Any]:
    """Means between -1.5 and 1.5, sds spread from 0.3 to 2, and correlations of 0 or 0.4."""
    means, sds = rng.uniform(-1.5, 1.5, len(names)), np.linspace(0.3, 2, len(names))
    return {
        "beta": dict(zip(names, means.tolist(), strict=True)),
        "sd": dict(zip(names, rng.permutation(sds).tolist(), strict=True)),
        "correlation": float(rng.choice([0, 0.4])),
    }


def simulated(model: Model, seed: int, **settings: Any) -> tuple[Data, pd.Series]:
    """Data from the model's simulator, which makes no approximation, and their true values."""
    # The truths have used this seed's stream already.
    simulation = model.simulate(seed=1000 + seed, **settings)
    return simulation.data, simulation.truth
