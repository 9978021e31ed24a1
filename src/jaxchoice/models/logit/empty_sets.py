"""Conditioning each cluster's sets on not being empty, as they cannot be without an outside option.

A set's probability in its cluster is then divided by 1 - e, where e is the chance of an empty one.
Since 1 / (1 - e) = 1 + e + e^2 + ..., that is the same as letting each subject draw empty sets, a
geometric number of them, before its own. Given those numbers the attention is conjugate again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxchoice.random import open_uniform


def _log_empty(attention_logits: Float[Array, "cluster inside"]) -> Float[Array, " cluster"]:
    # A cluster with no members can draw attention so low that nothing else is representable.
    return jnp.minimum(jax.nn.log_sigmoid(-attention_logits).sum(1), -1e-30)


def log_non_empty(attention_logits: Float[Array, "cluster inside"]) -> Float[Array, " cluster"]:
    """The log probability, in each cluster, that independent memberships make a set."""
    return jnp.log(-jnp.expm1(_log_empty(attention_logits)))


def draw_empty_sets(
    key: PRNGKeyArray,
    attention_logits: Float[Array, "cluster inside"],
    labels: Int[Array, " subject"],
) -> Float[Array, " subject"]:
    """How many empty sets each subject drew before its own."""
    uniform = open_uniform(key, labels.shape, attention_logits.dtype)
    return jnp.floor(jnp.log(uniform) / _log_empty(attention_logits)[labels])
