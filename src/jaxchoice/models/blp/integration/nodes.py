"""The nodes that stand for consumers' standardised tastes."""

import math
from dataclasses import dataclass

import jax
import numpy as np
import scipy.special
from jaxtyping import Float

from jaxchoice.random import normal_halton, splitmix_key
from jaxchoice.random.halton import scrambled_sets

# The counts that "auto" tries first. Shifted nodes need a few for each random term.
FEWEST_SHIFTED, FEWEST_PLAIN, NODES_PER_TERM = 16, 200, 4
# The integration check uses `FINER` times a fit's nodes. It fails if a posterior mean would move by
# over `LARGEST_MOVE` standard deviations, a bias that cuts a 95% interval's coverage to 92%.
FINER, LARGEST_MOVE = 8, 0.5

_normal_halton = jax.jit(normal_halton, static_argnums=(1, 2))


@dataclass(frozen=True)
class Rule:
    """How shares are integrated over consumers."""

    shifted: bool
    count: int  # if `automatic`, the count to try first
    seed: int
    automatic: bool = False
    search_count: int = 0  # the nodes that serve the first search for the posterior's mode
    # The tastes' coordinates at which a fit's shifted nodes were aimed.
    aimed_at: tuple[float, ...] = ()
    following: tuple[int, ...] = ()  # the random terms that they follow: see `FollowingAim`
    order: tuple[int, ...] = ()  # of the random terms in the Cholesky factor: see `roots`

    @classmethod
    def of(cls, integration: str, nodes: int | str, seed: int, random_terms: int) -> "Rule":
        """The rule that a model's `integration`, `nodes` and `node_seed` ask for."""
        shifted, fewest = integration == "shifted" and random_terms > 0, FEWEST_PLAIN
        if shifted:
            fewest = max(2 ** math.ceil(math.log2(NODES_PER_TERM * random_terms)), FEWEST_SHIFTED)
        if isinstance(nodes, str):
            return cls(shifted, fewest, seed, random_terms > 0, fewest)
        return cls(shifted, nodes, seed, False, min(nodes, fewest))

    def describe(self) -> str:
        """The rule in one line of words."""
        nodes = f"{self.count:,} {'shifted' if self.shifted else 'plain'} Halton nodes"
        return f"{nodes} at first, and more if the check needs them" if self.automatic else nodes


def make_nodes(seed: int, count: int, dim: int) -> Float[np.ndarray, "node dim"]:
    """Plain nodes, which are the same in every cell. With no random terms, one is exact."""
    if not dim:
        return np.zeros((1, 0))
    with jax.enable_x64(True):
        return np.asarray(_normal_halton(splitmix_key(seed), count, dim))


def fresh_nodes(
    seed: int | tuple[int, ...], sets: int, count: int, dim: int
) -> Float[np.ndarray, "set dim node"]:
    """Independently scrambled sets of normal Halton nodes, made on the host.

    Each set has a mean of exactly zero and a covariance of exactly the identity, unless it has too
    few nodes to spare for that. Weak tastes act on shares through those moments alone.
    """
    uniform = scrambled_sets(np.random.default_rng(seed), sets, count, dim)
    nodes = scipy.special.ndtri(uniform)
    if count < 2 * dim + 2:
        return nodes
    nodes -= nodes.mean(2, keepdims=True)
    # A triangular correction leaves the first coordinates, which matter most, as even as they were.
    return np.linalg.inv(np.linalg.cholesky(nodes @ nodes.mT / count)) @ nodes
