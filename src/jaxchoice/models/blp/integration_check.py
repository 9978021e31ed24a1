"""How far the posterior would move if shares were integrated with more nodes.

Using more nodes adds a small function to the log posterior. That function is taken to be linear,
with its gradient averaged over a few draws. It then moves the posterior mean of any quantity by the
posterior covariance of the quantity with the function. Coefficients also move directly, because the
mean utilities that they explain change.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxchoice.models.blp import labelling
from jaxchoice.models.blp.aiming import aimed_afresh, aimed_like, with_rule, without_nodes
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Located, Walker
from jaxchoice.models.blp.integration.nodes import FINER, LARGEST_MOVE
from jaxchoice.models.blp.modes import Peak, scattered
from jaxchoice.models.blp.reporting import Report
from jaxchoice.models.blp.specification import Specification
from jaxchoice.models.blp.variances import Variances
from jaxchoice.models.protocol import Draws, Spread
from jaxchoice.random import splitmix_key

REEVALUATIONS = 8
# After sampling, their number is doubled up to this many times, while a move is within this many
# standard errors of the size that causes a warning.
DOUBLINGS, STANDARD_ERRORS = 3, 3
# Before sampling, this many points round the mode give each quantity's standard deviation.
POINTS = 48
# A fraction of the position's move, small enough for quantities to respond linearly.
NUDGE = 0.01


@jax.jit
def _positions(target: Target, root: Array, variances: Variances) -> Array:
    return jax.vmap(target.position)(root, variances)


@jax.jit
def _expected(target: Target, report: Report, position: Array, utility: Array) -> dict[str, Array]:
    path = target.mean_path(utility, target.variances(position))
    return report.population(target, position, path)


@jax.jit
def _drawn(
    key: PRNGKeyArray, target: Target, report: Report, position: Array, utility: Array
) -> dict[str, Array]:
    path = target.draw_path(key, utility, target.variances(position))
    return report.population(target, position, path)


def _mean(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *values: np.mean(values, 0), *trees)


def _change(
    target: Target, report: Report, before: Located, after: Located
) -> tuple[np.ndarray, Draws]:
    """The changes in the gradient, and in every reported quantity's conditional mean."""
    old, new = (
        jax.device_get(_expected(without_nodes(target), report, point.position, point.utility))
        for point in (before, after)
    )
    return after.gradient - before.gradient, jax.tree.map(np.subtract, new, old)


def _change_with_nodes(fine: Target, report: Report, point: Located) -> tuple[np.ndarray, Draws]:
    """`_change` for finer nodes. They are aimed at this point, so a stale aim also shows up."""
    finer = Walker(aimed_like(fine, point, tuple(range(fine.random))), point.utility)(
        point.position
    )
    return _change(fine, report, point, finer)


def largest_move(peak: Peak, report: Report, spread: Spread) -> float:
    """The largest move in standard deviations, judged before sampling from points round the mode.

    It is NaN if the finer nodes' shares cannot be inverted.
    """
    rule, target, mode, metric = peak
    rng = np.random.default_rng([rule.seed, rule.count])
    finer = replace(rule, count=FINER * rule.count, seed=int(rng.integers(2**62)))
    fine, noise = with_rule(target, finer), rng.normal(size=(POINTS // 2, mode.position.size))

    def draw(number: int) -> tuple[Located | None, Draws]:
        # Points come in opposite pairs, in whose mean whatever is linear cancels.
        point = scattered(peak, mode, noise[number // 2] * (-1) ** number)
        linear = without_nodes(target), report, point.position, point.utility
        quantities = jax.device_get(_drawn(splitmix_key(number), *linear))
        return point if number < REEVALUATIONS else None, quantities

    def response(point: Located) -> Draws:
        nudged = Walker(target, point.utility)(point.position + NUDGE * shift)
        return _change(target, report, point, nudged)[1]

    def in_sd(direct: np.ndarray, response: np.ndarray, *draws: np.ndarray) -> float:
        move, sd = np.abs(direct + response / NUDGE), np.std(draws, 0)
        return np.max(move / np.where(sd > 1e-12 * np.abs(draws[0]), sd, np.inf), initial=0)

    points, draws = zip(*spread(draw, range(POINTS)), strict=True)
    points = points[:REEVALUATIONS]
    gradient, direct = _mean(spread(lambda point: _change_with_nodes(fine, report, point), points))
    if not np.isfinite(gradient).all():
        return np.nan
    shift = metric.shift(metric.pull(gradient))
    sizes = jax.tree.map(in_sd, direct, _mean(spread(response, points)), *draws)
    return float(np.max(jax.tree.leaves(sizes)))


def _verdict_is_in_doubt(
    positions: Float[np.ndarray, "draw dim"], gradients: Float[np.ndarray, "reevaluation dim"]
) -> bool:
    """Whether other draws' gradients might put the largest move on the other side of the limit."""
    centred, sd = positions - positions.mean(0), positions.std(0)
    moves_in_sd = gradients @ centred.T @ centred / len(centred) / np.where(sd > 0, sd, np.inf)
    size = np.abs(moves_in_sd.mean(0))
    margin = STANDARD_ERRORS * moves_in_sd.std(0) / len(gradients) ** 0.5
    return bool((size - margin).max() < LARGEST_MOVE < (size + margin).max())


def mean_change(
    change_at: Callable[[np.ndarray], tuple[np.ndarray, Draws]],
    positions: Float[np.ndarray, "draw dim"],
) -> tuple[np.ndarray, Draws]:
    """The mean of `_change` over evenly spaced draws, as many as the verdict needs.

    Most of the error can arise at the few draws whose sds are largest, which a handful may miss.
    """

    def changes_at(shares: np.ndarray) -> list[tuple[np.ndarray, Draws]]:
        return [change_at(positions[int(share * len(positions))]) for share in shares]

    shares = (np.arange(REEVALUATIONS) + 0.5) / REEVALUATIONS
    changes = changes_at(shares)
    for _ in range(DOUBLINGS):
        gradients = np.array([gradient for gradient, _ in changes])
        if 2 * len(shares) > len(positions) or not _verdict_is_in_doubt(positions, gradients):
            break
        between = (shares + 0.5 / len(shares)) % 1
        changes, shares = changes + changes_at(between), np.append(shares, between)
    return _mean(changes)


def moves(spec: Specification, posterior: xr.Dataset, nodes: int, seed: int) -> xr.Dataset:
    """The change in each posterior mean, with one chain and one draw. NaN if inversions fail."""
    coarse, report, draws = spec.target(), spec.report(), labelling.unlabel(spec, posterior)
    positions = np.asarray(_positions(without_nodes(coarse), draws.root, draws.variances))
    # Draws that were put into a fit by hand have no record of an aim.
    aimed_at = spec.rule.aimed_at or tuple(positions.mean(0)[: coarse.tastes])
    coarse = aimed_afresh(coarse, replace(spec.rule, aimed_at=aimed_at), positions.shape[1])
    fine = with_rule(coarse, replace(spec.rule, count=nodes, seed=seed))
    walk_to = Walker(coarse)
    gradient, direct = mean_change(
        lambda position: _change_with_nodes(fine, report, walk_to(position)), positions
    )
    tilt = ((positions - positions.mean(0)) @ gradient).reshape(posterior.sizes["chain"], -1)
    response = posterior * xr.DataArray(tilt, dims=["chain", "draw"])
    moved = labelling.label(spec, {name: values[None, None] for name, values in direct.items()})
    return moved + response.mean(["chain", "draw"], skipna=False)
