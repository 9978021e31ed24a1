"""A tiny problem of each kind."""

from functools import cache

import jaxchoice as jc

SURVEY = {"subjects": 6, "occasions": 3, "alternatives": 3, "levels": {"brand": 3, "price": 3}}
KEYS = {"attributes": ["brand", "price"], "ordinal": {"price": "low"}}
TINY = {
    "logit": (jc.Logit("price + size", random="price"), {"subjects": 11, "occasions": [2, 9]}),
    "consideration_logit": (
        jc.ConsiderationLogit("price + size", random="price", max_clusters=4),
        {"subjects": 11, "occasions": [2, 9], "beta": -1.0, "sd": 0.5},
    ),
    "blp": (
        jc.BLP("brand + price", random="price", dynamic="brand", nodes=20),
        {"markets": 2, "periods": 5, "brands": 3, "beta": {"price": -1.0}, "sd": 0.8},
    ),
    "eba": (jc.EliminationByAspects(**KEYS, simulations=20), SURVEY),
    "economic_screening": (jc.EconomicScreening("brand + price", **KEYS), SURVEY),
    "conjunctive_screening": (jc.ConjunctiveScreening("brand + price", **KEYS), SURVEY),
    "probit_mixture": (jc.ProbitMixture("price"), {"subjects": 20, "alternatives": 3}),
    "clustered_logit": (
        jc.ClusteredLogit("w", categorical="job"),
        {"subjects": 60, "outcomes": 4, "levels": 3, "outcome_clusters": 2, "level_clusters": 2},
    ),
}


@cache
def tiny(kind):
    model, settings = TINY[kind]
    return model, model.simulate(**settings).data
