"""Changing a posterior's integration nodes, and aiming shifted nodes at each product's buyers.

An *aim* says how far each product's nodes are shifted (see `integration.shifted`). Any aim gives a
valid likelihood, so long as it does not change while draws are kept. Plain nodes have no aim, and
aiming leaves them as they are.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Located, Walker
from jaxchoice.models.blp.integration.cells import Cells, aim_cells, make_cells
from jaxchoice.models.blp.integration.nodes import Rule

# The buyers depend on the mean utilities, which depend on the aim. This many rounds settle both.
ROUNDS = 3

_aim_cells = jax.jit(aim_cells)


def _with_cells(target: Target, cells: Cells) -> Target:
    return eqx.tree_at(lambda old: old.panel.cells, target, jax.device_put(cells))


@jax.jit
def _root(target: Target, position: Array) -> Array:
    return target.root_for_nodes(position)


def with_rule(target: Target, rule: Rule) -> Target:
    """The target with this rule's nodes, not yet aimed."""
    cells = target.panel.cells
    if rule.order:
        target = eqx.tree_at(lambda old: old.order, target, jax.device_put(np.array(rule.order)))
    return _with_cells(target, make_cells(rule, cells.shares, cells.loadings))


def without_nodes(target: Target) -> Target:
    """The target with no nodes, so that work which inverts no shares compiles only once."""
    panel = target.panel._replace(cells=target.panel.cells.without_nodes())
    return eqx.tree_at(lambda old: old.panel, target, panel)


def aimed_like(target: Target, point: Located, following: tuple[int, ...] = ()) -> Target:
    """The target with its nodes aimed at a point's tastes and mean utilities.

    The utilities were found under the old aim, but are near enough. See `Rule` for `following`.
    """
    cells = target.panel.cells
    if cells.aim is None or not np.isfinite(point.log_density):
        return target
    root, follows = _root(target, point.position), np.isin(np.arange(target.random), following)
    aim = _aim_cells(root, follows, point.utility, cells.loadings, cells.present)
    return _with_cells(target, cells._replace(aim=aim))


def aimed_afresh(target: Target, rule: Rule, dim: int) -> Target:
    """This rule's nodes, aimed in a way that depends on nothing but the rule and the shares.

    So a saved run needs only the rule to give back the very likelihood that it was fitted with.
    `dim` is the size of a position.
    """
    target, utility = with_rule(target, rule), None
    for _ in range(ROUNDS * rule.shifted):
        point = Walker(target, utility)(np.append(rule.aimed_at, np.zeros(dim - target.tastes)))
        if not np.isfinite(point.log_density):
            break
        target, utility = aimed_like(target, point, rule.following), point.utility
    return target
