"""Draws from the prior, for prior predictive checks."""

import numpy as np

from jaxchoice.models.blp import paths
from jaxchoice.models.blp.density import POOLED_DF
from jaxchoice.models.blp.labelling import tastes_reported
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.covariances import inverse_wishart_root


def _levels(spec: Specification, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each market's factors before any move, and the distribution of the pooled ones."""
    sd, common = spec.prior.values("beta_variance") ** 0.5, spec.shared | spec.pooled
    pooled_sd = spec.pooled_scale * np.abs(rng.standard_t(POOLED_DF, spec.pooled.sum()))
    centre = spec.prior_mean + spec.centring.common[..., common] @ rng.normal(0, sd[common])
    sd[spec.pooled] = pooled_sd
    levels, reported = paths.over_markets(rng, spec, centre, sd)
    return {"beta": levels} | reported


def prior_draw(spec: Specification, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One prior draw of the parameters that shares depend on, given prices.

    Absorbed effects have a flat prior, and are set to zero.
    """
    prior, markets, random = spec.prior, len(spec.data.markets), len(spec.terms.random_names)
    values = _levels(spec, rng)
    sd = prior.values("sd_median") * rng.lognormal(0, prior.values("sd_log_variance") ** 0.5)
    df = prior.shock_df
    values["shock_variance"] = df * prior.shock_scale / rng.chisquare(df, markets)
    root = np.eye(random)
    if spec.correlated:
        root = inverse_wishart_root(rng, prior.correlation_df or 0, np.ones(random))
    values |= tastes_reported(spec, (sd / np.linalg.norm(root, axis=1))[:, None] * root)
    if spec.terms.effects:
        values["effect"] = np.zeros(spec.terms.effects.count)
    if spec.dynamic.any():
        df, scale = prior.state_df or 0, prior.state_scale or 0
        values["state_variance"] = df * scale / rng.chisquare(df, markets)
        whole, reported = paths.simulated(rng, spec, values["beta"], values["state_variance"])
        values |= reported | {"factor": whole[..., spec.dynamic]}
    return values
