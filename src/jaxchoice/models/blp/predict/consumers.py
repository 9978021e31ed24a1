"""A weighted sample of one period's consumers, for post-estimation.

The likelihood gives each product nodes of its own. Surplus and diversion need consumers who face
all the products, so here the shifted nodes are put together, and each is weighted by the
population's density over that of the whole mixture (Veach and Guibas, 1995).
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from jaxchoice.models.blp.integration.nodes import Rule, fresh_nodes
from jaxchoice.models.blp.integration.shifted import Aim, aim

# Buyers who are nearer to one another than this many standard deviations share their nodes.
SAME_BUYERS = 0.7
# Each product's buyers get this many times the fit's number of nodes, counting the nodes of similar
# products.
TIMES_THE_FITS = 2
# The unshifted nodes, which give quantiles over the population, and the fewest of any shifted set.
POPULATION_NODES, FEWEST_NODES = 512, 32
# A period with few products can afford more nodes than it needs.
FEWEST_IN_ALL = 3000

_aim, _fresh_nodes = jax.jit(aim), lru_cache(16)(fresh_nodes)


class Consumers(NamedTuple):
    """Standardised tastes, and the share of the population that each stands for."""

    nodes: Float[np.ndarray, "node random"]
    masses: Float[np.ndarray, " node"] | None  # None if they are equal


def aim_at_options(
    utility: Float[np.ndarray, " option"], slopes: Float[np.ndarray, "option random"], width: int
) -> Aim:
    """`shifted.aim`, with the first option as the outside good, padded to `width` products."""
    products = len(utility) - 1
    spare = max(width - products, 0)
    utility, slopes = utility[1:] - utility[0], slopes[1:] - slopes[0]
    padded = np.pad(utility, (0, spare)), np.pad(slopes, ((0, spare), (0, 0)))
    return jax.device_get(_aim(*padded, np.arange(products + spare) < products))


def _distinct(shifts: Float[np.ndarray, "option random"]) -> Float[np.ndarray, "centre random"]:
    """The population's centre, and then each shift that is not near an earlier one."""
    centres = np.zeros((1, shifts.shape[1]))
    for shift in shifts[np.isfinite(shifts).all(1)]:
        if np.linalg.norm(centres - shift, axis=1).min() > SAME_BUYERS:
            centres = np.vstack([centres, shift])
    return centres


def importance_sample(rule: Rule, aims: list[Aim]) -> Consumers:
    """Consumers who include the buyers of every option, under each of some scenarios."""
    centres = _distinct(np.vstack([scenario.shifts for scenario in aims]))
    neighbours = np.exp(-((centres[:, None] - centres) ** 2).sum(2) / 2).sum(1)
    wanted = np.maximum(TIMES_THE_FITS * rule.count / neighbours, FEWEST_NODES)
    wanted[0] = max(wanted[0], POPULATION_NODES)
    wanted *= max(FEWEST_IN_ALL / wanted.sum(), 1)
    counts, parts = 2 ** np.ceil(np.log2(wanted)).astype(int), []
    for count in np.unique(counts).tolist():
        same_count = centres[counts == count]
        sets = _fresh_nodes((rule.seed, count), len(same_count), count, centres.shape[1])
        parts += list((aims[0].axes @ sets).mT + same_count[:, None])
    nodes = np.vstack(parts)
    exponents = nodes @ centres.T - (centres**2).sum(1) / 2
    return Consumers(nodes, scipy.special.softmax(-scipy.special.logsumexp(exponents, 1, counts)))


def most_consumers(rule: Rule, products: int) -> int:
    """Roughly the size of an importance sample, if few products have the same buyers."""
    return max(FEWEST_IN_ALL, rule.count * products)
