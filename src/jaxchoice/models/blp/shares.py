"""Market shares in one market and period, and their derivatives. Use `vmap` for many periods.

`utility` is each product's mean utility, and `deviations[j, h]` is how far the consumer at node h
departs from it: `loadings @ root @ nodes.T` for tastes with covariance `root @ root.T`. Nodes have
equal weights, and the outside good has utility zero. Where `present` is false a product is not on
sale.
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
    """The logit probability that the consumer at each integration node buys each product.

    Args:
        utility: Each product's mean utility, with shape (product,). The outside good's is zero.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        present: Which products are on sale. By default all are.

    Returns:
        The probabilities, with shape (product, node). They are zero for absent products. What a
        column leaves of one is the outside good's probability.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.models.blp.shares import probabilities
        deviations = jnp.outer(jnp.array([1.0, 2.0]), jnp.linspace(-1, 1, 5))
        probabilities(jnp.array([-1.0, -2.0]), deviations)
        ```
    """
    inside, outside = odds(utility, deviations, present)
    return inside * (1 / (outside + inside.sum(0)))


def market_shares(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, " product"]:
    """Each product's share of all consumers, including those who take the outside good.

    Args:
        utility: Each product's mean utility, with shape (product,). The outside good's is zero.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        present: Which products are on sale. By default all are.

    Returns:
        The mean of `probabilities` over the nodes, with shape (product,).

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.models.blp.shares import market_shares
        deviations = jnp.outer(jnp.array([1.0, 2.0]), jnp.linspace(-1, 1, 5))
        market_shares(jnp.array([-1.0, -2.0]), deviations)
        ```
    """
    return probabilities(utility, deviations, present).mean(1)


def share_jacobian(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, "product product"]:
    """The derivatives of the market shares with respect to the mean utilities.

    Args:
        utility: Each product's mean utility, with shape (product,). The outside good's is zero.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        present: Which products are on sale. By default all are.

    Returns:
        A symmetric matrix whose entry (j, k) is the derivative of share j with respect to mean
        utility k. An absent product's row and column are zero.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.models.blp.shares import share_jacobian
        deviations = jnp.outer(jnp.array([1.0, 2.0]), jnp.linspace(-1, 1, 5))
        share_jacobian(jnp.array([-1.0, -2.0]), deviations)
        ```
    """
    p = probabilities(utility, deviations, present)
    return jnp.diag(p.mean(1)) - p @ p.T / p.shape[1]


def elasticities(
    utility: Float[Array, " product"],
    deviations: Float[Array, "product node"],
    slopes: Float[Array, "product node"],
    present: Bool[Array, " product"] | None = None,
) -> Float[Array, "product product"]:
    """The own-price and cross-price elasticities of the market shares.

    Args:
        utility: Each product's mean utility, with shape (product,). The outside good's is zero.
        deviations: How far the consumer at each node departs from each mean utility, with shape
            (product, node). Nodes have equal weights.
        slopes: The derivative of each consumer's utility for each product with respect to the log
            of its price, with shape (product, node). This is the consumer's price coefficient if
            price enters in logs, and that times the price if it enters in levels.
        present: Which products are on sale. By default all are.

    Returns:
        A matrix whose entry (j, k) is the elasticity of share j with respect to product k's price.
        An absent product's row and column are zero.

    Examples:
        ```python
        import jax.numpy as jnp
        from jaxchoice.models.blp.shares import elasticities
        price, tastes = jnp.array([1.0, 2.0]), jnp.linspace(-0.5, 0.5, 5)
        slopes = jnp.outer(price, -1 + tastes)  # the mean price coefficient is -1
        elasticities(-price, jnp.outer(price, tastes), slopes)
        ```
    """
    p = probabilities(utility, deviations, present)
    total = p.sum(1)
    change = jnp.diag((p * slopes).sum(1)) - p @ (p * slopes).T
    return change / jnp.where(total > 0, total, 1)[:, None]
