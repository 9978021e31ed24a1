"""The clustered logit's recovery, from truths that are not drawn from its priors.

Outcomes fall in three clusters and five levels in two. Slopes and effects are uniform within ±1.5,
against a base that is zero. The random slopes' means are too; their sds are spread evenly from 0.3
to 2, and their correlations with the factor are uniform from -0.3 to 0.9.
"""

from functools import partial

import numpy as np
import pandas as pd

import jaxchoice as jc
from experiments.recovery.study import Case
from jaxchoice.summaries.naming import pairs

LEVEL_CLUSTER = np.array([0, 0, 1, 1, 1])
CLUSTERS, LARGEST = 3, 1.5


def simulate(
    outcomes: int, subjects: int, occasions: int, seed: int
) -> tuple[jc.CaseData, pd.Series]:
    """Cases, with random slopes on `z` if each subject has several, and their true values."""
    rng, count, others = np.random.default_rng(seed), subjects * occasions, np.arange(1, outcomes)
    subject, level = np.arange(count) // occasions, np.arange(count) % LEVEL_CLUSTER.size
    age, cluster = rng.normal(45, 10, count), others * CLUSTERS // outcomes
    slopes, effects = rng.uniform(-LARGEST, LARGEST, (2, CLUSTERS))[:, cluster] * (cluster > 0)
    at_means = rng.uniform(-1, 1, others.size)
    utilities = at_means + np.outer(age - 45, slopes / 10) + np.outer(LEVEL_CLUSTER[level], effects)
    table = pd.DataFrame({"subject": subject, "age": age, "job": level})
    truth = {"constant[{}]": at_means - 4.5 * slopes, "beta[{},age]": slopes / 10}
    truth |= {f"beta[{{}},job={k}]": effects * own for k, own in enumerate(LEVEL_CLUSTER) if k}
    correlations = {}
    if occasions > 1:
        z, mean = rng.normal(size=utilities.shape), rng.uniform(-LARGEST, LARGEST, others.size)
        sd = rng.permutation(np.linspace(0.3, 2, others.size))
        with_factor = rng.uniform(-0.3, 0.9, others.size)
        corr = np.outer(with_factor, with_factor) + np.diag(1 - with_factor**2)
        utilities += z * rng.multivariate_normal(mean, corr * np.outer(sd, sd), subjects)[subject]
        table[[f"z.{outcome}" for outcome in others]] = z
        truth |= {"beta[{},z]": mean, "sd[{}]": sd}
        names = [f"corr[{pair}]" for pair in pairs(list(map(str, others)))]
        correlations = dict(zip(names, corr[np.triu_indices(others.size, 1)], strict=True))
    utilities = np.pad(utilities, ((0, 0), (1, 0))) + rng.gumbel(size=(count, outcomes))
    data = jc.CaseData.from_table(
        table.assign(choice=utilities.argmax(1)),
        choice="choice",
        subject="subject",
        alternatives=range(outcomes),
    )
    named = {name.format(j): values[j - 1] for name, values in truth.items() for j in others}
    return data, pd.Series(named | correlations)


FIXED = jc.ClusteredLogit("age", categorical="job")
MIXED = jc.ClusteredLogit("age", categorical="job", random="z")
UNCLUSTERED = jc.ClusteredLogit("age", categorical="job", cluster="none")
CASES = [
    Case("No clusters", UNCLUSTERED, partial(simulate, 12, 1000, 1), 6),
    Case("No random slopes", FIXED, partial(simulate, 12, 1000, 1), 6),
    Case("3 random slopes", MIXED, partial(simulate, 4, 150, 8), 6),
    Case("8 random slopes", MIXED, partial(simulate, 9, 200, 10), 3),
    Case("20 random slopes", MIXED, partial(simulate, 21, 200, 15), 1),
]
