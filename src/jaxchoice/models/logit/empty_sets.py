"""Conditioning each cluster's consideration sets on not being empty.

Without an outside option, a subject with an empty set makes no choices and is never observed. So a
set's probability in its cluster is divided by 1 - e, where e is the probability of an empty set.
Since 1 / (1 - e) = 1 + e + e^2 + ..., that is the same as letting each subject draw a geometric
number of empty sets before the set that it has. Given those numbers, the attention probabilities
are conjugate again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.random import open_uniform


def _log_empty(attention_logits: Float[Array, "cluster inside"]) -> Float[Array, " cluster"]:
    # A cluster with no members can draw attention so low that an empty set is certain to machine
    # precision. The cap keeps the probability of the other sets above zero.
    return jnp.minimum(jax.nn.log_sigmoid(-attention_logits).sum(1), -1e-30)


def log_non_empty(attention_logits: Float[Array, "cluster inside"]) -> Float[Array, " cluster"]:
    """The log probability that a set drawn from each cluster is not empty."""
    return jnp.log(-jnp.expm1(_log_empty(attention_logits)))


def draw_empty_sets(
    key: PRNGKeyArray,
    attention_logits: Float[Array, "cluster inside"],
    labels: Int[Array, " subject"],
) -> Float[Array, " subject"]:
    """Draw how many empty sets each subject drew before the set that it has."""
    uniform = open_uniform(key, labels.shape, attention_logits.dtype)
    return jnp.floor(jnp.log(uniform) / _log_empty(attention_logits)[labels])
