"""BLP beside bayesm and PyBLP, on the tuna data as a static market. Run it on a quiet machine.

`bayesm` compares ESS per second with the same data, nodes, prior and cores. `pyblp` compares the
time of one gradient with that of PyBLP's objective and gradient, on one core.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp
import xarray as xr
from jaxtyping import Array, Float

import jaxchoice as jc
from experiments.benchmarks.peers.r_chains import CORES, has_r, run_r
from experiments.common import (
    ROOT,
    costs,
    in_fresh_process,
    one_core,
    report,
    speeds,
)
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Walker
from jaxchoice.models.blp.labelling import unlabel
from jaxchoice.models.blp.specification import Specification
from jaxchoice.results.diagnostics import summarise
from jaxchoice.results.fitting import fit_problem

# rbayesBLP makes every coefficient random. The priors are its defaults for three of them.
TERMS = 3
MODEL = jc.BLP(
    "log(price) + display",
    random=True,
    integration="plain",
    nodes=100,
    prior={
        "beta_variance": 100.0,
        "shock_df": TERMS + 1,
        "shock_scale": 1.0,
        # Both peers measure tastes where the regressors are zero.
        "centred_random": False,
    },
)
R_VARIANCE = np.append(np.log((1 + np.sqrt(201 - 8 * np.arange(TERMS))) / 2) / 4, np.ones(TERMS))
BELOW = np.tril_indices(TERMS, -1)


def _r(root: Float[Array, "term term"]) -> Float[Array, " coordinate"]:
    """bayesm's coordinates for the covariance, which are independent normals in its prior."""
    return jnp.append(jnp.log(jnp.diag(root)), root[BELOW])


class BayesmTarget(Target):
    """The same likelihood, with bayesm's prior on the covariance."""

    def tastes_log_prior(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        def r(shared: Array) -> Array:
            return _r(self.root(shared))

        shared = position[: self.shared]
        volume = jnp.linalg.slogdet(jax.jacfwd(r)(shared))[1]
        return volume - (r(shared) ** 2 / R_VARIANCE).sum() / 2


class BayesmSpecification(Specification):
    def target(self) -> Target:
        return BayesmTarget(*_values(super().target()))


def _values(instance: Any) -> list[Any]:
    return [getattr(instance, field.name) for field in fields(instance)]


def _spec() -> Specification:
    return MODEL.bind(jc.read_config(ROOT / "configs/tuna.toml").data()).spec


def _ours() -> tuple[dict[str, float], xr.Dataset]:
    problem = MODEL.bind((spec := _spec()).data)
    problem = replace(problem, spec=BayesmSpecification(*_values(spec)))
    fit = fit_problem(problem, SamplerOptions(chains=max(CORES, 2), warmup=150, draws=1000), False)
    return costs(fit), fit.posterior


def _theirs(posterior: xr.Dataset, iterations: int) -> tuple[dict[str, float], xr.Dataset]:
    """One chain for each core. Our draws spare it a burn-in, and shape its proposal."""
    spec = _spec()
    ours = unlabel(spec, posterior)
    r = np.column_stack([np.log(ours.root.diagonal(0, 1, 2)), ours.root[:, *BELOW]])
    states = np.column_stack([ours.beta[:, 0], ours.variances.shock, r])
    # Its random walk moves r given the rest, so the best proposal follows that conditional.
    conditional = np.linalg.inv(np.linalg.inv(np.cov(states.T))[TERMS + 1 :, TERMS + 1 :])
    inputs = {
        "x": spec.terms.factors.matrix,
        "shares": spec.data.shares().reshape(len(spec.data.periods), -1),
        "nodes": spec.nodes,
        "r_variance": R_VARIANCE,
        "proposal": 2.38**2 / r.shape[1] * conditional,
        "starts": states[np.random.default_rng(1).choice(len(states), CORES)],
    }
    draws, spent = run_r("rbayesblp.R", inputs, iterations)
    covariance = draws[..., TERMS + 1 :].reshape(CORES, iterations, TERMS, TERMS)
    sd = np.sqrt(covariance.diagonal(0, 2, 3))
    correlation = (covariance / (sd[..., None] * sd[..., None, :]))[..., *np.triu_indices(TERMS, 1)]
    named = {"beta": draws[..., :TERMS], "sd": sd, "corr": correlation}
    named["shock_variance"] = draws[..., TERMS]
    labels = {dim: posterior[dim].values for dim in ("term", "random_term", "pair")}
    theirs = xr.Dataset({k: (posterior[k].dims, values) for k, values in named.items()}, labels)
    measures = {"sampling s": spent[:, 0].max(), "acceptance": spent[:, 1].mean()}
    return measures, theirs.assign_coords(chain=range(CORES), draw=range(iterations))


def bayesm(iterations: int) -> None:
    """The smallest bulk ESS per second of sampling, once the posteriors are seen to agree."""
    if not has_r():
        return
    runs = {"jaxchoice": in_fresh_process(_ours)}
    runs["rbayesBLP"] = _theirs(runs["jaxchoice"][1], iterations)
    summaries = {name: summarise(posterior) for name, (_, posterior) in runs.items()}
    means = pd.concat({name: s[["mean", "sd"]] for name, s in summaries.items()}, axis=1)
    report("blp_bayesm_posteriors", means.set_axis(list(map(" ".join, means)), axis=1))
    report("blp_bayesm", speeds({name: (runs[name][0], summaries[name]) for name in runs}))


def _median_seconds(work: Callable[[Any], Any], arguments: list[Any]) -> float:
    """The first call compiles, or starts cold, and is left out."""
    ends = []
    for argument in arguments:
        work(argument)
        ends.append(time.perf_counter())
    return float(np.median(np.diff(ends)))


def _gradients() -> dict[str, float]:
    """Both follow one path of covariances, each inversion starting from the one before."""
    one_core()
    spec, rng, seconds = _spec(), np.random.default_rng(1), {}
    positions = list(rng.normal([0, 0, -1, 0, 0, 0, -1], 0.05, (10, 7)))
    with jax.enable_x64(True):
        target = spec.target()
        roots = [np.asarray(target.root(jnp.array(position))) for position in positions]
        seconds["jaxchoice"] = _median_seconds(Walker(target), positions)

    def timed(start: np.ndarray, bounds: Any, objective: Callable, callback: Any) -> Any:
        seconds["PyBLP"] = _median_seconds(objective, [r[np.tril_indices(TERMS)] for r in roots])
        return start, True

    # PyBLP needs a column named prices, and instruments for it. Here it holds their logs.
    data, formula = spec.data, pyblp.Formulation("1 + prices + display")
    products = pd.DataFrame(spec.terms.factors.matrix[:, 1:], columns=["prices", "display"])
    products = products.assign(market_ids=data.period, shares=data.shares())
    instruments = pyblp.build_differentiation_instruments(
        pyblp.Formulation("0 + prices + display"), products.assign(firm_ids=data.product)
    )[:, 2:]
    instruments = np.hstack([products[["prices"]], instruments, instruments**2, instruments**3])
    for k, column in enumerate(instruments.T):
        products[f"demand_instruments{k}"] = column
    weeks = len(data.periods)
    agents = pd.DataFrame(np.tile(spec.nodes, (weeks, 1))).add_prefix("nodes")
    agents = agents.assign(market_ids=np.repeat(range(weeks), MODEL.nodes), weights=1 / MODEL.nodes)
    pyblp.options.verbose = False
    pyblp.Problem((formula, formula), products, None, agents).solve(
        roots[0],
        method="1s",
        optimization=pyblp.Optimization(timed),
        delta_behavior="last",
        check_optimality="gradient",
    )
    return seconds


def gradients() -> None:
    table = 1000 * pd.Series(in_fresh_process(_gradients), name="ms a gradient")
    report("blp_pyblp", table.rename_axis("library").to_frame())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=["bayesm", "pyblp"])
    parser.add_argument("--iterations", type=int, default=600, help="of each bayesm chain")
    options = parser.parse_args()
    if options.peer == "bayesm":
        bayesm(options.iterations)
    else:
        gradients()
