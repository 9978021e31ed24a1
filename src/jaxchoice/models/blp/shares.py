"""Market shares in one period, and their derivatives.

`utility` is each product's mean utility, and `deviations[j, h]` is how far the consumer at node h
departs from it: `loadings @ root @ nodes.T` for tastes with covariance `root @ root.T`. Nodes weigh
the same, and the outside good has utility zero. Where `present` is false a product is not on sale.
Use `vmap` for many periods.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def odds(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> tuple[Float[Array, "product node"], Float[Array, " node"]]:
    """The products' and the outside good's exponentiated utilities, scaled not to overflow."""
    total = utility[:, None] + deviations
    if present is not None:
        total = jnp.where(present[:, None], total, -jnp.inf)
    best = jax.lax.stop_gradient(total.max(0, initial=0))
    return jnp.exp(total - best), jnp.exp(-best)


def probabilities(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, "product node"]:
    """The chance that the consumer at each node buys each product."""
    inside, outside = odds(utility, deviations, present)
    return inside * (1 / (outside + inside.sum(0)))


def market_shares(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, " product"]:
    """Each product's share of all consumers, buyers or not."""
    return probabilities(utility, deviations, present).mean(1)


def share_jacobian(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, "product product"]:
    """The derivative of share j in mean utility k. It is zero for absent products."""
    p = probabilities(utility, deviations, present)
    return jnp.diag(p.mean(1)) - p @ p.T / p.shape[1]


def elasticities(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    slopes: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, "product product"]:
    """The elasticity of share j in product k's price. It is zero for absent products.

    `slopes[k, h]` is the derivative of consumer h's utility for k in the log of k's price: that
    consumer's own coefficient if price enters in logs, and that times the price if in levels.
    """
    p = probabilities(utility, deviations, present)
    total = p.sum(1)
    change = jnp.diag((p * slopes).sum(1)) - p @ (p * slopes).T
    return change / jnp.where(total > 0, total, 1)[:, None]
