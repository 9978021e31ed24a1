"""The hierarchy's preconditioners. They are fitted on the host, so they cost no compilation."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxchoice.kernels.hmc import tuning_memory
from jaxchoice.models.records import on_host
from jaxchoice.models.tastes import covariance
from jaxchoice.models.tastes.state import TastePrior, Tastes, Tuning, Warp

# Up to this many alternatives, each constant is a direction of the population move.
FEW_ALTERNATIVES = 12
# A quarter turn of a whitened normal's orbit forgets the start; a little less is cheaper.
TRAJECTORY_LENGTH = 1.4
MOST_STEPS = 12
# The share of warm-up after which the order of the random terms stays as it is.
SETTLED = 0.2


class Chain(Protocol):
    """A family's state."""

    @property
    def tastes(self) -> Tastes: ...

    @property
    def step_sizes(self) -> dict[str, Array]: ...


class Information(NamedTuple):
    """The likelihood's curvature in each subject's coefficients, in the constants, and across."""

    own: Float[np.ndarray, "subject term term"]
    cross: Float[np.ndarray, "subject term alt"]
    constants: Float[np.ndarray, "alt alt"]
    # Stands in for `own` in sums over subjects, where `own` was forced to be positive.
    summable: Float[np.ndarray, "subject term term"] | None = None


class Trajectory(NamedTuple):
    """How the population's move runs."""

    jointly: bool = False  # whether the subjects move with it
    stretch: float = 1  # its length, in quarter turns of the conditional posterior
    warp: Warp | None = None


def _for_moves(
    prior: TastePrior, tastes: Tastes, information: Information, order: Int[np.ndarray, " random"]
) -> tuple[Float[np.ndarray, "subject random random"], Float[np.ndarray, "parameter parameter"]]:
    """Information about each subject's deviations, and about the population move."""
    (subjects, random), terms = tastes.deviations.shape, tastes.beta.size
    own, cross, bottom, summable = information

    # Beta and the factor's entries each load one coefficient, with weight one or a standard score.
    rows, columns = np.tril_indices(random)
    factor = covariance.triangular(np.asarray(tastes.cholesky)[order])
    inverse = np.linalg.inv(factor)
    loads = np.concatenate([np.arange(terms), order[rows]])
    source = np.concatenate([np.zeros(terms, int), 1 + columns])
    weight = np.column_stack([np.ones(subjects), tastes.deviations[:, order] @ inverse.T])
    entries = slice(terms, loads.size)
    if tastes.upper_level is not None:  # and a trend loads one, with a trait as its weight
        trait, loaded = np.indices(tastes.upper_level.covariate_effects.shape).reshape(2, -1)
        loads, source = np.append(loads, loaded), np.append(source, 1 + random + trait)
        weight = np.hstack([weight, tastes.upper_level.covariate_values])
    pairs = np.einsum("ia,ib->iab", weight, weight)
    top = np.tensordot(own if summable is None else summable, pairs, (0, 0))
    top = top[loads[:, None], loads, source[:, None], source]
    side = np.tensordot(weight, cross, (0, 0))[source, loads]
    found = np.block([[top, side], [side.T, bottom]])

    in_order = prior.covariance._replace(scale=prior.covariance.scale[order])
    slopes, of_prior = covariance.curvature(factor, in_order)
    found[entries] = slopes.T @ found[entries]
    found[:, entries] = found[:, entries] @ slopes
    found[entries, entries] += of_prior
    if prior.covariate_variance is not None:
        covariate_effects = np.arange(entries.stop, loads.size)
        found[covariate_effects, covariate_effects] += 1 / prior.covariate_variance.ravel()
    means = np.append(np.arange(terms), loads.size + np.arange(len(bottom)))
    found[np.ix_(means, means)] += _of_means_prior(prior, tastes)
    return own[:, :random, :random], found


def _of_means_prior(prior: TastePrior, tastes: Tastes) -> Float[np.ndarray, "term+alt term+alt"]:
    """The curvature of the prior on the means and the constants."""
    variances = np.where(prior.beta_variance, prior.beta_variance, 1)
    variances = np.append(variances, np.full(prior.free.size, prior.constant_variance))
    if prior.centring is None:
        return np.diag(1 / variances)
    ties, slopes = np.array(prior.centring.to_prior), np.eye(variances.size)
    if tastes.upper_level is not None:
        signed = np.flatnonzero(tastes.upper_level.signs)
        ties[:, signed] *= np.asarray(tastes.upper_level.signs)[signed] * np.exp(
            tastes.beta[signed]
        )
    slopes[:, : tastes.beta.size] += ties
    return slopes.T / variances @ slopes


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


def _steps(states: Sequence[Chain], move: str, stretch: float = 1) -> np.ndarray:
    size = np.median([state.step_sizes[move] for state in states])
    return np.array(
        np.clip(round(stretch * TRAJECTORY_LENGTH / size), 1, int(stretch * MOST_STEPS))
    )


def preconditioners(
    prior: TastePrior,
    states: Sequence[Chain],
    information: Iterable[Information],
    previous: Tuning | None,
    memory: float,
    trajectory: Trajectory,
) -> Tuning:
    """Fit the preconditioners to the chains as they stand. All arrays are NumPy's.

    The information varies from draw to draw, so a share `memory` of the last estimate is kept.
    """
    jointly, stretch, warp = trajectory
    information, random = list(information), prior.covariance.scale.size
    roots = np.array([state.tastes.cholesky for state in states])
    typical = np.mean([curvature.own.mean(0).diagonal()[:random] for curvature in information], 0)
    order = covariance.strongest_first(np.linalg.norm(roots, axis=2), typical, prior.covariance)
    # Once estimates are worth keeping, so are the coordinates that they are in.
    if previous is not None and memory >= tuning_memory(SETTLED):
        order = np.asarray(previous.order)
    subject: Any = 0.0
    population: Any = 0.0
    for state, curvature in zip(states, information, strict=True):
        own, shared = _for_moves(prior, state.tastes, curvature, order)
        if warp is not None:
            shared = warp.information(np.asarray(state.tastes.beta), shared)
        subject, population = subject + own / len(states), population + shared / len(states)
    sds = prior.beta_mean.size + np.arange(prior.covariance.scale.size)
    knees = covariance.KNEE / np.sqrt(population[sds, sds])
    basis = _basis(population, prior)
    population = basis.T @ population @ basis
    if previous is not None:
        subject += memory * (previous.subject_information - subject)
    if previous is not None and (order == previous.order).all():
        population += memory * (previous.population_information - population)
    whiten = np.linalg.inv(np.linalg.cholesky(population))
    own = np.zeros((*subject.shape[:2], 0))
    if jointly:
        root = np.mean([covariance.triangular(own[order]) for own in roots], 0)[np.argsort(order)]
        own = np.linalg.inv(np.linalg.cholesky(root.T @ subject @ root + np.eye(len(root)))).mT
    return on_host(
        Tuning,
        subject,
        population,
        basis @ whiten.T,
        own,
        # In several dimensions, one step leaves too much of a skewed posterior uncrossed.
        np.maximum(_steps(states, "subjects"), 1 + (subject.shape[1] > 3)),
        _steps(states, "population", stretch),
        np.mean([state.tastes.beta for state in states], axis=0),
        np.mean([state.tastes.constants for state in states], axis=0),
        order,
        knees,
        warp,
    )
