"""A small dataset for each kind of model that has a log density."""

from functools import cache

import jaxchoice as jc

PANEL = {"subjects": 40, "occasions": 6, "alternatives": 3, "beta": -0.8}
SURVEY = {"subjects": 25, "occasions": 8, "alternatives": 3, "levels": {"brand": 2, "price": 3}}
MARKETS = {"periods": 12, "brands": 3, "beta": {"price": -1.0}, "sd": 0.8}
CASES = {"outcomes": 3, "levels": 3, "outcome_clusters": 3, "level_clusters": 2}
WISHART = {"covariance_df": 6, "covariance_scale": 2.0}
ONE_SEGMENT = {"segments": 1, "selection": False}
SMOOTH = {
    "logit": (jc.Logit("price + size"), PANEL),
    "mixed logit": (jc.Logit("size + price + age", random="price + age"), PANEL | {"sd": 0.8}),
    "inverse Wishart": (jc.Logit("a + b + c", random=True, prior=WISHART), PANEL | {"sd": 0.8}),
    "covariates and a sign": (
        jc.Logit("price + size", random=True, covariates="age", signs={"price": "negative"}),
        PANEL | {"sd": 0.5},
    ),
    "independent consideration": (jc.ConsiderationLogit("price", max_clusters=1), PANEL),
    "consideration": (
        jc.ConsiderationLogit("price", random="price", max_clusters=3),
        PANEL | {"sd": 0.5},
    ),
    "eba": (jc.EliminationByAspects(["brand", "price"], ordinal={"price": "low"}), SURVEY),
    "blp": (
        jc.BLP("brand + price", random="price", dynamic="brand", pooled="price", nodes=16),
        MARKETS | {"markets": 2},
    ),
    "blp with absorbed effects": (
        jc.BLP("price", random="price", absorb="brand", instruments="cost", nodes=16),
        MARKETS | {"periods": 30},
    ),
    "probit": (jc.ProbitMixture("price", **ONE_SEGMENT), {"subjects": 60, "alternatives": 3}),
    "jointly uniform probit": (
        jc.ProbitMixture("price", prior={"correlations": "jointly_uniform"}, **ONE_SEGMENT),
        {"subjects": 15, "alternatives": 4},
    ),
    "unclustered": (
        jc.ClusteredLogit("w", categorical="job", cluster="none"),
        CASES | {"subjects": 150},
    ),
    "random slopes": (
        jc.ClusteredLogit("w", random="z", cluster="none"),
        CASES | {"subjects": 40, "occasions": 6},
    ),
}


@cache
def smooth(name):
    model, settings = SMOOTH[name]
    return model, model.simulate(**settings).data
