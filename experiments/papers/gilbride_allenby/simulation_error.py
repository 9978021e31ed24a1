"""Figure 3 of Gilbride and Allenby (2006): MLHS and pseudo-random draws against exact values.

Ten subjects each make 20 choices among 10 alternatives with 15 binary attributes.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

import jaxchoice as jc
from experiments.common import report
from jaxchoice.models.conjoint.density.elimination import (
    exact_probabilities,
    simulated_probabilities,
)
from jaxchoice.random import mlhs, splitmix_key

ATTRIBUTES, COUNTS, REPLICATIONS = 15, [100, 250, 500, 1000], 100
MAKERS = {
    "MLHS": mlhs,
    "Pseudo-random": lambda key, count, dim: jax.random.uniform(key, (count, dim)),
}


def errors() -> pd.DataFrame:
    """The root mean square error of the choices' probabilities."""
    model = jc.EliminationByAspects([f"x{k}" for k in range(ATTRIBUTES)])
    simulation = model.simulate(subjects=10, occasions=20, alternatives=10)
    problem, log_weights = model.bind(simulation.data), simulation.latent["coefficient"].values
    design, exact = problem.design, jax.jit(exact_probabilities)(problem.paths, log_weights)
    weights, chosen = np.exp(log_weights)[design.owner], design.place[problem.data.chosen_rows()]

    @partial(jax.jit, static_argnums=(1, 2))
    def square_error(key: PRNGKeyArray, name: str, count: int) -> Array:
        uniforms = MAKERS[name](key, count, ATTRIBUTES)
        found = jax.lax.map(
            lambda x: simulated_probabilities(x[0], design.attribute, x[1], uniforms, x[2]),
            (design.tasks, weights, chosen[:, None]),
        )
        return ((found[:, 0] - exact) ** 2).mean()

    keys = jax.random.split(splitmix_key(1), REPLICATIONS)
    squares = {
        name: [np.mean([square_error(key, name, count) for key in keys]) for count in COUNTS]
        for name in MAKERS
    }
    return pd.DataFrame(squares, pd.Index(COUNTS, name="simulations")) ** 0.5


if __name__ == "__main__":
    with jax.enable_x64(True):
        table = errors()
    figure = Figure(figsize=(6, 4), layout="constrained")
    table.plot(ax=figure.subplots(), marker="o", ylim=(0, None), ylabel="Root mean square error")
    report("conjoint_figure_3_per_cent", 100 * table)
    report("conjoint_figure_3", figure)
