"""Warm-up work on the host, in NumPy so that it costs no compilation: preconditioners."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxchoice.models.logit.density import Panel
from jaxchoice.models.logit.state import SetPrior, State, TastePrior, Tuning, on_host

# Up to this many alternatives, each constant is a direction of the population move.
FEW_ALTERNATIVES = 12
# A quarter turn of a whitened normal's orbit forgets the start; a little less is cheaper.
TRAJECTORY_LENGTH = 1.4
MOST_STEPS = 12
LOCK_IN = 2.0


def locks_in(panel: Panel, prior: SetPrior) -> bool:
    """Whether drawn attention holds subjects in their clusters enough to be worth summing out.

    A subject's own choice of an item raises its cluster's attention by up to (a + 1) / a, where a
    is the prior's first shape. This multiplies that advantage over all that a subject chose.
    """
    a = np.asarray(prior.shapes[0])
    return bool(((panel.picks[:, : a.size] > 0) @ np.log1p(1 / a)).mean() > LOCK_IN)


def _coefficients(state: State) -> Float[np.ndarray, "subject term"]:
    """Each subject's coefficients, for a state held in NumPy arrays."""
    tastes = state.tastes
    fixed = tastes.beta.size - tastes.deviations.shape[1]
    return np.asarray(tastes.beta) + np.pad(tastes.deviations, ((0, 0), (0, fixed)))


def _information(
    panel: Panel, prior: TastePrior, state: State
) -> tuple[Float[np.ndarray, "subject random random"], Float[np.ndarray, "parameter parameter"]]:
    """Fisher information about each subject's deviations, and about the population move."""
    tastes, owner = state.tastes, np.asarray(panel.owner)
    (subjects, random), terms, alts = tastes.deviations.shape, tastes.beta.size, prior.free.size
    utility = np.einsum("bk,bktj->btj", _coefficients(state)[owner], panel.x) + tastes.constants
    offered = panel.available if state.sets is None else panel.available & state.sets[owner, None]
    utility = np.where(offered, utility, -1e300)
    odds = np.exp(utility - utility.max(-1, keepdims=True))
    probability = offered * odds / odds.sum(-1, keepdims=True)

    centred = panel.x - np.einsum("bktj,btj->bkt", panel.x, probability)[..., None]
    weighted = centred * probability[:, None]
    flat = (len(owner), terms, probability[0].size)
    starts = np.searchsorted(owner, np.arange(subjects))
    own = np.add.reduceat(weighted.reshape(flat) @ centred.reshape(flat).swapaxes(1, 2), starts)
    cross = np.add.reduceat(weighted.sum(2), starts)

    # Beta and the factor's entries each load one coefficient, with weight one or a standard score.
    rows, columns = np.tril_indices(random)
    inverse = np.linalg.inv(tastes.cholesky)
    loads = np.concatenate([np.arange(terms), rows])
    source = np.concatenate([np.zeros(terms, int), 1 + columns])
    weight = np.column_stack([np.ones(subjects), tastes.deviations @ inverse.T])
    pairs = np.einsum("ia,ib->iab", weight, weight)
    top = np.tensordot(own, pairs, (0, 0))[loads[:, None], loads, source[:, None], source]
    side = np.tensordot(weight, cross, (0, 0))[source, loads]
    shares = probability.reshape(-1, alts)
    bottom = np.diag(shares.sum(0) + 1 / prior.constant_variance) - shares.T @ shares

    top[:terms, :terms] += np.diag(1 / np.where(prior.beta_variance, prior.beta_variance, 1))
    # The covariance prior's Gauss-Newton curvature, doubled to stand in for its other terms.
    scaled = (inverse * prior.covariance.scale) @ inverse.T + np.eye(random)
    top[terms:, terms:] += (
        2 * (inverse.T @ inverse)[np.ix_(rows, rows)] * scaled[np.ix_(columns, columns)]
    )
    return own[:, :random, :random], np.block([[top, side], [side.T, bottom]])


def _basis(
    information: Float[np.ndarray, "parameter parameter"], prior: TastePrior
) -> Float[np.ndarray, "parameter direction"]:
    """The directions in which the population move travels, before whitening."""
    size = len(information)
    first_constant = size - prior.free.size
    others = np.setdiff1d(np.arange(first_constant), np.flatnonzero(prior.beta_variance == 0))
    free = first_constant + np.flatnonzero(prior.free)
    if prior.free.size <= FEW_ALTERNATIVES or not free.size:
        return np.eye(size)[:, np.concatenate([others, free])]
    # Many constants move one by one elsewhere. Here they move in the two ways that those moves
    # find hard: in step with the other parameters, and all together against the base.
    basis = np.zeros((size, others.size + 1))
    basis[others, np.arange(others.size)] = 1
    basis[free, :-1] = -scipy.linalg.solve(
        information[np.ix_(free, free)], information[np.ix_(free, others)], assume_a="pos"
    )
    basis[free, -1] = 1
    return basis


def _steps(states: Sequence[State], move: str) -> np.ndarray:
    size = np.median([state.step_sizes[move] for state in states])
    return np.array(np.clip(round(TRAJECTORY_LENGTH / size), 1, MOST_STEPS))


def tune(
    panel: Panel, prior: TastePrior, states: Sequence[State], previous: Tuning | None, memory: float
) -> Tuning:
    """Fit the preconditioners to the chains as they stand. All arrays are NumPy's.

    The information varies from draw to draw, so a share `memory` of the last estimate is kept.
    """
    subject: Any = 0.0
    population: Any = 0.0
    for state in states:
        own, shared = _information(panel, prior, state)
        subject, population = subject + own / len(states), population + shared / len(states)
    basis = _basis(population, prior)
    population = basis.T @ population @ basis
    if previous is not None:
        subject += memory * (previous.subject_information - subject)
        population += memory * (previous.population_information - population)
    whiten = np.linalg.inv(np.linalg.cholesky(population))
    return on_host(
        Tuning,
        subject,
        population,
        basis @ whiten.T,
        _steps(states, "subjects"),
        _steps(states, "population"),
        np.mean([state.tastes.beta for state in states], axis=0),
        np.mean([state.tastes.constants for state in states], axis=0),
    )
