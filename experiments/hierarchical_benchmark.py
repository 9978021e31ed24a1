"""The hierarchical logit on the camera data, beside bayesm and NumPyro. Use a quiet machine."""

import importlib.util
import time

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxchoice as jc
from experiments.common import ROOT, costs, fit, in_fresh_process, peak_megabytes, report, speeds
from experiments.r_chains import CORES, has_r, run_r
from jaxchoice.results.diagnostics import summarise
from jaxchoice.summaries.naming import pairs

CONFIG = ROOT / "configs/camera.toml"
CHAINS = max(CORES, 2)
BURN_IN, ITERATIONS, THIN = 10_000, 50_000, 10
NUTS_WARMUP, NUTS_DRAWS = 300, 1500
Run = tuple[dict[str, float], pd.DataFrame]


def _summary(means: np.ndarray, covariances: np.ndarray) -> pd.DataFrame:
    terms = jc.read_config(CONFIG).model.utility.split(" + ")
    sd = np.sqrt(covariances.diagonal(0, 2, 3))
    corr = (covariances / (sd[..., None] * sd[..., None, :]))[..., *np.triu_indices(len(terms), 1)]
    values = {"beta": ("term", means), "sd": ("term", sd), "corr": ("pair", corr)}
    variables = {name: (["chain", "draw", dim], own) for name, (dim, own) in values.items()}
    return summarise(xr.Dataset(variables, {"term": terms, "pair": pairs(terms)}))


def ours() -> Run:
    config = jc.read_config(CONFIG, [f"sampler.chains={CHAINS}", "sampler.draws=6000"])
    result = fit(config.model, config.data(), config.options, "camera")
    return costs(result), result.summary()


def bayesm() -> Run:
    """With its default tuning."""
    draws, seconds = run_r("rhiermnl.R", {"thin": np.array([THIN])}, BURN_IN + ITERATIONS)
    draws, each = draws[:, BURN_IN // THIN :], seconds.max() / (BURN_IN + ITERATIONS)
    paid = {"warmup s": each * BURN_IN, "sampling s": each * ITERATIONS}
    return paid, _summary(draws[..., :10], draws[..., 10:].reshape(*draws.shape[:2], 10, 10))


def nuts() -> Run:
    """Non-centred, in float64, with a chain on each core and NumPyro's default adaptation."""
    jax.config.update("jax_num_cpu_devices", CHAINS)
    jax.config.update("jax_enable_x64", True)
    import numpyro
    from numpyro import distributions as distributions

    config = jc.read_config(CONFIG)
    problem, prior = config.model.bind(config.data()), config.model.prior
    data, terms = problem.data, len(problem.utility.names)
    x = problem.utility.matrix.reshape(len(data.subjects), -1, len(data.alternatives), terms)
    chosen = data.choices().reshape(x.shape[:2])

    def model() -> None:
        beta = numpyro.sample(
            "beta", distributions.Normal(0, prior.beta_variance**0.5).expand([terms])
        )
        scale = prior.covariance_scale * jax.numpy.eye(terms)
        root = numpyro.sample(
            "root", distributions.InverseWishartCholesky(prior.covariance_df, scale)
        )
        scores = numpyro.sample("scores", distributions.Normal().expand([len(x), terms]))
        logits = jax.numpy.einsum("itjk,ik->itj", x, beta + scores @ root.T)
        numpyro.sample("chosen", distributions.Categorical(logits=logits), obs=chosen)

    lengths = {"num_warmup": NUTS_WARMUP, "num_samples": NUTS_DRAWS, "num_chains": CHAINS}
    chains = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **lengths, progress_bar=False)
    started = time.perf_counter()
    chains.warmup(jax.random.key(1))
    jax.block_until_ready(chains.post_warmup_state)
    warmed = time.perf_counter() - started

    def timed_run(length: int) -> float:
        chains.num_samples, started = length, time.perf_counter()
        chains.run(jax.random.key(2))
        jax.block_until_ready(chains.get_samples())
        return time.perf_counter() - started

    # Each run compiles, and our own sampling time has none of that. A run of one draw measures it.
    compiling = timed_run(1)
    sampling = timed_run(NUTS_DRAWS) - compiling
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    paid = {"compile s": compiling, "warmup s": warmed, "sampling s": sampling}
    summary = _summary(draws["beta"], draws["root"] @ draws["root"].mT)
    return paid | {"peak MB": peak_megabytes()}, summary


if __name__ == "__main__":
    if has_r():
        own = {"default": in_fresh_process(ours)}
        report("benchmark_camera_bayesm", speeds(own | {"rhierMnlRwMixture": bayesm()}))
        if importlib.util.find_spec("numpyro"):
            report("benchmark_camera_nuts", speeds(own | {"NUTS": in_fresh_process(nuts)}))
        else:
            print("Skipped NumPyro, since it is not installed.")
