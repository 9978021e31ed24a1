"""Small markets, and the linear part of BLP written out in dense matrices."""

import numpy as np
import pandas as pd
import scipy.linalg

import jaxchoice as jc
from jaxchoice.models.blp.integration.blocks import Blocks

AT_ZERO = dict.fromkeys(["centred", "centred_dynamic", "centred_first_stage"], False)
PRIOR = {"beta_mean": -0.4, "beta_variance": 2.0, "state_weight": 1.0, **AT_ZERO}
TWO = {"instruments": "cost + wage", "endogenous": "price + size"}


def make_table():
    """Products come and go. Period 4 has no data, and the south lacks period 2 and a brand."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(
        [["east", "north", "south"], [1, 2, 3, 5, 6], range(5)],
        names=["market", "period", "product"],
    ).to_frame(index=False)
    table["brand"] = np.array(list("aabbc"))[table["product"]]
    table[["price", "size", "cost", "wage"]] = rng.uniform(0.5, 3, (len(table), 4))
    table["share"] = rng.uniform(0.01, 0.15, len(table))
    table["rivals"] = table["market"].map({"east": 0.0, "north": 1.0, "south": 3.0})
    lacking = (table["market"] == "south") & ((table["period"] == 2) | (table["brand"] == "c"))
    return table[~lacking & ((rng.random(len(table)) < 0.9) | (table["product"] < 2))]


def read(table, **more):
    keys = {key: key for key in ("market", "period", "product", "share")}
    return jc.ShareData.from_long(table, **keys, **more)


TABLE = make_table()


def at_a_point(model, data):
    """A target, a position, and the logit's mean utilities, both by row and padded."""
    spec = model.bind(data).spec
    rng = np.random.default_rng(1)
    position = spec.first_position(rng)
    position += rng.normal(0, 0.3, position.size)
    rest = 1 - np.bincount(data.cell, data.share * ~data.is_base)
    utility = np.log(data.share / rest[data.cell])
    return spec, spec.target(), position, utility, Blocks.of(data, spec.rule.count).pad(utility)


def error_covariances(variances):
    """Each market's, from the definition of the sequence of regressions."""
    for residual, price, slope in zip(
        variances.residual, variances.price, variances.slope, strict=True
    ):
        mixing = np.linalg.inv(np.eye(price.size + 1) - np.pad(slope, ((1, 0), (0, 1))))
        yield mixing * np.append(price, residual) @ mixing.T


def dense_model(spec, variances, settings):
    """The covariance of each factor between rows; and of the prices and utilities, stacked."""
    data, x = spec.data, spec.terms.factors.matrix
    same, time = data.market == data.market[:, None], data.periods.to_numpy()[data.period] - 1
    state, sds, factors = variances.state[data.market], iter(variances.pooled_sd), []
    for name in spec.terms.factors.names:
        term = name.partition("=")[0]
        if settings.get("shared") is True or term in settings.get("shared", ""):
            own = 2.0 + 0 * same
        else:
            own = 2.0 + same * next(sds) ** 2 if term in settings.get("pooled", "") else 2.0 * same
        if term in settings.get("persistence", ""):
            own = own + same * state * 0.6 ** abs(time - time[:, None]) / (1 - 0.6**2)
        elif term in settings.get("dynamic", ""):
            own = own + same * state * np.minimum(time, time[:, None])
        factors.append(own)
    blocks = [sum(own * np.outer(column, column) for own, column in zip(factors, x.T, strict=True))]
    if spec.stage:
        z, each = spec.stage.matrix, spec.prior.values("first_stage_variance")
        blocks = [same * (z * own @ z.T) for own in each.reshape(-1, z.shape[1])] + blocks
    covariance = scipy.linalg.block_diag(*blocks)
    for market, errors in enumerate(error_covariances(variances)):
        covariance += np.kron(errors, np.diag(data.market == market))
    return np.array(factors), covariance
