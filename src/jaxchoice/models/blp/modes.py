"""The search for the posterior's mode and its curvature there, which runs on the host."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array

from jaxchoice.errors import InputError
from jaxchoice.kernels.metric import Metric, Values, from_curvature
from jaxchoice.models.blp.aiming import aimed_afresh, aimed_like, without_nodes
from jaxchoice.models.blp.density import Target
from jaxchoice.models.blp.evaluating import Located, Walker
from jaxchoice.models.blp.integration.nodes import Rule
from jaxchoice.models.protocol import Spread

MOST_ITERATIONS = 600
# With shifted nodes, the first optimisation runs in stages of this many iterations, and aims the
# nodes again after each. A long run under one aim would find the place where that aim's integration
# errors most inflate the likelihood.
STAGES = 0, 15, 30, 40, 60
# The search stops once this many iterations together have gained this little log density.
PATIENCE, ENOUGH = 15, 0.05
# With the metric of a nearby mode, it stops this many posterior standard deviations short, or after
# this many iterations. What is then left to gain lies in flat directions, which warm-up explores.
NEAR_ENOUGH, MOST_WITH_A_METRIC = 0.2, 50
# No coordinate is searched further than this from its start, where inversions could be slow.
REACH = 12.0
NUDGE = 1e-4
# Shifted nodes follow the tastes if every log sd has a posterior standard deviation under this.
WIDEST_FOLLOWED = 0.15


class Peak(NamedTuple):
    """A posterior under one rule of integration, with its best mode and the curvature there."""

    rule: Rule
    target: Target
    mode: Located
    metric: Metric


def climb(
    walker: Walker, start: np.ndarray, metric: Metric | None = None, most: int = MOST_ITERATIONS
) -> Located:
    """Maximise the log posterior by L-BFGS, which is far faster given a nearby mode's metric."""
    best, heights = walker(start), []
    if not (most and np.isfinite(best.log_density)):
        return best

    def objective(step: np.ndarray) -> tuple[float, Values]:
        nonlocal best
        shift = metric.shift(step) if metric else step
        trial = walker(start + shift) if shift.max() <= REACH else None
        if trial is None or not np.isfinite(trial.gradient).all():
            return 1e4 - float(best.log_density), np.zeros_like(step)  # a wall to back off from
        best = max(best, trial, key=lambda point: point.log_density)
        return -float(trial.log_density), -(
            metric.pull(trial.gradient) if metric else trial.gradient
        )

    def stop_on_a_plateau(_: np.ndarray) -> None:
        heights.append(best.log_density)
        if len(heights) > PATIENCE and heights[-1] - heights[-1 - PATIENCE] < ENOUGH:
            raise StopIteration
        if metric and np.linalg.norm(metric.pull(best.gradient)) < NEAR_ENOUGH:
            raise StopIteration

    # With bounds on every side, the first trial would be a whole gradient's length away.
    bounds = scipy.optimize.Bounds(np.full_like(start, -np.inf), np.full_like(start, REACH))
    scipy.optimize.minimize(
        objective,
        np.zeros_like(start),
        jac=True,
        method="L-BFGS-B",
        bounds=None if metric else bounds,
        callback=stop_on_a_plateau,
        options={"maxiter": MOST_WITH_A_METRIC if metric else most, "maxcor": 60, "ftol": 1e-13},
    )
    return best


def _climb_and_aim(target: Target, start: np.ndarray) -> Located:
    if target.panel.cells.aim is None:
        return climb(Walker(target), start)
    utility = None
    for most in STAGES:
        point = climb(Walker(target, utility), start, most=most)
        if np.isfinite(point.log_density):
            target, start, utility = aimed_like(target, point), point.position, point.utility
    return Walker(target, utility)(start)


@jax.jit
def _prior_gradient(target: Target, position: Array) -> Array:
    return jax.grad(target.tastes_log_prior)(position)[: target.shared]


def _at_least_the_prior(target: Target, position: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The common parameters' curvature, raised where needed to be at least the prior's.

    Where the data say little, the noise in their curvature can cancel the prior's. The metric would
    then be far wider than the posterior.
    """
    target, nudges = without_nodes(target), NUDGE * np.eye(len(curvature) + 1, position.size, -1)
    gradients = np.array([_prior_gradient(target, position + nudge) for nudge in nudges])
    prior = (gradients[0] - gradients[1:]) / NUDGE
    values, vectors = np.linalg.eigh((curvature - prior + (curvature - prior).T) / 2)
    return curvature - vectors * np.minimum(values, 0) @ vectors.T


def _metric(target: Target, mode: Located, spread: Spread) -> Metric:
    """The metric from finite differences of the gradient at a mode.

    Markets are independent given the common parameters, so one difference serves them all.
    """
    shared, markets = target.shared, target.panel.rows.size
    per_market = (mode.position.size - shared) // markets
    basis = np.eye(shared + per_market)
    directions = np.hstack([basis[:, :shared], np.tile(basis[:, shared:], markets)])

    def columns(directions: np.ndarray) -> list[np.ndarray]:
        walker = Walker(target, mode.utility)
        return [mode.gradient - walker(mode.position + NUDGE * d).gradient for d in directions]

    parts = spread(columns, np.array_split(directions, 8))
    curvature = np.nan_to_num([column for part in parts for column in part]) / NUDGE
    by_market = (
        curvature[:, shared:].reshape(shared + per_market, markets, per_market).transpose(1, 2, 0)
    )
    common = _at_least_the_prior(target, mode.position, curvature[:shared, :shared])
    return from_curvature(common, by_market[..., :shared], by_market[..., shared:])


def search(
    target: Target, rule: Rule, starts: list[np.ndarray], spread: Spread
) -> tuple[Peak, list[Located]]:
    """Optimise from each start. Returns a provisional peak at the best mode, and every mode."""
    modes = spread(lambda start: _climb_and_aim(target, start), starts)
    finite_modes = [mode for mode in modes if np.isfinite(mode.log_density)]
    if not finite_modes:
        raise InputError(
            "The shares could not be inverted at any start. Look for extreme values in the random "
            "terms, and for an sd_median in the wrong units."
        )
    best = max(finite_modes, key=lambda mode: mode.log_density)
    if rule.shifted:
        rule, target = _aimed(target, rule, best)
        best = Walker(target, best.utility)(best.position)
    return Peak(rule, target, best, _metric(target, best, spread)), modes


def _aimed(target: Target, rule: Rule, point: Located) -> tuple[Rule, Target]:
    rule = replace(rule, aimed_at=tuple(point.position[: target.tastes].tolist()))
    return rule, aimed_afresh(target, rule, point.position.size)


def with_nodes(peak: Peak, count: int, spread: Spread) -> Peak:
    """The peak under the rule that a fit uses, from that of the first search.

    Shifted nodes are aimed at the old mode, and then at the new.
    """
    rule, target, mode, metric = peak
    widths = np.linalg.norm(metric.shared[: target.random], axis=1)
    follows = rule.shifted and bool((widths < WIDEST_FOLLOWED).all())
    rule = replace(rule, count=count, following=tuple(range(target.random)) * follows)
    if target.order is not None:
        rule = replace(rule, order=tuple(np.argsort(widths).tolist()))
    if rule == peak.rule and not rule.shifted:
        return peak
    for _ in range(1 + rule.shifted):
        rule, target = _aimed(target, rule, mode)
        mode = climb(Walker(target, mode.utility), mode.position, metric)
    if not np.isfinite(mode.log_density):
        raise InputError(
            f"The shares could be inverted with {peak.rule.count:,} nodes, but not with {count:,}. "
            "Look for extreme values in the random terms, or try another node_seed."
        )
    return Peak(rule, target, mode, _metric(target, mode, spread))


def scattered(peak: Peak, mode: Located, noise: np.ndarray) -> Located:
    """A point displaced from a mode by whitened `noise`, and pulled back if it is too unlikely."""
    walker, shift = Walker(peak.target, mode.utility), peak.metric.shift(noise)
    # The drop in log density under a normal posterior, plus about three of its standard deviations.
    allowed_drop = noise @ noise / 2 + 2 * np.linalg.norm(noise)
    for _ in range(12):
        point = walker(mode.position + shift)
        if mode.log_density - point.log_density < allowed_drop:
            return point
        shift *= 0.7
    return mode
