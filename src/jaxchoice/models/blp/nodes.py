"""The nodes that stand for consumers' standardised tastes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxchoice.random import normal_halton, splitmix_key

_normal_halton = jax.jit(normal_halton, static_argnums=(1, 2))


class Rule(NamedTuple):
    """How shares are integrated over consumers."""

    shifted: bool
    count: int  # if `automatic`, the count to try first
    seed: int
    automatic: bool = False

    @classmethod
    def of(cls, integration: str, nodes: int | str, seed: int, random_terms: int) -> "Rule":
        """From a model's keys."""
        automatic = isinstance(nodes, str)
        return cls(False, 200 if isinstance(nodes, str) else nodes, seed, automatic)

    def describe(self) -> str:
        """One line for people."""
        nodes = f"{self.count:,} {'shifted' if self.shifted else 'plain'} Halton nodes"
        return f"{nodes} at first, and more if the check needs them" if self.automatic else nodes


def make_nodes(seed: int, count: int, dim: int) -> Float[np.ndarray, "node dim"]:
    """Plain nodes, which are the same in every cell. With no random terms, one is exact."""
    if not dim:
        return np.zeros((1, 0))
    with jax.enable_x64(True):
        return np.asarray(_normal_halton(splitmix_key(seed), count, dim))
