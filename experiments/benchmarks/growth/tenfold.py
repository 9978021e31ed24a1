"""One chain's sweep on one core, at some size and at ten times that. Use a quiet machine."""

import argparse
import time

import pandas as pd

import jaxchoice as jc
from experiments.common import in_fresh_process, one_core, peak_megabytes, report
from jaxchoice.engine.options import SamplerOptions
from jaxchoice.engine.run import Runner

FORMULA = " + ".join(f"x{k}" for k in range(10))
ATTRIBUTES = list("abcd")
SURVEY = {"occasions": 10, "alternatives": 4, "levels": {"a": 5}}
SCREENING = {"utility": " + ".join(ATTRIBUTES), "attributes": ATTRIBUTES}
# A model, the key of [simulate] that grows, its first value, and the other keys.
CASES = {
    "logit": (
        jc.Logit(FORMULA, random=True, constants=False),
        *("subjects", 330, {"occasions": 16, "alternatives": 5, "beta": 0.5, "sd": 0.5}),
    ),
    "consideration": (
        jc.ConsiderationLogit("x + z", random="x", max_clusters=20),
        *("subjects", 200, {"occasions": 5, "alternatives": 70, "beta": 0.5, "segments": 4}),
    ),
    "blp": (
        jc.BLP("brand + price + size", random="price + size", dynamic="brand"),
        *("markets", 2, {"periods": 24, "brands": 10, "beta": {"price": -1.0}, "sd": 0.5}),
    ),
    "conjunctive": (jc.ConjunctiveScreening(**SCREENING), "subjects", 300, SURVEY),
    "economic": (jc.EconomicScreening(**SCREENING), "subjects", 300, SURVEY),
    "eba": (jc.EliminationByAspects(ATTRIBUTES), "subjects", 300, SURVEY),
    "probit": (jc.ProbitMixture("x + z"), "subjects", 300, {}),
    "clustered": (jc.ClusteredLogit("w + v", categorical="d"), "subjects", 4000, {}),
}
WARMUP, DRAWS = 40, 40


def measure(name: str, factor: int) -> dict[str, float]:
    """After warm-up, so it counts any longer trajectories that the larger posterior needs."""
    one_core()
    model, key, size, settings = CASES[name]
    problem = model.bind(model.simulate(**settings, **{key: factor * size}).data)
    runner = Runner(problem, SamplerOptions(chains=1, warmup=WARMUP, subject_draws=1))
    compiling = runner.advance(8, show_progress=False).seconds["compile"]
    started = time.perf_counter()
    runner.advance(8 + DRAWS, show_progress=False)
    each = 1000 * (time.perf_counter() - started) / DRAWS
    return {
        key: factor * size,
        "ms a sweep": each,
        "compile s": compiling,
        "peak MB": peak_megabytes(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=CASES)
    name = parser.parse_args().family
    table = pd.DataFrame({factor: in_fresh_process(measure, name, factor) for factor in (1, 10)})
    report(f"tenfold_{name}", table.assign(ratio=table[10] / table[1]).rename_axis("measure"))
