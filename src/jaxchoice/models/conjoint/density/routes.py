"""The exact likelihood of elimination by aspects and its gradient, in the form that suits a GPU.

It is the forward-backward algorithm over the states of `elimination.Paths`. A state's *prospect* is
the probability of going on from it to its task's choice. Its *flow* is the posterior probability
that the task passed through it, divided by its prospect and by the total weight of the aspects that
can be drawn there. Every step looks values up and sums them, for the reason given in `segments`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxchoice.models.conjoint.density.elimination import Paths
from jaxchoice.models.conjoint.density.segments import Tables, added_up, looked_up, tables_for
from jaxchoice.models.records import on_host


class Products(NamedTuple):
    """Sums of products, each of an element of one vector and an element of another."""

    left: Int[Array, "product sum"]
    right: Int[Array, "product sum"]
    further: Tables  # which add up the pieces of any long sums

    @classmethod
    def of(cls, left: np.ndarray, right: np.ndarray, owner: np.ndarray, owners: int) -> "Products":
        """The sums by `owner` of the products at these indices."""
        first, *further = tables_for(owner, owners) or (np.arange(owners)[None] + 1,)
        numbers = (np.append(0, index + 1).astype(np.int32)[first] for index in (left, right))
        return on_host(cls, *numbers, tuple(further))

    def sums(self, left: Float[Array, " _left"], right: Float[Array, " _right"]) -> Array:
        products = looked_up(left, self.left) * looked_up(right, self.right)
        return added_up(self.further, products.sum(0))


class Stage(NamedTuple):
    """The states that have the same number of attributes left, if that is at least one."""

    pool: Int[Array, " state"]  # of the aspects that can be drawn there
    task: Int[Array, " state"]  # the task that begins there, or zero
    onward: Products  # of a draw's weight, and a prospect among those of all later stages
    inward: Products  # of a draw's weight, and a flow among those of all earlier stages


class Routes(NamedTuple):
    """`Paths` to one choice in each task, as tables to look up.

    Everything is numbered from one, for `looked_up`. As in `Paths`, all subjects' weights come
    first, and then the pools.
    """

    pools: Bool[Array, "aspect block pool"]
    pool_owner: Int[Array, " block"]
    blocks_by_subject: Tables
    stages: tuple[Stage, ...]
    last_prospects: Float[Array, " end"]
    first_state: Int[Array, " task"]
    outcome_owner: Int[Array, " task"]  # counted from zero, as in `Paths`
    tasks_by_subject: Tables
    # The gradients in the weights and in the pools, as products of flows and prospects. The second
    # half of the prospects are the negatives of the first, for the pools that weights divide by.
    weight_gradient: Products
    pool_gradient: Products

    @classmethod
    def of(cls, paths: Paths, subjects: int) -> "Routes":
        """Rearrange paths on the host. They must lead to one outcome in each task."""
        paths = jax.tree.map(np.asarray, paths)
        sizes = [part.size for stage in paths.stages for part in (stage.child, stage.first)]
        parts = np.split(paths.lookups, np.cumsum(sizes[:-1]))
        starts = np.cumsum([0, *sizes[1::2]])
        weight, pool = np.concatenate(parts[::2]), np.concatenate(parts[1::2])
        parent = np.concatenate([stage.parent for stage in paths.stages])
        children = [s.child + start for s, start in zip(paths.stages, starts[:-1], strict=True)]
        child = np.concatenate(children)

        # A state's task is that of any state that it leads to. A dead end needs none.
        task, last_prospects = np.zeros(starts[-1], np.int32), np.zeros(sizes[-1])
        task[starts[-2] + paths.end_state] = paths.end_outcome + 1
        last_prospects[paths.end_state] = paths.end_share
        for stage, reached in zip(paths.stages[::-1], children[::-1], strict=True):
            leads_on = task[reached] > 0
            task[stage.parent[leads_on]] = task[reached[leads_on]]
        task[~np.concatenate([stage.first for stage in paths.stages])] = 0
        first_state = np.zeros(paths.outcome_owner.size, np.int32)
        first_state[task[task > 0] - 1] = np.flatnonzero(task) + 1

        def stage_between(start: int, stop: int) -> Stage:
            out, into = (np.flatnonzero((start <= end) & (end < stop)) for end in (parent, child))
            onward = Products.of(weight[out], child[out] - stop, parent[out] - start, stop - start)
            inward = Products.of(weight[into], parent[into], child[into] - start, stop - start)
            return on_host(Stage, pool[start:stop] + 1, task[start:stop], onward, inward)

        weights, states = subjects * len(paths.pools), np.arange(pool.size)
        used, source = np.append(weight, pool), np.append(parent, states)
        target, single = np.append(child, states + starts[-1]), used < weights
        return on_host(
            cls,
            paths.pools.mT.copy(),
            paths.pool_owner + 1,
            tables_for(np.asarray(paths.pool_owner), subjects),
            tuple(map(stage_between, starts[:-2], starts[1:-1])),
            last_prospects,
            first_state,
            paths.outcome_owner,
            tables_for(np.asarray(paths.outcome_owner), subjects),
            Products.of(source[single], target[single], used[single], weights),
            Products.of(
                source[~single], target[~single], used[~single] - weights, paths.pools[0].size
            ),
        )


def _with_pools(routes: Routes, weights: Float[Array, "subject aspect"]) -> Float[Array, " _"]:
    block_weights = looked_up(weights.T, routes.pool_owner)
    return jnp.append(weights, jnp.where(routes.pools, block_weights[..., None], 0).sum(0))


def _prospects(routes: Routes, values: Float[Array, " _"]) -> Float[Array, " state"]:
    prospects = routes.last_prospects.astype(values.dtype)
    for stage in reversed(routes.stages):
        onward = stage.onward.sums(values, prospects)
        prospects = jnp.append(onward / looked_up(values, stage.pool), prospects)
    return prospects


def _flows(
    routes: Routes, values: Float[Array, " _"], probabilities: Float[Array, " task"]
) -> Float[Array, " state"]:
    flows = jnp.zeros(0, values.dtype)
    for stage in routes.stages:
        reach = looked_up(1 / probabilities, stage.task) + stage.inward.sums(values, flows)
        flows = jnp.append(flows, reach / looked_up(values, stage.pool))
    return flows


def _with_gradient(
    routes: Routes, log_weights: Float[Array, "subject aspect"]
) -> tuple[Float[Array, " subject"], Float[Array, "subject aspect"]]:
    weights = jax.nn.softmax(log_weights)
    values = _with_pools(routes, weights)
    prospects = _prospects(routes, values)
    probabilities = looked_up(prospects, routes.first_state)
    log_likelihoods = added_up(routes.tasks_by_subject, jnp.log(probabilities))
    if not routes.stages:  # no task has an aspect that matters
        return log_likelihoods, jnp.zeros_like(weights)

    flows, signed = _flows(routes, values, probabilities), jnp.append(prospects, -prospects)
    in_pools = routes.pool_gradient.sums(flows, signed).reshape(routes.pools.shape[1:])
    in_blocks = jnp.where(routes.pools, in_pools, 0).sum(2)
    in_weights = routes.weight_gradient.sums(flows, signed).reshape(weights.shape)
    in_weights += added_up(routes.blocks_by_subject, in_blocks).T
    # Only the weights' ratios matter, so their normalisation adds nothing to the gradient.
    return log_likelihoods, weights * in_weights


@jax.custom_vjp
def log_likelihood(
    routes: Routes, log_weights: Float[Array, "subject aspect"]
) -> Float[Array, " subject"]:
    """Each subject's exact log likelihood."""
    return _with_gradient(routes, log_weights)[0]


log_likelihood.defvjp(
    _with_gradient, lambda gradient, cotangent: (None, cotangent[:, None] * gradient)
)
