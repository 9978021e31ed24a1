"""The exact likelihood of elimination by aspects with a none option, in dense arithmetic.

Imagine that each attribute is drawn after an exponential wait whose rate is its total weight, and
that its aspect is chosen beforehand. Some alternatives stay together until an attribute is drawn
whose aspect they do not all have. So their expected *lifetime* is the mean of one over the total
weight of such attributes. Each attribute is harmless with a probability of its own, which makes the
lifetime a polynomial in those probabilities. Its coefficients depend only on the subject.

`rivals` writes each choice probability as a sum of terms, each a lifetime times a signed sum of
weights. Here the polynomials are evaluated by matrix products, with the products of the first
attributes' probabilities on one side and those of the remaining attributes on the other.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as unfused
from jaxtyping import Array, Bool, Float, Int

# Multiples are stored in these units, in which any tie's shares are whole numbers.
PARTS = 60
# The signed sums are accurate to a few roundings of one, so a probability is taken to be no less.
ROUNDINGS = 16


class Pages(NamedTuple):
    """Terms in blocks of one subject's tasks, and blocks in pages that fit in a core's cache."""

    shared: tuple[Int[Array, "*page block _level slot"], ...]  # one or zero, for each attribute
    multiples: Int[Array, "*page block aspect slot"]  # of the weights, in PARTS
    task: Int[Array, "*page block slot"]  # an index into the page's flattened `constant`
    constant: Float[Array, "*page block turn"]  # one for a task that is padding
    owner: Int[Array, "*page block"]


def _subsets(count: int) -> Bool[np.ndarray, "subset count"]:
    """The members of every subset of some attributes. Attribute k is bit k of a subset's number."""
    return np.arange(2**count)[:, None] >> np.arange(count) & 1 > 0


def _differences(count: int) -> Int[np.ndarray, "subset subset"]:
    """The map from a multilinear polynomial's values at zeros and ones to its coefficients."""
    return reduce(np.kron, [np.array([[1, 0], [-1, 1]])] * count, np.ones((1, 1), int))


def _products(harmless: list[Array], like: Array) -> Float[Array, "block subset slot"]:
    """The product of the probabilities in each subset of these attributes."""
    members = _subsets(len(harmless)).T[..., None].astype(like.dtype)
    factors = (
        (1 - member) + member * probability[:, None]
        for member, probability in zip(members, harmless, strict=True)
    )
    return reduce(jnp.multiply, factors, jnp.ones_like(like)[:, None])


def _slopes(coefficients: Array, products: Array) -> list[Float[Array, "block slot"]]:
    """A polynomial's derivative in each of its variables."""
    subsets = _subsets(products.shape[1].bit_length() - 1)
    return [
        reduce(
            jnp.add, (coefficients[:, k + 2**bit] * products[:, k] for k in np.flatnonzero(~member))
        )
        for bit, member in enumerate(subsets.T)
    ]


def _on_page(
    page: Pages,
    weights: Float[Array, "block aspect"],
    shares: list[Float[Array, "block _level"]],
    polynomial: Float[Array, "block last first"],
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The tasks' probabilities, and the gradients of their logs in the last three arguments.

    Without the barriers, XLA would fuse these steps into loops that it cannot vectorise.
    """
    dtype, first_count = weights.dtype, len(shares) // 2
    shared, multiples = unfused(
        ([levels.astype(dtype) for levels in page.shared], page.multiples.astype(dtype))
    )
    harmless = unfused(list(map(jnp.vecmat, shares, shared)))
    first, last = unfused(
        [_products(part, harmless[0]) for part in (harmless[:first_count], harmless[first_count:])]
    )
    in_first, in_last = unfused((unfused(polynomial.mT) @ last, polynomial @ first))
    lifetimes = unfused(
        reduce(jnp.add, (in_first[:, k] * first[:, k] for k in range(first.shape[1])))
    )
    rates = jnp.vecmat(weights / PARTS, multiples)
    task = unfused(page.task)
    options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    probabilities = page.constant.ravel().at[task].add(unfused(lifetimes * rates), **options)

    least = ROUNDINGS * jnp.finfo(dtype).eps
    inverses = unfused(jnp.where(probabilities > least, 1 / probabilities, 0))
    inverses = unfused(inverses.at[task].get(**options))
    in_lifetimes, in_rates = unfused((inverses * rates, inverses * lifetimes))
    slopes = _slopes(in_first, first) + _slopes(in_last, last)
    in_harmless = unfused([in_lifetimes * slope for slope in slopes])
    return jnp.maximum(probabilities, least), (
        jnp.matvec(multiples, in_rates) / PARTS,
        jnp.concatenate(list(map(jnp.matvec, shared, in_harmless)), 1),
        last @ unfused(first * in_lifetimes[:, None]).mT,
    )


def _with_gradient(
    pages: Pages, log_weights: Float[Array, "subject aspect"]
) -> tuple[Float[Array, " subject"], Float[Array, "subject aspect"]]:
    sizes, dtype = [levels.shape[2] for levels in pages.shared], log_weights.dtype
    count, subjects = len(sizes), len(log_weights)
    attribute = np.repeat(np.arange(count), sizes)
    members = np.eye(count, dtype=dtype)[attribute]
    harmful = (~_subsets(count)).astype(dtype)
    harmful[-1] = 1  # every term has a harmful attribute, so any finite lifetime serves here
    of_first, of_last = (_differences(n).astype(dtype) for n in (count // 2, count - count // 2))

    def by_subject(values: Array) -> Array:
        flat = values.reshape(pages.owner.size, *values.shape[2:])
        return jax.ops.segment_sum(flat, pages.owner.ravel(), subjects)

    def prepared(log_weights: Array) -> tuple[Array, Array, Array]:
        # This floor keeps the lifetimes, and their squares in the gradient, within range.
        weights = jnp.maximum(jax.nn.softmax(log_weights), jnp.finfo(dtype).tiny ** 0.45)
        totals = weights @ members
        corners = 1 / (totals @ harmful.T).reshape(subjects, len(of_last), len(of_first))
        return weights, weights / (totals @ members.T), of_last @ corners @ of_first.T

    (weights, shares, polynomial), pull_back = jax.vjp(prepared, log_weights)

    def on_page(page: Pages) -> tuple[Array, tuple[Array, Array, Array]]:
        by_attribute = jnp.split(shares[page.owner], np.cumsum(sizes[:-1], dtype=int), 1)
        return _on_page(page, *unfused((weights[page.owner], by_attribute, polynomial[page.owner])))

    probabilities, gradients = jax.lax.map(on_page, pages)
    logs = jnp.log(probabilities).reshape(pages.constant.shape).sum(2)
    return by_subject(logs), pull_back(tuple(map(by_subject, gradients)))[0]


@jax.custom_jvp
def log_likelihood(
    pages: Pages, log_weights: Float[Array, "subject aspect"]
) -> Float[Array, " subject"]:
    """Each subject's log likelihood. A probability below rounding error is raised to that."""
    return _with_gradient(pages, log_weights)[0]


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Pages, Array], tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    return value, (gradient * tangents[1]).sum(1)
