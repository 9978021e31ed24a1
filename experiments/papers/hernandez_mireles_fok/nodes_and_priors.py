"""Figures 1 and 2 of Hernández-Mireles and Fok (2010), which need no fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.common import report
from jaxchoice.models.blp.shares import market_shares
from jaxchoice.random import inverse_wishart_cholesky, normal_halton

COUNTS = 25, 50, 100, 200, 400, 800
REPLICATIONS = 200


def share_estimates(dim: int) -> tuple[dict[str, np.ndarray], float]:
    """One of 30 products' shares by count and replication, and its value with 200,000 nodes."""
    rng, keys = np.random.default_rng(dim), jax.random.split(jax.random.key(dim), REPLICATIONS + 1)
    utility, loadings = jnp.full(30, -3.0), rng.normal(0, (2 / dim) ** 0.5, (30, dim))

    def share(nodes: jax.Array) -> jax.Array:
        return market_shares(utility, loadings @ nodes.T)[0]

    makers = {
        "Scrambled Halton": normal_halton,
        "Pseudo-random": lambda key, count, dim: jax.random.normal(key, (count, dim)),
    }
    estimates = {
        name: np.array(
            [jax.lax.map(lambda key, n=n, f=make: share(f(key, n, dim)), keys[1:]) for n in COUNTS]
        )
        for name, make in makers.items()
    }
    return estimates, float(share(normal_halton(keys[0], 200_000, dim)))


def figure_1() -> None:
    figure, errors = Figure(figsize=(8, 7), layout="constrained"), {}
    for axes, dim in zip(figure.subplots(2), (3, 30), strict=True):
        estimates, exact = share_estimates(dim)
        for name, values in estimates.items():
            band = np.quantile(values, [0.05, 0.95], axis=1)
            axes.fill_between(COUNTS, *band, alpha=0.35, label=f"{name}, 90% of replications")
            errors[f"{name}, {dim}"] = np.sqrt(((values / exact - 1) ** 2).mean(1))
        axes.axhline(exact, color="black", linewidth=1)
        axes.set(title=f"{dim} dimensions", xlabel="Nodes", ylabel="One product's share")
    axes.legend()
    report("markets_figure_1", figure)
    report("markets_figure_1_relative_rmse", pd.DataFrame(errors, pd.Index(COUNTS, name="nodes")))


def figure_2() -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    keys = jax.random.split(jax.random.key(0), 20_000)
    for column, df in zip(figure.subplots(2, 2, sharex=True).T, (11.0, 20.0), strict=True):
        roots = jax.lax.map(lambda key, df=df: inverse_wishart_cholesky(key, df, jnp.eye(10)), keys)
        roots /= jnp.linalg.norm(roots, axis=2, keepdims=True)
        for axes, (a, b) in zip(column, [(0, 1), (4, 9)], strict=True):
            axes.hist((roots[:, a] * roots[:, b]).sum(1), 40, range=(-1, 1), density=True)
            axes.set_title(f"Correlation ({a + 1}, {b + 1}) of 10; {df:g} degrees of freedom")
    report("markets_figure_2", figure)


if __name__ == "__main__":
    with jax.enable_x64(True):
        figure_1()
        figure_2()
