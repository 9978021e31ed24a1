"""The time and memory of the probit mixture's default sweep as subjects grow. Use a quiet machine.

The number of leapfrog steps is held still. Warm-up picks from 2 to 64.
"""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.common import in_fresh_process, one_core, report, sweep_costs

SUBJECTS, STEPS, SWEEPS = [1000, 3000, 10_000], 40, 20


def measure(subjects: int) -> dict[str, float]:
    """Three segments, 15 items and 8 terms that differ between subjects, on one core."""
    one_core()
    model = jc.ProbitMixture(" + ".join(f"x{k}" for k in range(7)), segments=3)
    problem = model.bind(model.simulate(subjects=subjects, alternatives=15).data)
    with jax.enable_x64(True):
        sampler, states = problem.start("default", 1, rng := np.random.default_rng(1))
        sampler, states = sampler.locate(states, rng, lambda work, items: list(map(work, items)))
        sampler, states = sampler.adapt(states, {}, 0)
    paid = sweep_costs(replace(sampler, steps=np.array(STEPS)), states[0], 0.5, SWEEPS)
    return paid | {"µs a subject": 1e3 * paid["ms"] / subjects}


if __name__ == "__main__":
    table = pd.DataFrame({size: in_fresh_process(measure, size) for size in SUBJECTS}).T
    report("probit_growth", table.rename_axis("subjects"))
