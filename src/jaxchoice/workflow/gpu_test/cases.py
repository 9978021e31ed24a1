"""A simulated study for each model. They are small, so that the CPU's fits converge quickly."""

from jaxchoice.workflow.config import Tables

_ATTRIBUTES = {"attributes": ["brand", "price"], "ordinal": {"price": "low"}}
_SURVEY = {"subjects": 60, "occasions": 10, "alternatives": 3, "levels": {"brand": 3, "price": 3}}
_PANEL = {"subjects": 60, "occasions": 10, "alternatives": 4, "beta": -1.0, "sd": 0.7}
_STUDIES: list[Tables] = [
    {"model": {"kind": "logit", "utility": "price + size", "random": "price"}, "simulate": _PANEL},
    {
        "model": {
            "kind": "consideration_logit",
            "utility": "price + size",
            "random": "price",
            "max_clusters": 6,
        },
        "simulate": _PANEL | {"constants": 0.0, "segments": [{"attention": 0.7}]},
    },
    {
        "model": {
            "kind": "blp",
            "utility": "brand + price",
            "random": "price",
            "dynamic": "brand",
            "nodes": 20,
        },
        "simulate": {"markets": 3, "periods": 12, "brands": 3, "beta": {"price": -1.0}, "sd": 0.8},
    },
    {"model": {"kind": "eba", **_ATTRIBUTES}, "simulate": _SURVEY},
    {
        "model": {"kind": "economic_screening", "utility": "brand + price", **_ATTRIBUTES},
        "simulate": _SURVEY,
    },
    {
        "model": {"kind": "conjunctive_screening", "utility": "brand + price", **_ATTRIBUTES},
        "simulate": _SURVEY,
    },
    {
        "model": {"kind": "probit_mixture", "utility": "price", "segments": 2},
        "simulate": {
            "subjects": 150,
            "alternatives": 4,
            "sizes": [0.65, 0.35],
            "beta": {"price": [-1.5, 1.5]},
        },
    },
    {
        "model": {"kind": "clustered_logit", "controls": "age", "categorical": "region"},
        "simulate": {
            "subjects": 300,
            "outcomes": 4,
            "levels": 3,
            "outcome_clusters": 2,
            "level_clusters": 2,
        },
    },
]
CASES = {study["model"]["kind"]: study for study in _STUDIES}
